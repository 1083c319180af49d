//! One odd patient is planted in random tables. Nothing that leaves their site, alone or less another sum, and
//! nothing in the model or the evaluation, may follow that patient's values.

#![expect(clippy::unwrap_used, reason = "these helpers serve tests alone")]

use std::collections::BTreeMap;

use htree_model::{Column, Evaluation, Fit, Learner, Pair, Phase, Regression, Rows, Schema, Settings};
use proptest::prelude::*;
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use serde_json::Value;

const ASSAYS: usize = 20;
const WARD: usize = ASSAYS;
const READ: usize = ASSAYS + 1;
const TRUTH: usize = ASSAYS + 2;
const LOCAL: usize = ASSAYS + 3;
const CENTRAL: usize = ASSAYS + 4;
const REPORTED: usize = ASSAYS + 5;
const WEIGHED: usize = ASSAYS + 6;
/// So many numbers in a row correlate this closely by chance about once in 10^10 tries.
const RUN: usize = 16;
const LEAKING_CORRELATION: f64 = 0.98;
/// How many earlier sums of the same length each one is compared with.
const COMPARED_SUMS: usize = 3;

type Row = [f32; ASSAYS + 7];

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
use Oddity::*;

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

/// Two sites. The planted patient is the first row of the first.
fn tables(oddity: Oddity, seed: u64) -> [Vec<Row>; 2] {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(seed);
    let sizes = [random.random_range(120..260), random.random_range(120..260)];
    let mut normal = move || random.sample::<f32, _>(StandardNormal);
    let mut patient = |number: usize| {
        let mut row: Row = std::array::from_fn(|_| normal());
        [row[TRUTH], row[WEIGHED]] = [READ, REPORTED].map(|surrogate| row[surrogate] + 0.3 * normal());
        [row[WARD], row[LOCAL]] = [(); 2].map(|()| f32::from(normal() > 0.0));
        row[CENTRAL] = if number % 5 == 4 { 1.0 - row[LOCAL] } else { row[LOCAL] };
        if number % 2 == 1 {
            [row[TRUTH], row[CENTRAL], row[WEIGHED]] = [f32::NAN; 3];
        }
        row
    };
    let [mut planted_site, mut other_site] =
        sizes.map(|rows| (0..rows).map(&mut patient).collect::<Vec<_>>());
    let (planted, rest) = planted_site.split_first_mut().unwrap();
    planted[..ASSAYS].iter_mut().for_each(|cell| *cell *= if matches!(oddity, Outlier) { 5.0 } else { 1.5 });
    match oddity {
        OnlyMissing => planted[ASSAYS - 1] = f32::NAN,
        OnlyOfACategory => {
            planted[WARD] = 2.0;
            other_site[..8].iter_mut().for_each(|row| row[WARD] = 2.0);
        }
        OnlyOfACategoryInASubgroup => {
            planted[WARD] = 2.0;
            for row in rest.iter_mut().step_by(3).chain(other_site.iter_mut().step_by(3)) {
                row[RUN..ASSAYS].iter_mut().for_each(|cell| *cell += 30.0);
            }
            rest.iter_mut().step_by(3).take(8).for_each(|row| row[WARD] = 2.0);
        }
        OnlyValidated => rest
            .iter_mut()
            .chain(&mut other_site)
            .filter(|row| !row[TRUTH].is_nan())
            .for_each(|row| row[READ] = f32::NAN),
        OnlyValidatedOfACategory => {
            planted[WARD] = 2.0;
            rest.iter_mut().filter(|row| row[TRUTH].is_nan()).take(9).for_each(|row| row[WARD] = 2.0);
        }
        OnlyValidatedForOneGold => planted[WEIGHED] = f32::NAN,
        OnlyOfAGoldCategory => [planted[LOCAL], planted[CENTRAL]] = [2.0; 2],
        OnlyMisread => {
            planted[CENTRAL] = 1.0 - planted[LOCAL];
            rest.iter_mut()
                .chain(&mut other_site)
                .filter(|row| !row[CENTRAL].is_nan())
                .for_each(|row| row[CENTRAL] = row[LOCAL]);
        }
        OnlyCompleteOfACategory => {
            planted[WARD] = 2.0;
            rest[..7].iter_mut().for_each(|row| [row[WARD], row[ASSAYS - 1]] = [2.0, f32::NAN]);
        }
        OnlyMissingOfACategory => {
            [planted[WARD], planted[ASSAYS - 1]] = [1.0, f32::NAN];
            rest.iter_mut().filter(|row| row[WARD] == 0.0).take(9).for_each(|row| row[ASSAYS - 1] = f32::NAN);
        }
        OnlyDisagreeing => {
            planted[WARD] = 1.0 - planted[LOCAL];
            rest.iter_mut().chain(&mut other_site).for_each(|row| row[WARD] = row[LOCAL]);
        }
        Outlier => {}
    }
    [planted_site, other_site]
}

