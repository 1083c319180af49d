//! Fitting the stacking weights to held-out errors, and deciding whether a gold column is corrected at all.

use super::score_sums::{FieldSums, ScoreRequest, ScoreSums, StackingSums};
use super::shrinkage::{WeightEstimate, WeightPrior};
use crate::calibration::Calibration;
use crate::error::Error;
use crate::roles::{Draft, StackingWeights};
use crate::stage::{Flow, Phase, Stage, Study};
use crate::sums::Sum;

/// The prior of the network's weight in the fields that are not gold.
const PRIOR: WeightPrior = WeightPrior { mean: 0.5, variance: 0.015, scatter: 0.015, jitter: 1e-9 };
/// The network's weight in a gold field is its estimate less so many standard errors.
const CAUTION: f64 = 2.0;
/// A network that keeps this weight all the same beats the surrogate, whatever the calibration does.
const DECISIVE_WEIGHT: f64 = 0.3;
/// How many standard errors a calibration must be ahead of the surrogate. Its errors on rows that are left out flatter it, since those
/// rows have helped to choose its penalties.
const AHEAD: f64 = 1.5;
/// With fewer validation rows, any correction fits them, and leaving one out does not show that it is wrong.
const FEWEST_VALIDATED: f64 = 10.0;
/// A surrogate whose squared error is this many times the gold's variance is in other units, and cannot be kept.
const OTHER_UNITS: f64 = 25.0;

/// What is lost if the sites' errors cannot be summed.
pub(super) const NOT_MEASURED: &str = "accuracy was not measured, and intervals are unchecked";

#[derive(Clone, Default)]
pub(crate) struct StackingFit;

/// The network's weight by least squares. There is none where the learners predict alike.
fn network_weight(
    &StackingSums { agreement, difference, agreement_squares }: &StackingSums,
) -> Option<WeightEstimate> {
    let variance = agreement_squares.max(0.0) / (difference * difference);
    (difference > 1e-6).then_some(WeightEstimate { weight: agreement / difference, variance })
}

/// Sets a calibration's variances and whether it keeps the surrogate, and returns the network's weight in its gold field.
fn settle_correction(calibration: &mut Calibration, sums: &FieldSums) -> f64 {
    let (errors, components) = (&sums.errors, &sums.residuals.cells);
    let rows: f64 = components.iter().map(|component| component.rows).sum();
    if rows > 0.0 {
        let overall = (components.iter().map(|component| component.squares).sum::<f64>() + 1e-6) / rows;
        calibration.set_variances(&sums.residuals, overall, 1.0);
    }
    let cautious_weight = network_weight(&sums.stacking)
        .map_or(0.0, |estimate| (estimate.weight - CAUTION * estimate.variance.sqrt()).clamp(0.0, 1.0));
    let beats_surrogate = errors.baseline - errors.error > AHEAD * errors.gain_squares.max(0.0).sqrt()
        || cautious_weight >= DECISIVE_WEIGHT;
    let is_unproven = errors.cells < FEWEST_VALIDATED && errors.baseline < OTHER_UNITS * errors.weight;
    calibration.keeps_surrogate = !beats_surrogate || is_unproven;
    if calibration.keeps_surrogate { 0.0 } else { cautious_weight }
}

impl Stage for StackingFit {
    type Model = Draft;
    type Request = ScoreRequest;

    fn phase(&self) -> Phase {
        Phase::Evaluation
    }

    fn request(&self, _: &Draft, _: &Study) -> ScoreRequest {
        ScoreRequest
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        ScoreSums::zero(&draft.parameters).size()
    }

    fn absorb(
        &mut self,
        total: &[f64],
        Draft { parameters, .. }: &mut Draft,
        _: &mut Study,
    ) -> Result<Flow, Error> {
        let (layout, sums) = (parameters.layout(), ScoreSums::zero(parameters).read(total));
        let weights = &mut parameters.stacking.weights;
        // Each field's weight is shrunk towards that of all fields of its type.
        for fields in [layout.continuous_fields(), layout.categorical_fields()] {
            let inputs = fields.iter().filter(|field| !field.is_gold()).map(|field| field.index);
            let estimates =
                inputs.filter_map(|field| Some((field, network_weight(&sums.fields[field].stacking)?)));
            let common = PRIOR.common_weight(estimates.clone().map(|(_, estimate)| estimate));
            for (field, estimate) in estimates {
                weights[field] = StackingWeights::giving_network(PRIOR.field_weight(common, Some(estimate)));
            }
        }
        for calibration in &mut parameters.calibrations {
            let gold = calibration.field;
            let weight = settle_correction(calibration, &sums.fields[gold]);
            weights[gold] = StackingWeights::giving_network(weight);
        }
        Ok(Flow::Done)
    }

    fn give_up(&mut self, _: &mut Draft) -> Option<&'static str> {
        Some(NOT_MEASURED)
    }
}
