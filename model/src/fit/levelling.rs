//! The level of a number that a site never recorded.
//!
//! Nothing there checks the model on it. The network may have drifted on such rows, and the mixture may have given them a
//! component of their own, in which that number means little. So the site's level is set to what the mixture expects of
//! the same patients had the number been recorded, and to the network's view of that as far as it proved the better.

use super::local::Local;
use crate::adaptation::Adjustment;
use crate::data::{Field, PerField};
use crate::impute::{EnsemblePrediction, Prepared};
use crate::settings::Addition;

const MOST_ROWS: usize = 1000;

/// Gives an adjustment to each number that has none among `fields`.
pub(super) fn level_unrecorded(prepared: &Prepared, local: Local, fields: &mut PerField<Option<Adjustment>>) {
    let model = prepared.model;
    let is_unchecked = |field: &&Field| fields[field.index].is_none() && model.mixes(field.index);
    let unchecked = Vec::from_iter(prepared.layout().continuous_inputs().filter(is_unchecked));
    if unchecked.is_empty() || !model.hyperparameters.has(Addition::Adaptation) {
        return;
    }
    // For each, the mean of the mixture's guesses and of the blend's.
    let means = |as_if_recorded: bool| {
        let case = |&row: &u32| {
            let mut case = prepared.case(local.row(row));
            for field in unchecked.iter().filter(|field| as_if_recorded && field.is_wanted(local.row(row))) {
                (case.example.cells[field.index], case.example.hidden[field.index]) = (0.0, true);
            }
            case
        };
        let mut sums = vec![[0.0; 3]; unchecked.len()];
        prepared.predict(local.all.indices.iter().take(MOST_ROWS).map(case), |ensemble| {
            let EnsemblePrediction { evidence, base, blended, .. } = ensemble;
            for (field, [rows, own, all]) in
                unchecked.iter().zip(&mut sums).filter(|own| own.0.is_wanted(evidence.row))
            {
                (*rows, *own, *all) =
                    (*rows + 1.0, *own + base.gaussian(field).0, *all + blended.gaussian(field).0);
            }
        });
        sums.into_iter().map(|[rows, own, all]| [own, all].map(|sum| sum / f64::max(rows, 1.0)))
    };
    for ((field, [mixture, blend]), [_, now]) in unchecked.iter().zip(means(true)).zip(means(false)) {
        let proven = (2.0 * model.stacking_weights[field.index] - 1.0).max(0.0);
        let level = mixture + proven * (blend - mixture) - now;
        fields[field.index] =
            Some(Adjustment::of_level(level, model.covariates.len(), model.interval_scales[field.index]));
    }
}
