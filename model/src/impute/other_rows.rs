//! Moving a prediction by the model's errors on the patient's other rows.

use std::collections::BTreeMap;

use super::{Case, EnsemblePrediction, Prepared};
use crate::adaptation::{Recurrence, Weights};
use crate::data::{Field, FieldIndex, Hiding, PerField, Row};
use crate::math::normalise;
use crate::network::Prediction;

/// Each gap is informed by so many rows that have it, out of at most so many for all gaps.
const ROWS_PER_GAP: usize = 6;
const MOST_ROWS: usize = 16;
/// No label becomes less likely than this part of what it was, because the shift is linear and probabilities are not.
const LEAST_OF_A_PROBABILITY: f64 = 0.02;

/// Another row of the same patient, and how much later it is; NaN if that is not known.
pub(crate) type OtherRow<'r> = (&'r Row, f64);

/// A change to one field's prediction.
pub(crate) struct Shift {
    field: FieldIndex,
    /// The part of the prediction that is kept.
    reliance: f64,
    /// What is added to that, for a number or for each label's probability.
    changes: Vec<f64>,
    /// The share of a number's variance that is left.
    variance: f64,
}

/// The model's guess at one recorded cell.
pub(super) struct Attempt {
    /// For a number, or for each label, what is recorded and what was predicted.
    pub(super) outputs: Vec<[f32; 2]>,
    pub(super) variance: f64,
}

impl Attempt {
    /// In one output, had only a part of the guess been relied on, and the `mean` for the rest.
    pub(super) fn error(&self, output: usize, reliance: f64, mean: f64) -> f64 {
        let [truth, guess] = self.outputs[output].map(f64::from);
        truth - mean - reliance * (guess - mean)
    }
}

impl Shift {
    pub(super) fn apply(&self, fields: &PerField<Field>, prediction: &mut Prediction) {
        let field = &fields[self.field];
        if field.is_number() {
            let (mean, variance) = prediction.gaussian(field);
            return prediction
                .set_gaussian(field, (self.reliance * mean + self.changes[0], variance * self.variance));
        }
        let probabilities = prediction.means_mut(field);
        for (own, change) in probabilities.iter_mut().zip(&self.changes) {
            *own = (self.reliance * *own + change).max(LEAST_OF_A_PROBABILITY * *own);
        }
        normalise(probabilities);
    }

    /// From the attempts on other rows, each with its lag.
    fn new(field: FieldIndex, recurrence: &Recurrence, attempts: &[(f64, Attempt)]) -> Option<Self> {
        let lags = Vec::from_iter(attempts.iter().map(|own| own.0));
        let predicted = attempts.iter().map(|own| own.1.variance).reduce(|a, b| a + b)? / lags.len() as f64;
        let Weights { reliance, of_errors, left } = recurrence.weights(&lags, predicted)?;
        let change = |(output, &mean): (usize, &f64)| {
            let errors = attempts.iter().map(|own| own.1.error(output, reliance, mean));
            (1.0 - reliance) * mean
                + errors.zip(&of_errors).map(|(error, weight)| error * weight).sum::<f64>()
        };
        Some(Self {
            field,
            reliance,
            changes: recurrence.means.iter().enumerate().map(change).collect(),
            variance: left,
        })
    }
}

impl EnsemblePrediction<'_> {
    /// `None` unless the cell is recorded.
    pub(super) fn attempt(&self, field: &Field) -> Option<Attempt> {
        let (truth, means) =
            (Some(field.trusted(self.evidence.row)).filter(|own| !own.is_nan())?, self.blended.means(field));
        if field.is_number() {
            return Some(Attempt {
                outputs: vec![[truth, means[0] as f32]],
                variance: self.blended.gaussian(field).1,
            });
        }
        let outputs =
            means.iter().enumerate().map(|(label, &own)| [f32::from(label == truth as usize), own as f32]);
        Some(Attempt {
            outputs: outputs.collect(),
            variance: 1.0 - means.iter().map(|own| own * own).sum::<f64>(),
        })
    }
}

impl Prepared<'_> {
    /// Like [`Self::predict`], where each case comes with its patient's other rows, the nearest first.
    pub(crate) fn predict_beside<'r>(
        &self,
        cases: impl Iterator<Item = (Case<'r>, &'r [OtherRow<'r>])>,
        each: impl FnMut(&EnsemblePrediction),
    ) {
        let Some(visits) = self.visits.as_deref() else { return self.predict(cases.map(|own| own.0), each) };
        let (fields, mut cases) = (&self.layout().fields, Vec::from_iter(cases));
        let asked = cases.iter().enumerate().flat_map(|(place, (case, others))| {
            self.witnesses(case, others).into_iter().map(move |(lag, witness)| ((place, lag), witness))
        });
        let (owners, asked): (Vec<_>, Vec<_>) = asked.unzip();
        let (mut heard, mut owners) = (BTreeMap::<_, Vec<(f64, Attempt)>>::new(), owners.into_iter());
        self.predict(asked.into_iter(), |ensemble| {
            let Some((place, lag)) = owners.next() else { return };
            for &field in ensemble.targets {
                heard
                    .entry((place, field))
                    .or_default()
                    .extend(ensemble.attempt(&fields[field]).map(|own| (lag, own)));
            }
        });
        for ((place, field), attempts) in heard {
            cases[place].0.shifts.extend(Shift::new(field, &visits.fields[field], &attempts));
        }
        self.predict(cases.into_iter().map(|own| own.0), each);
    }

    /// The other rows that hold some of the targets. Each is shown as little as the `case`, so that the model errs alike.
    fn witnesses<'r>(&self, case: &Case, others: &[OtherRow<'r>]) -> Vec<(f64, Case<'r>)> {
        let (fields, mut counts) = (&self.layout().fields, vec![0; case.targets.len()]);
        let witness = |&(row, lag): &OtherRow<'r>| {
            let mut targets = Vec::new();
            for (&target, count) in case.targets.iter().zip(&mut counts) {
                if *count < ROWS_PER_GAP && !fields[target].is_gap(row) {
                    *count += 1;
                    targets.push(target);
                }
            }
            let hidden = || fields.keys().map(|field| case.example.seen(field).is_none()).collect();
            (!targets.is_empty()).then(|| (lag, self.hiding(row, Hiding { hidden: hidden(), targets })))
        };
        others.iter().filter_map(witness).take(MOST_ROWS).collect()
    }
}
