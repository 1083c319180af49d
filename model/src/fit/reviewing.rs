//! What is made of the pooled errors: first the blend, then the intervals' widths and the evaluation.

use super::scoring::{DEVIATION_BINS, DEVIATION_STEP, Tally, split};
use super::{Fit, Stage};
use crate::completion::Z90;
use crate::evaluation::{Accuracy, Correction, Subgroup};
use crate::layout::Layout;
use crate::model::Model;

/// How many standard errors the network must be ahead before it changes a gold value.
const CONFIRMED: f64 = 2.0;
/// How many standard errors a calibration must be ahead of the surrogate: for numbers, whose
/// correction is already shrunk, and for labels, where a change is all or nothing.
const AHEAD: (f64, f64) = (0.5, 1.5);
/// With fewer validation rows, any correction fits them, and leaving one out does not show that it is wrong.
const FEWEST_VALIDATED: f64 = 10.0;
/// A surrogate whose squared error is this many times the gold's variance is in other units, and cannot be kept.
const OTHER_UNITS: f64 = 25.0;
/// The prior variance of a column's blend about that of all columns, and of that about one half.
const BLEND_VARIANCE: f64 = 0.03;
/// A column's errors are joined by this many drawn from all columns' errors.
const PRIOR_CELLS: f64 = 30.0;
const PROFILE_COLUMNS: usize = 5;

type Deviations = [f64; DEVIATION_BINS];

/// The least-squares weight of the network against its rival, and that weight's variance.
fn network_weight([agreement, difference, squares]: [f64; 3]) -> Option<(f64, f64)> {
    (difference > 1e-6).then(|| (agreement / difference, squares.max(0.0) / (difference * difference)))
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
    (1..=400)
        .map(|step| f64::from(step) / 100.0)
        .find(|&reach| coverage(&joined, reach) >= 0.9)
        .unwrap_or(Z90)
}

fn joined<'a>(parts: impl IntoIterator<Item = &'a Deviations>) -> Deviations {
    parts.into_iter().fold([0.0; DEVIATION_BINS], |sum, part| std::array::from_fn(|bin| sum[bin] + part[bin]))
}

impl Fit {
    pub(super) fn absorb_blend(&mut self, sums: &[f64]) -> Stage {
        let (layout, draft) = (Layout::new(&self.draft.schema), &mut self.draft);
        let (tallies, _) = split(draft, sums);
        // Each column's weight is drawn towards that of all columns of its type.
        for fields in [0..layout.continuous, layout.continuous..layout.fields.len()] {
            let own: Vec<_> = fields
                .filter(|&at| !layout.fields[at].is_gold())
                .filter_map(|at| Some((at, network_weight(tallies[at].blend)?)))
                .collect();
            let towards = |prior: f64, all: &[(usize, (f64, f64))], scatter: f64| {
                let precisions =
                    all.iter().map(|&(_, (weight, variance))| (weight, 1.0 / (variance + scatter + 1e-9)));
                let (sum, total) = precisions.fold(
                    (prior / BLEND_VARIANCE, 1.0 / BLEND_VARIANCE),
                    |(sum, total), (weight, precision)| (sum + weight * precision, total + precision),
                );
                (sum / total).clamp(0.0, 1.0)
            };
            let common = towards(0.5, &own, BLEND_VARIANCE);
            for column in &own {
                draft.network_weights[column.0] = towards(common, std::slice::from_ref(column), 0.0);
            }
        }
        for calibration in &mut draft.calibrations {
            let tally = &tallies[calibration.field];
            let overall = (tally.components.iter().map(|[_, squares]| squares).sum::<f64>() + 1e-6)
                / tally.cells.max(1e-6);
            calibration.set_variances(&tally.components, overall, 1.0);
            let confirmed = network_weight(tally.blend)
                .map_or(0.0, |(weight, variance)| (weight - CONFIRMED * variance.sqrt()).clamp(0.0, 1.0));
            let needed = if layout.fields[calibration.field].scale.is_some() { AHEAD.0 } else { AHEAD.1 };
            let is_beaten = tally.baseline - tally.error > needed * tally.gain_squares.max(0.0).sqrt()
                || confirmed >= 0.3;
            let is_guesswork = tally.cells < FEWEST_VALIDATED && tally.baseline < OTHER_UNITS * tally.cells;
            calibration.keeps_surrogate = !is_beaten || is_guesswork;
            draft.network_weights[calibration.field] =
                if calibration.keeps_surrogate { 0.0 } else { confirmed };
        }
        Stage::Evaluating
    }

