//! Estimates each field's adjustment from the samples.

use rayon::prelude::*;

use super::adjustment::Adjustment;
use super::bagging::fit_forest;
use super::boosted_trees::BoostedTrees;
use super::linear::{LinearPart, fit_shifts, fit_slopes};
use super::outcomes::Outcomes;
use super::ranks::RankedInputs;
use super::samples::{AdaptationSamples, FieldSamples, OutOfFoldPrediction};
use super::scores::score_count;
use super::twin_effect::{TwinEffect, fit_twin_weight};
use super::twins::Twins;
use crate::data::{Field, Layout, Patients, PerField};
use crate::math::random::Seed;

const FEWEST_FOR_A_LEVEL: usize = 8;
const FEWEST_FOR_TREES: usize = 40;
/// A field with more scores than this gets shifts, but no trees.
const MOST_SCORES: usize = 32;
/// The shared model's variance weighs as much as so many of the site's cells.
const PRIOR_CELLS: f64 = 20.0;

/// What the fields' fits have in common.
struct Estimation<'a> {
    samples: &'a AdaptationSamples,
    layout: &'a Layout,
    patients: &'a Patients,
    twins: Option<&'a Twins>,
    /// The forests' inputs and seed, unless none are to be grown.
    forests: Option<(RankedInputs, Seed)>,
}

/// The standardised mean, or the category's index, that one cell's `outputs` stand for.
fn point_prediction(field: &Field, outputs: &[f64]) -> f64 {
    match *outputs {
        [mean] if field.is_number() => mean,
        [probability] => f64::from(probability > 0.5),
        _ => field.best_category(outputs) as f64,
    }
}

/// What a number's adjustment does on average. The members are those of an [`Adjustment`].
struct Summary {
    variance_ratio: f64,
    level: f64,
    level_error: f64,
}

/// The summary of a number's adjusted `predictions`.
fn summary(FieldSamples { cells, scores }: FieldSamples, predictions: &[f64]) -> Summary {
    let count = cells.len() as f64;
    let squares = cells.iter().zip(predictions).map(|(cell, predicted)| (cell.truth - predicted).powi(2));
    let residual_variance = squares.sum::<f64>() / count + 1e-12;
    let predicted_variance = cells.iter().map(|cell| f64::from(cell.variance)).sum::<f64>() / count + 1e-12;
    let level =
        predictions.iter().zip(scores).map(|(now, &before)| now - f64::from(before)).sum::<f64>() / count;
    Summary {
        variance_ratio: (residual_variance / predicted_variance).powf(count / (count + PRIOR_CELLS)),
        level,
        // A level that was hardly moved is as sure as the shared model's.
        level_error: (residual_variance / count).sqrt().min(level.abs()),
    }
}

impl AdaptationSamples {
    /// Fits each field's adjustment, and returns it with its out-of-fold predictions. Without a `seed` there
    /// are no forests. The caller decides whether surrogates are kept, and calibrates the intervals.
    pub(crate) fn fit(
        &self,
        layout: &Layout,
        patients: &Patients,
        twins: Option<&Twins>,
        seed: Option<Seed>,
    ) -> PerField<Option<(Adjustment, Vec<OutOfFoldPrediction>)>> {
        let forests = seed.map(|seed| (RankedInputs::new(layout, self), seed));
        let estimation = Estimation { samples: self, layout, patients, twins, forests };
        layout.fields.raw.par_iter().map(|field| estimation.fit(field)).collect::<Vec<_>>().into()
    }
}

impl Estimation<'_> {
    fn fit(&self, field: &Field) -> Option<(Adjustment, Vec<OutOfFoldPrediction>)> {
        let Self { samples, layout, patients, twins, ref forests } = *self;
        let of_field =
            Some(samples.of(field)).filter(|of_field| of_field.cells.len() >= FEWEST_FOR_A_LEVEL)?;
        let LinearPart { coefficients, scores } = match field.is_number() {
            true => fit_slopes(samples, of_field)?,
            false => fit_shifts(of_field, score_count(field)),
        };
        let mut outcomes = Outcomes::new(field, of_field, scores);
        let forest = forests
            .as_ref()
            .filter(|_| of_field.cells.len() >= FEWEST_FOR_TREES && outcomes.width <= MOST_SCORES)
            .and_then(|(inputs, seed)| {
                fit_forest(field, (samples, inputs), patients, &mut outcomes, seed.at(field.index.0 as u64))
            });
        let Summary { variance_ratio, level, level_error } = match field.is_number() {
            true => summary(of_field, &outcomes.predictions),
            false => Summary { variance_ratio: 1.0, level: 0.0, level_error: 0.0 },
        };

        let before_twins = outcomes.predictions.clone();
        let twin_weight =
            twins.and_then(|twins| fit_twin_weight(twins, &samples.candidates, field, &mut outcomes));
        let cells = of_field.cells.iter().zip(outcomes.predictions.chunks_exact(outcomes.width));
        let out_of_fold = cells.zip(before_twins).map(|((cell, outputs), mean)| {
            let mut variance = f64::from(cell.variance) * variance_ratio;
            if let Some((twins, weight)) = twins.zip(twin_weight).filter(|_| field.is_number()) {
                variance = TwinEffect::new(twins, &samples.candidates[cell.view], field, weight)
                    .variance((mean, variance));
            }
            OutOfFoldPrediction {
                row: cell.row,
                predicted: point_prediction(field, outputs),
                variance,
                is_copied: false,
            }
        });
        let adjustment = Adjustment {
            linear: coefficients,
            boosted_trees: BoostedTrees::default(),
            forest,
            twin_weight,
            blind_to: samples.seldom_shown_with(layout, field),
            level,
            level_error,
            variance_ratio,
            interval_scale: 1.0,
            keeps_surrogate: false,
        };
        let copied =
            samples.copied.iter().filter(|(index, _)| *index == field.index).map(|&(_, copied)| copied);
        Some((adjustment, out_of_fold.chain(copied).collect()))
    }
}