fn assay(number: usize) -> String {
    format!("assay {number}")
}

fn fit(seed: u64) -> Fit {
    let categorical = |name: &str| Column::categorical(name, ["a", "b", "c"].map(String::from).into());
    let others = [
        categorical("ward"),
        Column::continuous("read"),
        Column::continuous("truth"),
        categorical("local"),
        categorical("central"),
        Column::continuous("reported"),
        Column::continuous("weighed"),
    ];
    let columns = (0..ASSAYS).map(|number| Column::continuous(assay(number))).chain(others).collect();
    let pairs = [(TRUTH, READ), (CENTRAL, LOCAL), (WEIGHED, REPORTED)]
        .map(|(gold, surrogate)| Pair { gold, surrogate })
        .into();
    let mut settings = Settings::default();
    (settings.seed, settings.model.width, settings.training.rounds, settings.training.refits) =
        (seed, Some(4), Some(1), Some(2));
    let terms: Vec<String> = (0..RUN).map(assay).chain(["ward".into()]).collect();
    settings.regressions = vec![
        Regression::new(&assay(ASSAYS - 1), &["ward"]),
        Regression::new(&assay(ASSAYS - 1), &Vec::from_iter(terms.iter().map(String::as_str))),
    ];
    Fit::new(Schema::new(columns, pairs).unwrap(), settings, 2).unwrap()
}

/// Every list of numbers in a document.
fn lists(value: &Value) -> Vec<Vec<f64>> {
    match value {
        Value::Array(items) if items.iter().all(Value::is_number) => {
            vec![items.iter().filter_map(Value::as_f64).collect()]
        }
        Value::Array(items) => items.iter().flat_map(lists).collect(),
        Value::Object(entries) => entries.values().flat_map(lists).collect(),
        _ => Vec::new(),
    }
}

fn difference(a: &[f64], b: &[f64]) -> Vec<f64> {
    a.iter().zip(b).map(|(a, b)| a - b).collect()
}

/// The largest correlation of `values` with any run of `numbers`.
fn largest_correlation(numbers: &[f64], values: &[f64]) -> f64 {
    let centred = |run: &[f64]| {
        let mean = run.iter().sum::<f64>() / RUN as f64;
        std::array::from_fn::<f64, RUN, _>(|index| run[index] - mean)
    };
    let (dot, target) =
        (|a: &[f64; RUN], b: &[f64; RUN]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>(), centred(values));
    let runs = numbers.windows(RUN).map(centred);
    // Less than this is lost in a fixed-point sum.
    runs.map(|run| dot(&run, &target).abs() / ((dot(&run, &run) + 1e-16) * dot(&target, &target)).sqrt())
        .fold(0.0, f64::max)
}

/// Whether the first regression's coefficients add up to the patient's outcome.
fn prints_the_outcome(evaluation: &Evaluation, patient: &Row) -> bool {
    let coefficients = &evaluation.regressions[0].naive.coefficients;
    coefficients.iter().skip(1).any(|coefficient| {
        (coefficients[0].estimate + coefficient.estimate - f64::from(patient[ASSAYS - 1])).abs() < 1e-5
    })
}

