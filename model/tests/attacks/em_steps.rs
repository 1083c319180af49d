//! Two steps of EM, between which one patient changes from one subgroup to the other.

use htree_model::{Column, Regression, Schema};
use rand::RngExt;
use rand::seq::IndexedRandom;
use serde_json::{Value, json};

use crate::patients::{Random, SITES, TARGET_SITE, Tables, assay, tables};
use crate::pilot::{FEWEST_DRAWS, Pilot, StoredQuestion, quick_fit};
use crate::readers::ALL_READERS;
use crate::sites::{Protection, Sites};
use crate::trial::{Observation, VIEWERS, attack, federations};
use crate::views::View;

const REPLICATES: usize = 400;
/// This leaves each subgroup enough patients at the site.
const SMALL_SITE: usize = 24;

const ASSAY: usize = 0;
const MARKER: usize = 1;
/// The subgroups' markers lie within 1 of plus and minus this, and the target's is zero.
const SEPARATION: f32 = 4.0;
/// The border between the components lies this far to one side of the target, and then to the other.
const BORDER: f32 = 1.0;

fn two_subgroups(sizes: [usize; SITES], random: &mut Random) -> Tables<2> {
    tables(sizes, |number| {
        [assay(random), [SEPARATION, -SEPARATION][number % 2] + random.random_range(-1.0..1.0)]
    })
}

fn place_components(question: &mut Value, border: f32) {
    let components = &mut question["draft"]["components"];
    *components = json!([SEPARATION, -SEPARATION].map(|side| {
        let mut component = components[0].clone();
        (component["weight"], component["mean"]) = (json!(0.5), json!([0.0, border + side]));
        component["covariance"] = json!([1.0, 0.0, 0.0, 1.0]);
        component
    }));
}

struct TwoSteps {
    pilot: Pilot,
    steps: [StoredQuestion; 2],
    /// The rows of the target's site that are summed. Which are held out follows from the study's seed.
    summed_rows: Vec<usize>,
}

fn two_steps(sizes: [usize; SITES], random: &mut Random) -> TwoSteps {
    let schema = Schema::new(["assay", "marker"].map(Column::continuous).into(), Vec::new()).unwrap();
    let start = quick_fit(schema, vec![Regression::new("assay", &["marker"])], FEWEST_DRAWS, &[]);
    let tables = two_subgroups(sizes, random);
    let pilot = Pilot::new(start, &tables, &[(ASSAY, 0.0), (MARKER, 0.0)]);
    let step = pilot.questions.iter().find(|question| question.kind == "Expect").unwrap();
    let answer = |tables: &Tables<2>| {
        let mut sites = Sites::new(tables, Protection::Exact);
        let roll = pilot.roll(&mut sites);
        sites.answer(&step.after(&roll)).0
    };
    let is_summed = |&row: &usize| {
        let mut changed = tables.clone();
        changed[TARGET_SITE][row][ASSAY] += 1.0;
        answer(&changed) != answer(&tables)
    };
    TwoSteps {
        summed_rows: (0..sizes[TARGET_SITE]).filter(is_summed).collect(),
        steps: [-BORDER, BORDER].map(|border| step.edited(|question| place_components(question, border))),
        pilot,
    }
}

fn observe(
    TwoSteps { pilot, steps, summed_rows }: &TwoSteps,
    sizes: [usize; SITES],
    protection: Protection,
    random: &mut Random,
) -> Vec<Observation> {
    let mut tables = two_subgroups(sizes, random);
    let target = &mut tables[TARGET_SITE][*summed_rows.choose(random).unwrap()];
    target[MARKER] = 0.0;
    let (target, mut sites) = (target[ASSAY], Sites::new(&tables, protection));
    let roll = pilot.roll(&mut sites);
    let answers = steps.each_ref().map(|step| sites.answer(&step.after(&roll)));
    Vec::from(VIEWERS.map(|viewer| {
        let [first, second] = answers.each_ref().map(|sum| View::of_sums("step", [sum.seen_by(viewer)]));
        Observation::new(("two steps of EM", viewer.name()), ALL_READERS, target, first.less(&second))
    }))
}

#[test]
fn steps_of_em_that_differ_in_one_patient() {
    attack(&federations(SMALL_SITE), REPLICATES, two_steps, observe);
}
