//! Two studies of tables that differ by one admission, or in one value of one patient.

use std::collections::BTreeMap;

use htree_model::{Column, Fit, Pair, Regression, Schema};
use rand::RngExt;
use serde_json::json;

use crate::patients::{Random, SITES, TARGET_SITE, Tables, categorical, rounded, tables, uniform};
use crate::pilot::{FEWEST_DRAWS, Pilot, quick_fit};
use crate::readers::{ALL_READERS, READERS_OF_RESULTS, Reader};
use crate::sites::{Answers, Protection, Sites, Viewer};
use crate::trial::{EQUAL_SITES, Observation, VIEWERS, attack, federations};
use crate::views::View;

const REPLICATES: usize = 60;
/// At this size the target is not held out, and an admission does not change who is.
const SMALL_SITE: usize = 32;

const ASSAY: usize = 0;
/// A category, and a number with as few values. Before its correction the target has the first, and afterwards one of the others.
const WARD: usize = 1;
const GRADE: usize = 2;
const LEVELS: usize = 3;
const READ: usize = 3;
const TRUTH: usize = 4;
const WIDTH: usize = 5;
const LARGEST_MISREADING: f32 = 0.5;

type Row = [f32; WIDTH];

/// A value of the target, and the sums in which it is sought.
struct Search {
    name: &'static str,
    column: usize,
    value: fn(&Row) -> f32,
    /// The kinds of request, by their names in the protocol.
    kinds: &'static [&'static str],
    readers: &'static [Reader],
}

const REGRESSION: &str = "Analyse";
const EVERY_KIND: &[&str] = &[
    "Count",
    "Moments",
    "Shape",
    "Fill",
    "Loss",
    "Expect",
    "Calibrate",
    "Slopes",
    "Score",
    "Chain",
    REGRESSION,
];
const LINEAR: &[Reader] = &[Reader::Linear];

const fn of_assay(name: &'static str, kinds: &'static [&'static str], readers: &'static [Reader]) -> Search {
    Search { name, column: ASSAY, value: |row| row[ASSAY], kinds, readers }
}

fn misreading(row: &Row) -> f32 {
    row[TRUTH] - row[READ]
}

const SEARCHES: [Search; 9] = [
    of_assay("column moments", &["Moments"], ALL_READERS),
    // These leave out the held-out rows, so their exact share also shows that the target is not among those.
    of_assay("EM before training", &["Fill"], ALL_READERS),
    of_assay("all steps of EM", &["Fill", "Expect"], LINEAR),
    of_assay("a regression", &[REGRESSION], ALL_READERS),
    of_assay("all sums at once", EVERY_KIND, LINEAR),
    Search {
        name: "category counts",
        column: WARD,
        value: |row| row[WARD],
        kinds: &["Count"],
        readers: LINEAR,
    },
    Search {
        name: "histograms",
        column: GRADE,
        value: |row| row[GRADE],
        kinds: &["Count", "Shape"],
        readers: LINEAR,
    },
    Search {
        name: "calibration",
        column: TRUTH,
        value: misreading,
        kinds: &["Calibrate", "Slopes", "Chain"],
        readers: LINEAR,
    },
    Search {
        name: "scores",
        column: TRUTH,
        value: |row| misreading(row).powi(2),
        kinds: &["Score"],
        readers: LINEAR,
    },
];

/// Its values have no tails. A small site would leave an outlier out of one table and not the other, which blurs even exact sums.
fn patient(number: usize, random: &mut Random) -> Row {
    let (read, grade) = (uniform(random), 1 + number / LEVELS % LEVELS);
    let truth = read + random.random_range(-LARGEST_MISREADING..LARGEST_MISREADING);
    [rounded(uniform(random)), (number % LEVELS) as f32, grade as f32, read, truth]
}

fn start() -> Fit {
    let [assay, grade, read, truth] = ["assay", "grade", "read", "truth"].map(Column::continuous);
    let columns = vec![assay, categorical("ward", LEVELS), grade, read, truth];
    let schema = Schema::new(columns, vec![Pair { gold: TRUTH, surrogate: READ }]).unwrap();
    quick_fit(schema, vec![Regression::new("assay", &[])], FEWEST_DRAWS, &[])
}

/// Random tables whose last row is the target.
struct Hospital(Tables<WIDTH>);

impl Hospital {
    fn new(sizes: [usize; SITES], random: &mut Random) -> Self {
        let mut tables = tables(sizes, |number| patient(number, random));
        let mut target = patient(random.random_range(1..LEVELS), random);
        target[GRADE] = random.random_range(2..=LEVELS) as f32;
        tables[TARGET_SITE].push(target);
        Self(tables)
    }

    fn target(&self) -> &Row {
        self.0[TARGET_SITE].last().unwrap()
    }

    fn before_admission(&self) -> Tables<WIDTH> {
        let mut tables = self.0.clone();
        tables[TARGET_SITE].pop();
        tables
    }

    /// The tables while the target's cell in a `column` held a value that the reader knows.
    fn before_correction(&self, column: usize) -> Tables<WIDTH> {
        let mut tables = self.0.clone();
        let target = tables[TARGET_SITE].last_mut().unwrap();
        target[column] = match column {
            GRADE => 1.0,
            TRUTH => target[READ],
            _ => 0.0,
        };
        tables
    }
}

/// The answers of some tables to the pilot's questions, by their kind.
struct Sums<'p>(BTreeMap<&'p str, Vec<Answers>>);

