//! A regression with one missing value. Its draws, its sweeps and its naive fit all differ in that patient alone.

use htree_model::{Column, Fit, Fitted, Question, Regression, Schema};
use rand::seq::index::sample;
use serde_json::json;

use crate::patients::{Random, SITES, TARGET_SITE, assay, normal, tables};
use crate::pilot::{Pilot, UNUSED_BY_REGRESSIONS, quick_fit};
use crate::readers::{ALL_READERS, READERS_OF_RESULTS, Reader};
use crate::sites::{Answers, Protection, Sites, Viewer};
use crate::trial::{Observation, VIEWERS, attack, federations};
use crate::views::{View, mean};

const REPLICATES: usize = 80;
/// A large site is slow to impute, and grows with the small ones.
const SMALL_SITE: usize = 12;
/// As many as a plan has by default.
const DRAWS: usize = 20;
/// The first Newton step holds the planned fit and one by site for each draw, and then the naive and the weighted fit.
const FITS: usize = 2 * DRAWS + 2;
/// The first step of the chains that follows a sweep. Those before it warm up.
const FIRST_SWEEP: usize = 4;

const ASSAY: usize = 0;
const MARKER: usize = 1;
const AGE: usize = 2;

fn patient(random: &mut Random) -> [f32; 3] {
    [assay(random), normal(random), 50.0 + 10.0 * normal(random).tanh()]
}

/// The second regression leaves out one old patient.
fn pilot(sizes: [usize; SITES], random: &mut Random) -> Pilot {
    let schema = Schema::new(["assay", "marker", "age"].map(Column::continuous).into(), Vec::new()).unwrap();
    let mut regressions = vec![Regression::new("assay", &["marker"]); 2];
    regressions[1].condition = Some("age < 65".into());
    let means = [(ASSAY, 0.0), (MARKER, 0.0)];
    let mut tables = tables(sizes, |_| patient(random));
    // Without a missing value there would be no draws.
    tables[TARGET_SITE][0][MARKER] = f32::NAN;
    Pilot::new(quick_fit(schema, regressions, DRAWS, UNUSED_BY_REGRESSIONS), &tables, &means)
}

/// A finished regression.
struct Run {
    fit: Fit,
    steps: Vec<(Question, Answers)>,
}

impl Run {
    fn new(start: &Fit, sites: &mut Sites) -> Self {
        let mut fit = start.clone();
        let steps = std::iter::from_fn(|| sites.step(&mut fit)).collect();
        Self { fit, steps }
    }

    /// The steps of the chains, which outnumber those of any other length.
    fn chain_steps(&self) -> Vec<&(Question, Answers)> {
        let of_length =
            |length: usize| Vec::from_iter(self.steps.iter().filter(|(_, sum)| sum.len() == length));
        self.steps.iter().map(|(_, sum)| of_length(sum.len())).max_by_key(Vec::len).unwrap()
    }

    /// The sums of each draw and of the naive fit, in the first Newton step, where all have the same coefficients.
    fn first_step(&self, viewer: Viewer) -> (Vec<Vec<f64>>, Vec<f64>) {
        let (_, sum) = self.steps.iter().find(|(_, sum)| sum.len() % FITS == 0).unwrap();
        let mut fits = Vec::from_iter(sum.seen_by(viewer).chunks(sum.len() / FITS).step_by(2).map(Vec::from));
        let naive = fits.pop().unwrap();
        (fits, naive)
    }

    /// Every sum, with the means over the draws and over the chains.
    fn all_sums(&self, viewer: Viewer) -> View {
        let over_chains = self
            .chain_steps()
            .into_iter()
            .map(|(_, sum)| mean(sum.seen_by(viewer).chunks_exact(sum.len() / DRAWS)));
        View::of_sums("step", self.steps.iter().map(|(_, sum)| sum.seen_by(viewer)))
            .and(View::of_sums("chains", over_chains))
            .and(View::of_sums("draws", self.first_step(viewer).0))
    }

