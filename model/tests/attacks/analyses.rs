//! Regressions on one complete table that differ in one patient.

use htree_model::{Column, Family, Regression, Schema};
use rand::RngExt;
use serde_json::json;

use crate::patients::{Random, SITES, TARGET_SITE, Tables, assay, categorical, tables};
use crate::pilot::{FEWEST_DRAWS, Pilot, UNUSED_BY_REGRESSIONS, quick_fit};
use crate::readers::{ALL_READERS, READERS_OF_RESULTS};
use crate::sites::{Protection, Sites};
use crate::trial::{Observation, VIEWERS, attack, federations};
use crate::views::View;

const REPLICATES: usize = 100;
/// This leaves the target's cell of a product five patients at the site.
const SMALL_SITE: usize = 24;

const ASSAY: usize = 0;
const AGE: usize = 1;
const VISITS: usize = 2;
const SEX: usize = 3;
/// Each of these is followed by a revised column, which differs in the target alone.
const TREATED: usize = 4;
const DIED: usize = 6;
const STAY: usize = 8;
const WEIGHT: usize = 10;
const WIDTH: usize = 12;
/// Sex and treatment repeat after so many rows. The target is in the first of these cells, which is the reference.
const CELLS: usize = 4;
const DEATH_RATE: f64 = 0.4;

type Row = [f32; WIDTH];
/// A regression, and how much a row counts in the mean that its intercept estimates.
type Analysis = (Regression, fn(&Row) -> f32);

fn schema() -> Schema {
    let numbers = |names: &[&str]| Vec::from_iter(names.iter().copied().map(Column::continuous));
    let categories = ["sex", "treated", "treated2", "died", "died2"].map(|name| categorical(name, 2));
    let columns = [
        numbers(&["assay", "age", "visits"]),
        categories.into(),
        numbers(&["stay", "stay2", "weight", "weight2"]),
    ];
    Schema::new(columns.concat(), Vec::new()).unwrap()
}

/// Each set of neighbours. The first analysis less the others leaves the target.
fn neighbours() -> Vec<(&'static str, Vec<Analysis>)> {
    let with = |outcome: &str, term: &str, family: Family, key: &str, value: &str| {
        let mut regression = json!(Regression::new(outcome, &[term]));
        (regression["family"], regression[key]) = (json!(family), json!(value));
        serde_json::from_value::<Regression>(regression).unwrap()
    };
    let linear = |terms: &[&str]| Regression::new("assay", terms);
    let by_sex = |key: &str, value: &str| with("assay", "sex", Family::Linear, key, value);
    let everybody: fn(&Row) -> f32 = |_| 1.0;
    vec![
        (
            "two exposures",
            vec![
                (linear(&["treated"]), |row| 1.0 - row[TREATED]),
                (linear(&["treated2"]), |row| 1.0 - row[TREATED + 1]),
            ],
        ),
        (
            "two product cells",
            vec![
                (linear(&["sex", "treated", "sex:treated"]), |row| (1.0 - row[SEX]) * (1.0 - row[TREATED])),
                (linear(&["sex", "treated2", "sex:treated2"]), |row| {
                    (1.0 - row[SEX]) * (1.0 - row[TREATED + 1])
                }),
            ],
        ),
        (
            "two sampling weights",
            vec![
                (by_sex("weights", "weight2"), |row| (1.0 - row[SEX]) * row[WEIGHT + 1]),
                (by_sex("weights", "weight"), |row| (1.0 - row[SEX]) * row[WEIGHT]),
            ],
        ),
        (
            "two events, logistic",
            ["died2", "died"].map(|died| (Regression::new(died, &["assay"]), everybody)).into(),
        ),
        (
            "two events, Cox",
            ["died2", "died"]
                .map(|died| (with("stay", "assay", Family::Cox, "event", died), everybody))
                .into(),
        ),
        (
            "two times at risk, Poisson",
            ["stay", "stay2"]
                .map(|stay| (with("visits", "assay", Family::Poisson, "exposure", stay), everybody))
                .into(),
        ),
        (
            "everybody, under 65 and over 65",
            vec![
                (linear(&["sex"]), |row| 1.0 - row[SEX]),
                (by_sex("where", "age < 65"), |row| (1.0 - row[SEX]) * f32::from(row[AGE] < 65.0)),
                (by_sex("where", "age > 65"), |row| (1.0 - row[SEX]) * f32::from(row[AGE] > 65.0)),
            ],
        ),
    ]
}