impl<'p> Sums<'p> {
    fn new(pilot: &'p Pilot, tables: &Tables<WIDTH>, protection: Protection, kinds: &[&str]) -> Self {
        let (mut sites, mut sums) = (Sites::new(tables, protection), BTreeMap::<_, Vec<_>>::new());
        let roll = pilot.roll(&mut sites);
        for question in pilot.questions.iter().filter(|question| kinds.contains(&question.kind.as_str())) {
            sums.entry(question.kind.as_str()).or_default().push(sites.answer(&question.after(&roll)));
        }
        if kinds.contains(&REGRESSION) {
            sums.insert(REGRESSION, sites.finish(&mut pilot.analyses[0].clone()));
        }
        Self(sums)
    }

    fn view(&self, kinds: &[&str], viewer: Viewer) -> View {
        let asked = self.0.iter().filter(|(kind, _)| kinds.contains(kind));
        let views = asked.map(|(kind, sums)| View::of_sums(kind, sums.iter().map(|sum| sum.seen_by(viewer))));
        views.reduce(View::and).unwrap()
    }
}

fn pilot(sizes: [usize; SITES], random: &mut Random) -> Pilot {
    let pilot = Pilot::new(start(), &Hospital::new(sizes, random).0, &[(ASSAY, 0.0)]);
    for question in &pilot.questions {
        assert!(EVERY_KIND.contains(&question.kind.as_str()), "nothing attacks {:?}", question.kind);
    }
    pilot
}

fn observe_sums(
    pilot: &Pilot,
    sizes: [usize; SITES],
    protection: Protection,
    random: &mut Random,
) -> Vec<Observation> {
    let (hospital, mut observations) = (Hospital::new(sizes, random), Vec::new());
    let [after, before_admission] = [&hospital.0, &hospital.before_admission()]
        .map(|tables| Sums::new(pilot, tables, protection, EVERY_KIND));
    for searches in SEARCHES.chunk_by(|search, next| search.column == next.column) {
        let kinds = Vec::from_iter(searches.iter().flat_map(|search| search.kinds).copied());
        let before_correction =
            Sums::new(pilot, &hospital.before_correction(searches[0].column), protection, &kinds);
        for Search { name, value, kinds, readers, .. } in searches {
            for (change, before) in [("one admission", &before_admission), ("one value", &before_correction)]
            {
                observations.extend(VIEWERS.map(|viewer| {
                    let difference = after.view(kinds, viewer).less(&before.view(kinds, viewer));
                    let case = format!("{change}: {name}");
                    Observation::new((&case, viewer.name()), readers, value(hospital.target()), difference)
                }));
            }
        }
    }
    observations
}

/// Here each table gets a whole study, and the reader its model and its evaluation.
fn observe_results(
    start: &Fit,
    sizes: [usize; SITES],
    protection: Protection,
    random: &mut Random,
) -> Vec<Observation> {
    let (hospital, mut observations) = (Hospital::new(sizes, random), Vec::new());
    let published = |tables: &Tables<WIDTH>| {
        let mut fit = start.clone();
        Sites::new(tables, protection).finish(&mut fit);
        View::of_document(&json!([fit.model(), fit.evaluation()]), fit.evaluation().rows as f64)
    };
    let after = published(&hospital.0);
    let [admission, correction] = [hospital.before_admission(), hospital.before_correction(ASSAY)]
        .map(|before| after.clone().less(&published(&before)));
    let target = hospital.target();
    for (case, readers, value, difference) in [
        ("one admission: a number", READERS_OF_RESULTS, target[ASSAY], &admission),
        ("one admission: a category", LINEAR, target[WARD], &admission),
        ("one value: a number", READERS_OF_RESULTS, target[ASSAY], &correction),
    ] {
        observations.push(Observation::new((case, "published"), readers, value, difference.clone()));
    }
    observations
}

#[test]
fn sums_of_tables_that_differ_in_one_patient() {
    attack(&federations(SMALL_SITE), REPLICATES, pilot, observe_sums);
}

#[test]
fn results_of_tables_that_differ_in_one_patient() {
    attack(&[EQUAL_SITES], REPLICATES, |_, _| start(), observe_results);
}