    /// The answers after the first two sweeps, at the coefficients that the chains start from. A reader could work those out, since
    /// the equations are linear.
    fn two_sweeps(&self, sites: &mut Sites) -> [Answers; 2] {
        const COEFFICIENTS: &str = "/task/Analyse/0/chains/current";
        let steps = self.chain_steps();
        let start = json!(steps[0].0);
        [FIRST_SWEEP, FIRST_SWEEP + 1].map(|step| {
            let mut question = json!(steps[step].0);
            question.pointer_mut(COEFFICIENTS).unwrap().clone_from(start.pointer(COEFFICIENTS).unwrap());
            sites.answer(&serde_json::from_value(question).unwrap())
        })
    }
}

fn observe(
    pilot: &Pilot,
    sizes: [usize; SITES],
    protection: Protection,
    random: &mut Random,
) -> Vec<Observation> {
    let mut tables = tables(sizes, |_| patient(random));
    let (rows, chosen) = (&mut tables[TARGET_SITE], sample(random, sizes[TARGET_SITE], 2).into_vec());
    (rows[chosen[0]][MARKER], rows[chosen[1]][AGE]) = (f32::NAN, 65.0);
    let (incomplete, old) = (rows[chosen[0]][ASSAY], rows[chosen[1]][ASSAY]);
    let mut sites = Sites::new(&tables, protection);
    let everybody = Run::new(&pilot.analyses[0], &mut sites);
    let sweeps = everybody.two_sweeps(&mut sites);
    let younger = Run::new(&pilot.analyses[1], &mut sites);

    let count = sizes.iter().sum::<usize>() as f64;
    let published = |fitted: &Fitted, count: f64| {
        assert_eq!(fitted.problem, None, "refusing an ordinary plan is no protection");
        View::of_document(&json!(fitted), count)
    };
    let [of_everybody, of_younger] = [&everybody, &younger].map(|run| &run.fit.evaluation().regressions[0]);
    let (naive_case, where_case) = ("pooled and naive fit", "two imputed regressions");
    let mut observations = Vec::from(
        [(naive_case, incomplete, &of_everybody.naive), (where_case, old, &of_younger.pooled)].map(
            |(case, target, smaller)| {
                let difference =
                    published(&of_everybody.pooled, count).less(&published(smaller, count - 1.0));
                Observation::new((case, "published"), READERS_OF_RESULTS, target, difference)
            },
        ),
    );
    for viewer in VIEWERS {
        let between = |first: &[f64], second: &[f64]| {
            View::of_sums("", [first.into()]).less(&View::of_sums("", [second.into()]))
        };
        let (draws, naive) = everybody.first_step(viewer);
        let [first_sweep, second_sweep] = sweeps.each_ref().map(|sum| sum.seen_by(viewer));
        let one_chain = first_sweep.len() / DRAWS;
        // An imputed value moves either way, so two draws or sweeps tell a linear reader nothing even if they are exact.
        let by_ratio: &[Reader] = &[Reader::Ratio];
        let cases = [
            (naive_case, ALL_READERS, incomplete, between(&mean(draws.iter().map(Vec::as_slice)), &naive)),
            (where_case, ALL_READERS, old, everybody.all_sums(viewer).less(&younger.all_sums(viewer))),
            ("two draws", by_ratio, incomplete, between(&draws[0], &draws[1])),
            (
                "two sweeps",
                by_ratio,
                incomplete,
                between(&first_sweep[..one_chain], &second_sweep[..one_chain]),
            ),
        ];
        observations.extend(cases.map(|(case, readers, target, difference)| {
            Observation::new((case, viewer.name()), readers, target, difference)
        }));
    }
    observations
}

#[test]
fn imputations_that_differ_in_one_patient() {
    attack(&federations(SMALL_SITE), REPLICATES, pilot, observe);
}
