//! What is made of the pooled errors: first the blend, then the intervals' widths and the evaluation.

use super::describing::subgroup;
use super::error_sums::{
    DEVIATION_BINS, DEVIATION_STEP, Deviations, ErrorSums, FieldScores, SHAPE_SHARES, Scores, StackingSums,
};
use super::{Accuracy, Correction, Fit, Stage};
use crate::calibration::Calibration;
use crate::data::{Field, FieldKind, Layout};

use crate::math::{Z90, likeliest};
use crate::sums::Sum;

/// How many standard errors the network must be ahead before it changes a gold value.
const CONFIRMED: f64 = 2.0;
/// A network that is confirmed to deserve this weight beats the surrogate, whatever the calibration does.
const DECISIVE_WEIGHT: f64 = 0.3;
/// How many standard errors a calibration must be ahead of the surrogate. A number's correction is already
/// shrunk, but a label's is all or nothing.
const NUMBER_AHEAD: f64 = 0.5;
const LABEL_AHEAD: f64 = 1.5;
/// With fewer validation rows, any correction fits them, and leaving one out does not show that it is wrong.
const FEWEST_VALIDATED: f64 = 10.0;
/// A surrogate whose squared error is this many times the gold's variance is in other units, and cannot be kept.
const OTHER_UNITS: f64 = 25.0;
/// The prior variance of a column's blend about that of all columns, and of that about one half.
const BLEND_VARIANCE: f64 = 0.015;
/// A column's errors are joined by this many drawn from all columns' errors.
const PRIOR_CELLS: f64 = 30.0;
/// The log-likelihood by which the network's bins must beat a Gaussian before any draw comes from them.
const SHAPE_PROVEN: f64 = 3.0;

/// Intervals are sought in hundredths of a standard deviation, up to so many.
const WIDEST_REACH: u32 = 400;

/// An estimate of the network's weight against the base learner.
#[derive(Clone, Copy)]
struct Weight {
    estimate: f64,
    variance: f64,
}

impl Weight {
    /// By least squares. `None` where the two predict alike.
    fn of(&StackingSums { agreement, difference, agreement_squares }: &StackingSums) -> Option<Self> {
        let variance = agreement_squares.max(0.0) / (difference * difference);
        (difference > 1e-6).then_some(Self { estimate: agreement / difference, variance })
    }

    /// The posterior mean of what `all` scatter about, with the variance `scatter`.
    fn shrunk(all: impl Iterator<Item = Self>, scatter: f64, prior: f64) -> f64 {
        let (mut sum, mut total) = (prior / BLEND_VARIANCE, 1.0 / BLEND_VARIANCE);
        for Self { estimate, variance } in all {
            let precision = 1.0 / (variance + scatter + 1e-9);
            (sum, total) = (sum + estimate * precision, total + precision);
        }
        (sum / total).clamp(0.0, 1.0)
    }
}

/// The share of errors within `reach` standard deviations.
fn coverage(deviations: &Deviations, reach: f64) -> f64 {
    let inside = deviations
        .iter()
        .enumerate()
        .map(|(bin, count)| count * (reach / DEVIATION_STEP - bin as f64).clamp(0.0, 1.0));
    inside.sum::<f64>() / deviations.iter().sum::<f64>().max(1e-9)
}

/// How many standard deviations hold 90% of a column's errors, leaning on `all` where they are few.
fn reach(own: &Deviations, all: &Deviations) -> f64 {
    let prior = PRIOR_CELLS / all.iter().sum::<f64>().max(1e-9);
    let joined = std::array::from_fn(|bin| own[bin] + prior * all[bin]);
    (1..=WIDEST_REACH)
        .map(|step| f64::from(step) / 100.0)
        .find(|&reach| coverage(&joined, reach) >= 0.9)
        .unwrap_or(Z90)
}

fn joined<'a>(parts: impl IntoIterator<Item = &'a Deviations>) -> Deviations {
    parts.into_iter().fold([0.0; DEVIATION_BINS], |sum, part| std::array::from_fn(|bin| sum[bin] + part[bin]))
}

/// Decides whether a gold field keeps its surrogate, and returns the network's weight in it.
fn judge(calibration: &mut Calibration, gold: &Field, scores: &FieldScores) -> f64 {
    let (sums, components) = (&scores.errors, &scores.components.cells);
    let rows: f64 = components.iter().map(|own| own.rows).sum();
    if rows > 0.0 {
        let overall = (components.iter().map(|own| own.squares).sum::<f64>() + 1e-6) / rows;
        calibration.set_variances(&scores.components, overall, 1.0);
    }
    let confirmed = Weight::of(&scores.stacking)
        .map_or(0.0, |weight| (weight.estimate - CONFIRMED * weight.variance.sqrt()).clamp(0.0, 1.0));
    let needed = if gold.is_number() { NUMBER_AHEAD } else { LABEL_AHEAD };
    let is_beaten = sums.baseline - sums.error > needed * sums.gain_squares.max(0.0).sqrt()
        || confirmed >= DECISIVE_WEIGHT;
    let is_guesswork = sums.cells < FEWEST_VALIDATED && sums.baseline < OTHER_UNITS * sums.cells;
    calibration.keeps_surrogate = !is_beaten || is_guesswork;
    if calibration.keeps_surrogate { 0.0 } else { confirmed }
}

