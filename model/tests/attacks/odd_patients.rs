//! A weight only rescales a patient who stands alone, so the thresholds must hide them. One such patient is planted in random tables.
//! Nothing in the model or the evaluation may follow their values. A sum, alone or less another, may do so only by chance: among the
//! many fresh weights of a small group, one patient's now and then outweighs the rest.

use std::collections::{BTreeMap, BTreeSet};

use htree_model::{Column, Evaluation, Fit, Pair, Phase, Regression, Schema};
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;
use serde_json::json;

use crate::patients::{Random, TARGET_SITE, Tables, categorical, normal, tables};
use crate::pilot::{FEWEST_DRAWS, quick_fit};
use crate::sites::{Protection, Sites, Viewer};
use crate::trial::effort;
use crate::views::View;
use Oddity::*;

const ASSAYS: usize = 20;
const OUTCOME: usize = ASSAYS - 1;
const WARD: usize = ASSAYS;
const READ: usize = ASSAYS + 1;
const TRUTH: usize = ASSAYS + 2;
const LOCAL: usize = ASSAYS + 3;
const CENTRAL: usize = ASSAYS + 4;
const REPORTED: usize = ASSAYS + 5;
const WEIGHED: usize = ASSAYS + 6;
const WIDTH: usize = ASSAYS + 7;
/// So many numbers in a row correlate this closely by chance about once in 10^10 tries.
const RUN: usize = 16;
const LEAKING_CORRELATION: f64 = 0.98;
/// A run that varies by less than this is lost in the rounding of fixed-point sums.
const LEAST_SQUARES: f64 = 1e-14;
/// Chance may show the patient in some sum of one in so many tables, and their count may exceed that by so many standard deviations.
const TABLES_PER_CHANCE: f64 = 8.0;
const SCATTER: f64 = 1.5;
/// Without the rule, a patient must be found in one of so many tables.
const TRIES: u64 = 4;

const RESULTS: [&str; 3] = ["the model", "a coefficient", "an error"];

type Row = [f32; WIDTH];

#[derive(Clone, Copy, Debug)]
enum Oddity {
    OnlyMissing,
    OnlyOfACategory,
    OnlyOfACategoryInASubgroup,
    OnlyValidated,
    OnlyValidatedOfACategory,
    OnlyValidatedForOneGold,
    OnlyOfAGoldCategory,
    OnlyMisread,
    OnlyCompleteOfACategory,
    OnlyMissingOfACategory,
    OnlyDisagreeing,
    Outlier,
}

const ODDITIES: [Oddity; 12] = [
    OnlyMissing,
    OnlyOfACategory,
    OnlyOfACategoryInASubgroup,
    OnlyValidated,
    OnlyValidatedOfACategory,
    OnlyValidatedForOneGold,
    OnlyOfAGoldCategory,
    OnlyMisread,
    OnlyCompleteOfACategory,
    OnlyMissingOfACategory,
    OnlyDisagreeing,
    Outlier,
];

fn patient(number: usize, random: &mut Random) -> Row {
    let mut row: Row = std::array::from_fn(|_| normal(random));
    [row[TRUTH], row[WEIGHED]] = [READ, REPORTED].map(|surrogate| row[surrogate] + 0.3 * normal(random));
    [row[WARD], row[LOCAL]] = [(); 2].map(|()| random.random_bool(0.5).into());
    row[CENTRAL] = if number % 5 == 4 { 1.0 - row[LOCAL] } else { row[LOCAL] };
    if number % 2 == 1 {
        [row[TRUTH], row[CENTRAL], row[WEIGHED]] = [f32::NAN; 3];
    }
    row
}

