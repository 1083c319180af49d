//! `simulator coverage`: how regressions on corrected exposures behave over many simulated studies.

use std::fmt;

use anyhow::{Context, Result};
use htree_model::{Column, Fitted, Pair, Regression, Rows, Schema, Settings};
use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use crate::in_memory::{federate, learners};
use crate::jobs::side_by_side;

const COLUMNS: [&str; 9] =
    ["dose", "dose_reported", "exposed", "exposed_reported", "age", "bmi", "smoker", "pressure", "event"];
const TERMS: [&str; 5] = ["dose", "exposed", "age", "bmi", "smoker"];
/// Each outcome, with the true coefficients of the two exposures.
const OUTCOMES: [(&str, [f64; 2]); 2] = [("pressure", [0.5, 0.8]), ("event", [0.5, 0.8])];
const WAYS: [&str; 5] =
    ["multiple imputation", "complete validation rows", "naive", "best-guess table", "nothing missing"];
const VALIDATED: f64 = 0.2;

struct Site {
    rows: usize,
    /// Moves the means of age and dose, and the odds of being exposed.
    shift: f64,
    /// The standard deviation of the reported dose's error. Over all sites the reliability is 0.6.
    noise: f64,
    sensitivity: f64,
    specificity: f64,
}

const SITES: [Site; 4] = [
    Site { rows: 1200, shift: 0.0, noise: 0.85, sensitivity: 0.8, specificity: 0.9 },
    Site { rows: 900, shift: 0.4, noise: 0.7, sensitivity: 0.85, specificity: 0.85 },
    Site { rows: 600, shift: -0.5, noise: 1.0, sensitivity: 0.75, specificity: 0.9 },
    Site { rows: 300, shift: 0.8, noise: 1.1, sensitivity: 0.7, specificity: 0.8 },
];

type Row = [f32; COLUMNS.len()];

/// A patient as they are, and as recorded.
fn patient(site: &Site, random: &mut Xoshiro256PlusPlus) -> [Row; 2] {
    let [age, bmi, dose, error, residual] = [(); 5].map(|()| random.sample::<f64, _>(StandardNormal));
    let mut chance = |probability: f64| f64::from(random.random_bool(probability));
    let logistic = |log_odds: f64| 1.0 / (1.0 + (-log_odds).exp());
    let age = age + site.shift;
    let (bmi, smoker) = (0.3 * age + bmi, chance(logistic(-0.8 + 0.3 * age)));
    let dose = 0.5 * site.shift + 0.2 * age + 0.2 * bmi + 0.3 * smoker + 0.92 * dose;
    let exposed = chance(logistic(-0.6 + 0.5 * site.shift + 0.3 * bmi + 0.4 * smoker));
    let reported = chance(if exposed > 0.0 { site.sensitivity } else { 1.0 - site.specificity });
    let [pressure, event] =
        OUTCOMES.map(|(_, [a, b])| a * dose + b * exposed + 0.3 * age + 0.3 * bmi + 0.4 * smoker);
    let (pressure, event) = (pressure + residual, chance(logistic(event - 1.2)));
    let truth = [dose, dose + site.noise * error, exposed, reported, age, bmi, smoker, pressure, event];
    // Gaps depend on what is always recorded, the outcomes included.
    let is_unvalidated = chance(1.0 - VALIDATED);
    let gaps = [
        (0, is_unvalidated),
        (2, is_unvalidated),
        (5, chance(logistic(-1.8 + 0.5 * age + 0.4 * pressure))),
        (6, chance(logistic(-2.0 - 0.4 * age + 0.7 * event))),
    ];
    let mut recorded = truth;
    gaps.into_iter().filter(|&(_, is_gap)| is_gap > 0.0).for_each(|(at, _)| recorded[at] = f64::NAN);
    [truth, recorded].map(|row| row.map(|cell| cell as f32))
}

fn rows(rows: impl IntoIterator<Item = Row>) -> Rows {
    Rows::new(COLUMNS.len(), rows.into_iter().flatten().collect())
}