    pub(super) fn absorb_evaluation(&mut self, sums: &[f64]) -> Stage {
        let (layout, draft) = (Layout::new(&self.draft.schema), &mut self.draft);
        let (tallies, routes) = split(draft, sums);
        let halves = [0, 1].map(|half| joined(tallies.iter().map(|tally| &tally.deviations[half])));
        for (at, (field, tally)) in layout.fields.iter().zip(tallies).enumerate() {
            if let Some(widening) = draft.widenings.get_mut(at) {
                *widening = reach(&joined(&tally.deviations), &joined(&halves)) / Z90;
            }
            if tally.cells < 0.5 {
                continue;
            }
            let name = |column: usize| draft.schema.columns[column].name.clone();
            let unit = field.scale.as_ref().map_or(1.0, |scale| scale.unit().powi(2)) / tally.cells;
            let accuracy = Accuracy {
                column: name(field.column),
                cells: tally.cells.round() as u64,
                error: tally.error * unit,
                baseline: tally.baseline * unit,
                coverage: field.scale.as_ref().map(|_| crossed_coverage(tally, &halves)),
            };
            match field.surrogate() {
                Some(surrogate) => self.evaluation.pairs.push(Correction {
                    surrogate: name(layout.fields[surrogate.field].column),
                    keeps_surrogate: draft
                        .calibrations
                        .iter()
                        .any(|calibration| calibration.field == at && calibration.keeps_surrogate),
                    accuracy,
                }),
                None => self.evaluation.columns.push(accuracy),
            }
        }
        for Correction { accuracy: Accuracy { column, cells, .. }, .. } in self.evaluation.pairs.clone() {
            if cells < Accuracy::FEW_CELLS {
                self.evaluation.warn(&format!("The correction of {column:?} was checked on too few rows to tell how good it is ({cells}); validate more rows."));
            }
        }
        self.evaluation.subgroups = subgroups(draft, &layout, routes);
        self.start_refining()
    }
}

/// Coverage in each half of the rows, of intervals whose width the other half set.
fn crossed_coverage(tally: &Tally, all: &[Deviations; 2]) -> f64 {
    let inside = |half: usize| {
        let own = &tally.deviations[half];
        own.iter().sum::<f64>() * coverage(own, reach(&tally.deviations[1 - half], &all[1 - half]))
    };
    (inside(0) + inside(1)) / tally.cells
}

fn subgroups(model: &Model, layout: &Layout, routes: &[f64]) -> Vec<Subgroup> {
    let describe = |(subgroup, routes): (usize, &[f64])| {
        let members = || model.components.iter().filter(move |component| component.subgroup == subgroup);
        let share: f64 = members().map(|component| component.weight).sum();
        let continuous =
            model.covariates.iter().enumerate().filter(|(_, covariate)| covariate.label.is_none());
        let mut profile: Vec<(String, f64)> = continuous
            .map(|(at, covariate)| {
                let name = model.schema.columns[layout.fields[covariate.field].column].name.clone();
                (name, members().map(|component| component.weight * component.mean[at]).sum::<f64>() / share)
            })
            .collect();
        profile.sort_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
        profile.truncate(PROFILE_COLUMNS);
        let shares =
            |rows: &[f64]| rows.iter().map(|taken| taken / rows.iter().sum::<f64>().max(1.0)).collect();
        (share > 0.0).then(|| Subgroup {
            share,
            branches: routes.chunks_exact(model.design.branches).map(shares).collect(),
            profile,
        })
    };
    routes.chunks_exact(model.design.depth * model.design.branches).enumerate().filter_map(describe).collect()
}