/// The odd patient is the first row of the target's site.
fn planted(oddity: Oddity, random: &mut Random) -> Tables<WIDTH> {
    let sizes = [60..100, 60..100, 120..200].map(|rows| random.random_range(rows));
    let mut tables = tables(sizes, |number| patient(number, random));
    let [first_site, second_site, target_site] = &mut tables;
    let (odd, rest) = target_site.split_first_mut().unwrap();
    odd[..ASSAYS].iter_mut().for_each(|cell| *cell *= if matches!(oddity, Outlier) { 5.0 } else { 1.5 });
    let others = rest.iter_mut().chain(first_site).chain(second_site);
    match oddity {
        OnlyMissing => odd[OUTCOME] = f32::NAN,
        // The only one at their site, whom the site with the others could single out.
        OnlyOfACategory => {
            odd[WARD] = 2.0;
            others.rev().take(8).for_each(|row| row[WARD] = 2.0);
        }
        OnlyOfACategoryInASubgroup => {
            odd[WARD] = 2.0;
            for (number, row) in others.step_by(3).enumerate() {
                row[RUN..ASSAYS].iter_mut().for_each(|cell| *cell += 30.0);
                row[WARD] = if number < 8 { 2.0 } else { row[WARD] };
            }
        }
        OnlyValidated => others.filter(|row| !row[TRUTH].is_nan()).for_each(|row| row[READ] = f32::NAN),
        OnlyValidatedOfACategory => {
            odd[WARD] = 2.0;
            others.filter(|row| row[TRUTH].is_nan()).take(9).for_each(|row| row[WARD] = 2.0);
        }
        OnlyValidatedForOneGold => odd[WEIGHED] = f32::NAN,
        OnlyOfAGoldCategory => [odd[LOCAL], odd[CENTRAL]] = [2.0; 2],
        OnlyMisread => {
            odd[CENTRAL] = 1.0 - odd[LOCAL];
            others.filter(|row| !row[CENTRAL].is_nan()).for_each(|row| row[CENTRAL] = row[LOCAL]);
        }
        OnlyCompleteOfACategory => {
            odd[WARD] = 2.0;
            others.take(7).for_each(|row| [row[WARD], row[OUTCOME]] = [2.0, f32::NAN]);
        }
        OnlyMissingOfACategory => {
            [odd[WARD], odd[OUTCOME]] = [1.0, f32::NAN];
            others.filter(|row| row[WARD] == 0.0).take(9).for_each(|row| row[OUTCOME] = f32::NAN);
        }
        OnlyDisagreeing => {
            odd[WARD] = 1.0 - odd[LOCAL];
            others.for_each(|row| row[WARD] = row[LOCAL]);
        }
        Outlier => {}
    }
    tables
}

fn start() -> Fit {
    let assays = Vec::from_iter((0..ASSAYS).map(|number| format!("assay {number}")));
    let [ward, local, central] = ["ward", "local", "central"].map(|name| categorical(name, 3));
    let [read, truth, reported, weighed] = ["read", "truth", "reported", "weighed"].map(Column::continuous);
    let columns =
        assays.iter().map(Column::continuous).chain([ward, read, truth, local, central, reported, weighed]);
    let pairs = [(TRUTH, READ), (CENTRAL, LOCAL), (WEIGHED, REPORTED)]
        .map(|(gold, surrogate)| Pair { gold, surrogate });
    let terms = Vec::from_iter(assays[..RUN].iter().map(String::as_str).chain(["ward"]));
    let regressions = [&["ward"], &terms[..]].map(|terms| Regression::new(&assays[OUTCOME], terms));
    quick_fit(Schema::new(columns.collect(), pairs.into()).unwrap(), regressions.into(), FEWEST_DRAWS, &[])
}

fn difference(left: &[f64], right: &[f64]) -> Vec<f64> {
    left.iter().zip(right).map(|(left, right)| left - right).collect()
}

/// The odd patient's first assays, centred and of length 1.
struct Signature([f64; RUN]);

impl Signature {
    fn of(patient: &Row) -> Self {
        let mean = patient[..RUN].iter().copied().map(f64::from).sum::<f64>() / RUN as f64;
        let centred: [f64; RUN] = std::array::from_fn(|assay| f64::from(patient[assay]) - mean);
        let length = centred.iter().map(|assay| assay * assay).sum::<f64>().sqrt();
        Self(centred.map(|assay| assay / length))
    }

    /// Whether any run of these `numbers` follows it.
    fn is_in(&self, numbers: &[f64]) -> bool {
        numbers.array_windows::<RUN>().any(|run| {
            let (mut total, mut squares, mut product) = (0.0, 0.0, 0.0);
            for (number, assay) in run.iter().zip(&self.0) {
                // Measuring from the first number keeps the digits of a run that is far from zero.
                let number = number - run[0];
                total += number;
                squares += number * number;
                product += number * assay;
            }
            product * product
                > LEAKING_CORRELATION.powi(2) * LEAST_SQUARES.max(squares - total * total / RUN as f64)
        })
    }
}

/// Whether the first regression's coefficients add up to the patient's outcome.
fn prints_the_outcome(evaluation: &Evaluation, patient: &Row) -> bool {
    let coefficients = &evaluation.regressions[0].naive.coefficients;
    coefficients.iter().skip(1).any(|coefficient| {
        (coefficients[0].estimate + coefficient.estimate - f64::from(patient[OUTCOME])).abs() < 1e-5
    })
}