/// One study's fits: for each outcome, one in each of the [`WAYS`].
fn study(replicate: u32) -> Result<Vec<[Fitted; WAYS.len()]>> {
    let mut random = Xoshiro256PlusPlus::seed_from_u64(replicate.into());
    let sites =
        SITES.each_ref().map(|site| (0..site.rows).map(|_| patient(site, &mut random)).collect::<Vec<_>>());
    let column = |name| match name {
        "exposed" | "exposed_reported" | "smoker" | "event" => {
            Column::categorical(name, vec!["no".into(), "yes".into()])
        }
        _ => Column::continuous(name),
    };
    let schema = Schema::new(
        COLUMNS.map(column).into(),
        [0, 2].map(|gold| Pair { gold, surrogate: gold + 1 }).into(),
    )?;
    let mut settings = Settings::default();
    (settings.seed, settings.regressions) =
        (replicate.into(), OUTCOMES.map(|(outcome, _)| Regression::new(outcome, &TERMS)).into());
    let (model, evaluation) = federate(
        schema,
        settings.clone(),
        &mut learners(sites.iter().map(|site| rows(site.iter().map(|own| own[1])))),
    )?;

    let [truth, recorded] = [0, 1].map(|at| sites.iter().flatten().map(move |own| own[at]));
    let guessed =
        recorded.clone().zip(model.complete(&rows(recorded.clone()))?).map(|(mut row, completion)| {
            for (column, guess) in completion.guesses {
                row[column] = guess.cell() as f32;
            }
            row
        });
    let tables = [rows(recorded), rows(guessed), rows(truth)];
    let fits = settings.regressions.iter().zip(evaluation.regressions).map(|(regression, analysis)| {
        let [validated, guessed, truth] =
            tables.each_ref().map(|table| regression.fit(model.schema(), table));
        Ok([analysis.pooled, validated?, analysis.naive, guessed?, truth?])
    });
    fits.collect()
}

/// How one way of fitting does on one coefficient.
pub struct Line {
    /// The outcome and the exposure.
    pub coefficient: String,
    /// How the regression is fitted.
    pub way: &'static str,
    /// The mean error over the true value.
    pub bias: f64,
    /// The standard error of that, from the number of replicates.
    pub bias_error: f64,
    /// The share of 95% intervals that hold the true value.
    pub coverage: f64,
    /// Their mean width.
    pub width: f64,
}

/// What `simulator coverage` prints.
pub struct Coverage(pub Vec<Line>);

/// Simulates so many studies.
pub fn run(replicates: u32, is_interactive: bool) -> Result<Coverage> {
    let mut studies = std::collections::BTreeMap::new();
    side_by_side(
        &Vec::from_iter(1..=replicates),
        is_interactive,
        |&replicate| Ok((replicate, study(replicate)?)),
        |(replicate, fits)| {
            studies.insert(replicate, fits);
            Ok(())
        },
    )?;
    let mut lines = Vec::new();
    for (at, (outcome, truths)) in OUTCOMES.into_iter().enumerate() {
        for (term, truth) in truths.into_iter().enumerate() {
            for (nth, way) in WAYS.into_iter().enumerate() {
                let found = studies.values().map(|fits| &fits[at][nth]).map(|fit| {
                    fit.coefficients
                        .get(1 + term)
                        .with_context(|| format!("{way}: {}", fit.problem.clone().unwrap_or_default()))
                });
                let found = found.collect::<Result<Vec<_>>>()?;
                let mean = |value: &dyn Fn(f64, (f64, f64)) -> f64| {
                    found.iter().map(|own| value(own.estimate / truth - 1.0, own.interval)).sum::<f64>()
                        / f64::from(replicates)
                };
                let bias = mean(&|error, _| error);
                lines.push(Line {
                    coefficient: format!("{outcome} on {}", TERMS[term]),
                    way,
                    bias,
                    bias_error: (mean(&|error, _| (error - bias).powi(2)) / f64::from(replicates - 1)).sqrt(),
                    coverage: mean(&|_, (low, high)| f64::from((low..=high).contains(&truth))),
                    width: mean(&|_, (low, high)| high - low),
                });
            }
        }
    }
    Ok(Coverage(lines))
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{:20}  {:24}  {:>14}  {:>8}  {:>6}",
            "coefficient", "fit", "bias (its SE)", "coverage", "width"
        )?;
        self.0.iter().try_for_each(|Line { coefficient, way, bias, bias_error, coverage, width }| {
            let bias = format!("{:+.1}% ({:.1})", 100.0 * bias, 100.0 * bias_error);
            writeln!(f, "{coefficient:20}  {way:24}  {bias:>14}  {:>7.1}%  {width:>6.3}", 100.0 * coverage)
        })
    }
}
