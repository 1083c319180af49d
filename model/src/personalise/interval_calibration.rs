//! Scaling each number's intervals so that they cover 90% of this site's hidden cells, as in split conformal prediction.

use super::site_scores::{FieldFit, SiteScorer};
use crate::data::{Field, PerField};
use crate::math::Z90;

/// The half-width that all columns have in common weighs as much as so many of one column's cells.
const PRIOR_CELLS: f64 = 30.0;
/// The assumption that held-out rows have errors no larger than the others weighs as much as so many of their cells.
const PRIOR_HELD_OUT_CELLS: f64 = 100.0;
/// The least half-width, in predicted standard deviations. It keeps an interval from closing where all errors are zero.
const LEAST_HALF_WIDTH: f64 = 1e-3;

/// The value below which nine in ten lie.
fn ninth_decile(mut values: Vec<f64>) -> Option<f64> {
    let rank = (values.len() * 9 / 10).min(values.len().checked_sub(1)?);
    Some(*values.select_nth_unstable_by(rank, f64::total_cmp).1)
}

/// The ninth decile of the `deviations`, shrunk on a logarithmic scale towards a `prior` that weighs as much as `prior_cells`.
fn shrunk_decile(deviations: &[f64], prior: f64, prior_cells: f64) -> f64 {
    let weight = deviations.len() as f64 / (deviations.len() as f64 + prior_cells);
    ninth_decile(deviations.to_vec())
        .map_or(prior, |decile| prior * (decile.max(LEAST_HALF_WIDTH) / prior).powf(weight))
}

pub(super) fn calibrate_intervals(scorer: &SiteScorer, fits: &mut PerField<Option<FieldFit>>) {
    let predictions = |field: &Field| {
        fits[field.index].iter().flat_map(|fit| &fit.predictions).filter(|prediction| !prediction.is_copied)
    };
    let numbers = scorer.layout.continuous_fields();
    let deviations = Vec::from_iter(numbers.iter().map(|field| {
        Vec::from_iter(predictions(field).map(|prediction| scorer.deviation(field, prediction)))
    }));
    let common = ninth_decile(deviations.concat()).unwrap_or(Z90).max(LEAST_HALF_WIDTH);
    let half_widths =
        Vec::from_iter(deviations.iter().map(|of_field| shrunk_decile(of_field, common, PRIOR_CELLS)));

    // The network errs more on the rows that it has not seen.
    let mut unseen = Vec::new();
    for ((field, deviations), half_width) in numbers.iter().zip(&deviations).zip(&half_widths) {
        let held_out =
            predictions(field).zip(deviations).filter(|(prediction, _)| scorer.is_held_out(prediction));
        unseen.extend(held_out.map(|(_, deviation)| deviation / half_width));
    }
    let optimism = shrunk_decile(&unseen, 1.0, PRIOR_HELD_OUT_CELLS);
    for (fit, half_width) in fits.iter_mut().zip(half_widths) {
        fit.iter_mut().for_each(|fit| fit.adjustment.interval_scale = optimism * half_width / Z90);
    }
}