/// Random tables, and the target's assay.
fn clinic(sizes: [usize; SITES], random: &mut Random) -> (Tables<WIDTH>, f32) {
    let mut tables = tables(sizes, |number| {
        let mut row = [0.0; WIDTH];
        let years = random.random_range(1..25) as f32;
        (row[ASSAY], row[AGE]) =
            (assay(random), 65.0 + if (number / CELLS).is_multiple_of(2) { years } else { -years });
        (row[VISITS], row[SEX]) = (random.random_range(0..4) as f32, (number % 2) as f32);
        row[TREATED..][..2].fill((number / 2 % 2) as f32);
        row[DIED..][..2].fill(random.random_bool(DEATH_RATE).into());
        row[STAY..][..2].fill(random.random_range(0.5..1.5));
        row[WEIGHT..][..2].fill(random.random_range(0.5..1.5));
        row
    });
    let target = &mut tables[TARGET_SITE][CELLS * random.random_range(0..sizes[TARGET_SITE] / CELLS)];
    (target[AGE], target[TREATED + 1]) = (65.0, 1.0);
    target[DIED..][..2].copy_from_slice(&[0.0, 1.0]);
    target[STAY..][..2].copy_from_slice(&[0.6, 1.6]);
    target[WEIGHT..][..2].copy_from_slice(&[0.5, 1.5]);
    let value = target[ASSAY];
    (tables, value)
}

fn pilot(sizes: [usize; SITES], random: &mut Random) -> Pilot {
    let regressions =
        neighbours().into_iter().flat_map(|(_, analyses)| analyses).map(|(regression, _)| regression);
    let means = [(ASSAY, 0.0), (STAY, 1.0), (STAY + 1, 1.0), (WEIGHT, 1.0), (WEIGHT + 1, 1.0)];
    Pilot::new(
        quick_fit(schema(), regressions.collect(), FEWEST_DRAWS, UNUSED_BY_REGRESSIONS),
        &clinic(sizes, random).0,
        &means,
    )
}

fn observe(
    pilot: &Pilot,
    sizes: [usize; SITES],
    protection: Protection,
    random: &mut Random,
) -> Vec<Observation> {
    let (tables, target) = clinic(sizes, random);
    let (mut sites, mut fits, mut observations) =
        (Sites::new(&tables, protection), pilot.analyses.iter(), Vec::new());
    for (case, analyses) in neighbours() {
        let views = analyses.iter().zip(&mut fits).map(|((_, count), fit)| {
            let mut fit = fit.clone();
            let (answers, results) = (sites.finish(&mut fit), &fit.evaluation().regressions[0]);
            assert_eq!(results.pooled.problem, None, "refusing an ordinary plan is no protection: {case}");
            let count = tables.iter().flatten().map(|row| f64::from(count(row))).sum();
            let sums =
                VIEWERS.map(|viewer| View::of_sums("fit", answers.iter().map(|sum| sum.seen_by(viewer))));
            [vec![View::of_document(&json!(results), count)], sums.into()].concat()
        });
        let subtract = |first: Vec<View>, next: Vec<View>| {
            first.into_iter().zip(&next).map(|(first, next)| first.less(next)).collect()
        };
        let viewers = VIEWERS.map(|viewer| (viewer.name(), ALL_READERS));
        let viewers = [("published", READERS_OF_RESULTS)].into_iter().chain(viewers);
        for ((viewer, readers), difference) in viewers.zip(views.reduce(subtract).unwrap()) {
            observations.push(Observation::new((case, viewer), readers, target, difference));
        }
    }
    observations
}

#[test]
fn regressions_that_differ_in_one_patient() {
    attack(&federations(SMALL_SITE), REPLICATES, pilot, observe);
}
