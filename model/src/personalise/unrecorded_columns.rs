//! The level of a number that a site never recorded.
//!
//! Nothing there checks the model on it. The network may have drifted on such rows, and the mixture may have given them a
//! component of their own, in which that number means little. So the site's level is set to what the mixture expects of
//! the same patients had the number been recorded, and to the network's view of that as far as it proved the better.

use super::adaptation::Adjustment;
use crate::data::{Field, PerField};
use crate::impute::{Case, Ensemble};
use crate::roles::BaseLearnerKind;
use crate::settings::Addition;
use crate::site_data::Split;

const MOST_ROWS: usize = 1000;

/// One field's mean prediction over the rows that lack it.
#[derive(Clone, Copy, Default)]
struct MeanPrediction {
    mixture: f64,
    stacked: f64,
}

/// The mean prediction of each of the `fields`. With `as_if_recorded`, their cells count as hidden and not as missing.
fn mean_predictions(
    ensemble: &Ensemble,
    split: Split,
    fields: &[&Field],
    as_if_recorded: bool,
) -> Vec<MeanPrediction> {
    let case = |&row: &u32| {
        let mut case = Case::whole(ensemble.layout(), split.row(row));
        for field in fields.iter().filter(|field| as_if_recorded && field.is_wanted(split.row(row))) {
            (case.example.cells[field.index], case.example.hidden[field.index]) = (0.0, true);
        }
        case
    };
    let mut sums = vec![(0.0, MeanPrediction::default()); fields.len()];
    ensemble.predict(split.all.indices.iter().take(MOST_ROWS).map(case), |prediction| {
        for (field, (rows, sum)) in fields.iter().zip(&mut sums) {
            if field.is_wanted(prediction.evidence.row) {
                *rows += 1.0;
                sum.mixture += prediction.of(BaseLearnerKind::Mixture, field).gaussian(field).0;
                sum.stacked += prediction.stacked.gaussian(field).0;
            }
        }
    });
    let mean = |(rows, sum): (f64, MeanPrediction)| MeanPrediction {
        mixture: sum.mixture / rows.max(1.0),
        stacked: sum.stacked / rows.max(1.0),
    };
    sums.into_iter().map(mean).collect()
}

/// Gives an adjustment to each number of the mixture that has none yet.
pub(super) fn level_unrecorded(
    ensemble: &Ensemble,
    split: Split,
    adjustments: &mut PerField<Option<Adjustment>>,
) {
    let parameters = ensemble.parameters();
    let is_unchecked =
        |field: &&Field| adjustments[field.index].is_none() && parameters.is_in_mixture(field.index);
    let unchecked = Vec::from_iter(ensemble.layout().continuous_inputs().filter(is_unchecked));
    if unchecked.is_empty() || !parameters.hyperparameters.has(Addition::Adaptation) {
        return;
    }
    let [if_recorded, as_it_is] =
        [true, false].map(|as_if_recorded| mean_predictions(ensemble, split, &unchecked, as_if_recorded));
    for ((field, MeanPrediction { mixture, stacked }), as_it_is) in
        unchecked.iter().zip(if_recorded).zip(as_it_is)
    {
        let proven = (2.0 * parameters.stacking.weights[field.index].network() - 1.0).max(0.0);
        let level = mixture + proven * (stacked - mixture) - as_it_is.stacked;
        let interval_scale = parameters.stacking.interval_scales[field.index];
        adjustments[field.index] =
            Some(Adjustment::of_level(level, parameters.covariates.len(), interval_scale));
    }
}