impl Fit {
    pub(super) fn absorb_blend(&mut self, sums: &[f64]) -> Stage {
        let (layout, draft) = (Layout::new(&self.draft.schema), &mut self.draft);
        let scores = Scores::zero(draft).read(sums);
        // Each column's weight is drawn towards that of all columns of its type.
        for fields in [layout.numbers(), layout.labels()] {
            let inputs = fields.iter().filter(|field| !field.is_gold()).map(|field| field.index);
            let weights =
                inputs.filter_map(|field| Some((field, Weight::of(&scores.fields[field].stacking)?)));
            let common = Weight::shrunk(weights.clone().map(|(_, weight)| weight), BLEND_VARIANCE, 0.5);
            for (field, weight) in weights {
                draft.stacking_weights[field] = Weight::shrunk([weight].into_iter(), 0.0, common);
            }
        }
        for calibration in &mut draft.calibrations {
            let gold = calibration.field;
            draft.stacking_weights[gold] = judge(calibration, &layout.fields[gold], &scores.fields[gold]);
        }
        Stage::Evaluating
    }

    pub(super) fn absorb_evaluation(&mut self, sums: &[f64]) -> Stage {
        let (layout, draft) = (Layout::new(&self.draft.schema), &mut self.draft);
        let scores = Scores::zero(draft).read(sums);
        let errors = || scores.fields.iter().map(|own| &own.errors);
        let halves = [0, 1].map(|half| joined(errors().map(|sums| &sums.deviations[half])));
        for (scale, sums) in draft.interval_scales.iter_mut().zip(errors()) {
            *scale = reach(&joined(&sums.deviations), &joined(&halves)) / Z90;
        }
        let share = |own: &FieldScores| {
            // Only the bins keep spikes whole, so they get the largest share that is not shown to be worse.
            let best = own.shapes[likeliest(&*own.shapes)];
            let largest =
                own.shapes.iter().rposition(|&gain| best > SHAPE_PROVEN && gain > best - SHAPE_PROVEN);
            largest.map_or(0.0, |place| SHAPE_SHARES[place])
        };
        draft.shape_weights = scores.fields.iter().take(layout.continuous).map(share).collect();
        let name = |field: &Field| draft.schema.columns[field.column].name.clone();
        for (field, sums) in layout.fields.iter().zip(errors()) {
            if sums.cells < 0.5 {
                self.evaluation.withheld.push(name(field));
                continue;
            }
            let (unit, coverage) = match &field.kind {
                FieldKind::Number(scale) => {
                    (scale.unit().powi(2) / sums.cells, Some(crossed_coverage(sums, &halves)))
                }
                FieldKind::Label => (1.0 / sums.cells, None),
            };
            let cells = sums.cells.round() as u64;
            let accuracy = Accuracy {
                column: name(field),
                cells,
                error: sums.error * unit,
                baseline: sums.baseline * unit,
                alone: None,
                coverage,
            };
            let Some(surrogate) = layout.surrogate_of(field) else {
                self.evaluation.columns.push(accuracy);
                continue;
            };
            if cells < Accuracy::FEW_CELLS {
                self.evaluation.warn(&format!("The correction of {:?} was checked on too few rows to tell how good it is ({cells}); validate more rows.", accuracy.column));
            }
            let keeps_surrogate = draft.keeps_surrogate(field.index);
            self.evaluation.pairs.push(Correction { surrogate: name(surrogate), keeps_surrogate, accuracy });
        }
        let subgroups = scores.routes.iter().enumerate();
        self.evaluation.subgroups = subgroups
            .filter_map(|(number, routes)| subgroup(draft, &layout, number, routes, &scores.labels))
            .collect();
        self.start_refining()
    }
}

/// Coverage in each half of the rows, of intervals whose width the other half set.
fn crossed_coverage(sums: &ErrorSums, all: &[Deviations; 2]) -> f64 {
    let inside = |half: usize| {
        let own = &sums.deviations[half];
        own.iter().sum::<f64>() * coverage(own, reach(&sums.deviations[1 - half], &all[1 - half]))
    };
    (inside(0) + inside(1)) / sums.cells
}