/// Whether the surrogate's reported error is the patient's own.
fn prints_the_error(evaluation: &Evaluation, patient: &Row) -> bool {
    let squared_error = f64::from(patient[READ] - patient[TRUTH]).powi(2);
    evaluation.pairs.iter().any(|pair| (pair.accuracy.baseline / squared_error - 1.0).abs() < 1e-4)
}

/// The places where the planted patient shows.
fn leaks(oddity: Oddity, seed: u64, min_count: u64) -> Vec<String> {
    let (tables, mut fit) = (tables(oddity, seed), fit(seed));
    let patient = tables[0][0];
    let mut sites = [("own", &tables[0]), ("other", &tables[1])].map(|(name, rows)| {
        Learner::new(Rows::new(patient.len(), rows.concat()), name).withholding_below(min_count)
    });
    let mut seen: Vec<(String, Vec<f64>)> = Vec::new();
    let mut earlier: BTreeMap<usize, (Phase, Vec<Vec<f64>>)> = BTreeMap::new();
    while let Some(question) = fit.question() {
        let [answer, other_answer] = sites.each_mut().map(|site| site.answer(&question).unwrap());
        let (total, phase): (Vec<f64>, _) =
            (answer.iter().zip(&other_answer).map(|(a, b)| a + b).collect(), fit.progress().phase);
        fit.absorb(&total).unwrap();
        // docs/security.md says that the rule covers neither gradients nor the change between two logistic steps.
        if phase == Phase::Training {
            continue;
        }
        let (first_phase, same_length) = earlier.entry(answer.len()).or_insert((phase, Vec::new()));
        let is_logistic = matches!(first_phase, Phase::Calibration | Phase::Refits);
        for before in same_length.iter().rev().take(if is_logistic { 0 } else { COMPARED_SUMS }) {
            seen.push((format!("two sums of {}", phase.name()), difference(&answer, before)));
        }
        // One answer can hold several sums of the same terms. Those are found where the same numbers recur.
        if matches!(phase, Phase::Subgroups | Phase::Calibration | Phase::Regressions)
            && same_length.is_empty()
        {
            let lagged = (RUN..answer.len()).map(|lag| difference(&answer, &answer[lag..]));
            seen.extend(lagged.map(|parts| (format!("two parts of {}", phase.name()), parts)));
        }
        same_length.push(answer.clone());
        seen.extend([
            (format!("a site's {}", phase.name()), answer),
            (format!("the pooled {}", phase.name()), total),
        ]);
    }
    let model = serde_json::to_value(fit.model()).unwrap();
    seen.extend(lists(&model).into_iter().map(|list| ("the model".into(), list)));

    let values = patient.map(f64::from);
    let mut leaks: Vec<String> = seen
        .into_iter()
        .filter(|(_, numbers)| largest_correlation(numbers, &values[..RUN]) > LEAKING_CORRELATION)
        .map(|(place, _)| place)
        .collect();
    leaks.extend(prints_the_outcome(fit.evaluation(), &patient).then(|| "a coefficient".into()));
    leaks.extend(prints_the_error(fit.evaluation(), &patient).then(|| "an error".into()));
    leaks.sort();
    leaks.dedup();
    leaks
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 6, max_shrink_iters: 0, failure_persistence: None, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn nothing_follows_the_patient(seed: u64) {
        for oddity in ODDITIES {
            prop_assert_eq!(leaks(oddity, seed, 5), [""; 0], "{:?}", oddity);
        }
    }
}

#[test]
fn without_the_rule_every_odd_patient_is_found() {
    let mut places = Vec::new();
    for oddity in ODDITIES {
        let found = (0..4).map(|seed| leaks(oddity, seed, 0)).find(|leaks| !leaks.is_empty());
        places.extend(found.unwrap_or_else(|| panic!("{oddity:?}")));
    }
    for place in [
        "the model",
        "the pooled subgroups",
        "two sums of subgroups",
        "two parts of regressions",
        "a coefficient",
        "an error",
    ] {
        assert!(places.iter().any(|found| found == place), "{place}");
    }
}
