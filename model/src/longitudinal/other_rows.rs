//! Moving a prediction by the model's errors on the patient's other rows.

use std::collections::BTreeMap;

use super::residual::Residual;
use super::visits::{BlupWeights, Recurrence, Visits};
use crate::data::{FieldIndex, HidingPattern, Layout};
use crate::impute::{Case, Ensemble, OtherRow, OtherRowEffect, OtherRowModel};

/// Each missing value is informed by so many rows that record its column.
const ROWS_PER_TARGET: usize = 6;
/// All of a row's missing values together are informed by at most so many.
const MOST_ROWS: usize = 16;

/// The effect on one field of the `residuals` on other rows, each of which comes with its lag.
fn effect(
    field: FieldIndex,
    recurrence: &Recurrence,
    residuals: &[(f64, Residual)],
) -> Option<OtherRowEffect> {
    let lags = Vec::from_iter(residuals.iter().map(|&(lag, _)| lag));
    let variances = residuals.iter().map(|(_, residual)| residual.variance);
    let mean_variance = variances.reduce(|sum, variance| sum + variance)? / lags.len() as f64;
    let BlupWeights { reliance: kept, of_errors, variance_share } =
        recurrence.weights(&lags, mean_variance)?;
    let change = |(output, &mean): (usize, &f64)| {
        let errors = residuals.iter().map(|(_, residual)| residual.error(output, kept, mean));
        (1.0 - kept) * mean + errors.zip(&of_errors).map(|(error, weight)| error * weight).sum::<f64>()
    };
    let changes = recurrence.means.iter().enumerate().map(change).collect();
    Some(OtherRowEffect { field, kept, changes, variance_left: variance_share })
}

/// The other rows that record some of the case's targets, with their lags. Each is shown as little as the `case` is, so that
/// the model errs alike.
fn informative_rows<'r>(layout: &Layout, case: &Case, other_rows: &[OtherRow<'r>]) -> Vec<(f64, Case<'r>)> {
    let mut rows_per_target = vec![0; case.targets.len()];
    let as_case = |&(row, lag): &OtherRow<'r>| {
        let mut targets = Vec::new();
        for (&target, rows) in case.targets.iter().zip(&mut rows_per_target) {
            if *rows < ROWS_PER_TARGET && !layout.fields[target].is_missing(row) {
                *rows += 1;
                targets.push(target);
            }
        }
        let hidden = || layout.fields.keys().map(|field| case.example.seen(field).is_none()).collect();
        (!targets.is_empty())
            .then(|| (lag, Case::hiding(layout, row, HidingPattern { hidden: hidden(), targets })))
    };
    other_rows.iter().filter_map(as_case).take(MOST_ROWS).collect()
}

impl OtherRowModel for Visits {
    fn add_effects<'r>(&self, ensemble: &Ensemble, cases: &mut [(Case<'r>, &'r [OtherRow<'r>])]) {
        let layout = ensemble.layout();
        let asked = cases.iter().enumerate().flat_map(|(place, (case, other_rows))| {
            informative_rows(layout, case, other_rows)
                .into_iter()
                .map(move |(lag, other)| ((place, lag), other))
        });
        let (owners, asked): (Vec<_>, Vec<_>) = asked.unzip();
        let (mut residuals, mut owners) = (BTreeMap::<_, Vec<(f64, Residual)>>::new(), owners.into_iter());
        ensemble.predict(asked.into_iter(), |prediction| {
            let Some((place, lag)) = owners.next() else { return };
            for &field in prediction.targets {
                let residual = Residual::of(prediction, &layout.fields[field]);
                residuals.entry((place, field)).or_default().extend(residual.map(|residual| (lag, residual)));
            }
        });
        for ((place, field), residuals) in residuals {
            cases[place].0.other_row_effects.extend(effect(field, &self.fields[field], &residuals));
        }
    }
}