/// Whether the surrogate's reported error is the patient's.
fn prints_the_error(evaluation: &Evaluation, patient: &Row) -> bool {
    let squared_error = f64::from(patient[READ] - patient[TRUTH]).powi(2);
    evaluation.pairs.iter().any(|pair| (pair.accuracy.baseline / squared_error - 1.0).abs() < 1e-4)
}

/// The places where the odd patient shows.
fn leaks(oddity: Oddity, seed: u64, protection: Protection) -> BTreeSet<String> {
    let tables = planted(oddity, &mut Random::seed_from_u64(seed * ODDITIES.len() as u64 + oddity as u64));
    let (patient, mut sites, mut fit) = (&tables[TARGET_SITE][0], Sites::new(&tables, protection), start());
    let (signature, mut leaks) = (Signature::of(patient), BTreeSet::new());
    let mut earlier = BTreeMap::<usize, Vec<Vec<f64>>>::new();
    while let (phase, Some((question, answers))) = (fit.progress().phase, sites.step(&mut fit)) {
        if question.training_rows() > 0 {
            continue;
        }
        let mut search = |place: &str, numbers: &[f64]| {
            leaks.extend(signature.is_in(numbers).then(|| format!("{place} of {}", phase.name())));
        };
        // In training a site keeps to the thresholds by itself. A regression counts on the patients of all sites but any one.
        let mut sums = match phase {
            Phase::Regressions => {
                Vec::from_iter((0..TARGET_SITE).map(|site| answers.seen_by(Viewer::Site(site))))
            }
            _ => vec![answers.0[TARGET_SITE].clone()],
        };
        sums.iter().for_each(|sum| search("a part", sum));
        search("the total", &answers.seen_by(Viewer::Coordinator));
        let (sum, same_length) = (sums.pop().unwrap(), earlier.entry(answers.len()).or_default());
        same_length.last().into_iter().for_each(|before| search("two sums", &difference(&sum, before)));
        // One answer can hold several sums of the same terms, at any distance from each other.
        if same_length.is_empty() && matches!(phase, Phase::Calibration | Phase::Regressions) {
            (RUN..sum.len()).for_each(|lag| search("two parts", &difference(&sum, &sum[lag..])));
        }
        same_length.push(sum);
    }
    let View(model) = View::of_document(&json!(fit.model()), 1.0);
    leaks.extend(model.values().any(|list| signature.is_in(list)).then(|| "the model".into()));
    leaks.extend(prints_the_outcome(fit.evaluation(), patient).then(|| "a coefficient".into()));
    leaks.extend(prints_the_error(fit.evaluation(), patient).then(|| "an error".into()));
    leaks
}

#[test]
fn no_result_and_hardly_a_sum_follows_an_odd_patient() {
    let cases = Vec::from_iter((0..effort() as u64).flat_map(|seed| ODDITIES.map(|oddity| (oddity, seed))));
    let found: Vec<_> = cases
        .par_iter()
        .map(|&(oddity, seed)| (oddity, seed, leaks(oddity, seed, Protection::Weights)))
        .filter(|(.., leaks)| !leaks.is_empty())
        .collect();
    println!("some sum follows the odd patient in {} of {} tables", found.len(), cases.len());
    let is_published = found.iter().any(|(.., leaks)| RESULTS.iter().any(|&result| leaks.contains(result)));
    let expected = cases.len() as f64 / TABLES_PER_CHANCE;
    assert!(!is_published && found.len() as f64 <= expected + SCATTER * expected.sqrt(), "{found:#?}");
}

#[test]
fn without_the_rule_every_odd_patient_is_found() {
    let find = |oddity: Oddity| {
        let found =
            (0..TRIES).map(|seed| leaks(oddity, seed, Protection::Off)).find(|leaks| !leaks.is_empty());
        found.unwrap_or_else(|| panic!("{oddity:?} is not found"))
    };
    let places: BTreeSet<_> = ODDITIES.into_par_iter().flat_map_iter(find).collect();
    for place in [
        "the model",
        "the total of subgroups",
        "a part of regressions",
        "two sums of subgroups",
        "two parts of regressions",
        "a coefficient",
        "an error",
    ] {
        assert!(places.contains(place), "{place} is not among {places:#?}");
    }
}
