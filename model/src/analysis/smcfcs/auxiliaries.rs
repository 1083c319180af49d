//! Choosing auxiliary columns, which are not in an analysis but inform its missing values.

use nalgebra::{DMatrix, DVector};

use crate::analysis::design::categories_in_use;
use crate::data::{ColumnIndex, Layout, Schema};
use crate::mixture::Component;
use crate::roles::{Amendments, AnalysisModel, Parameters};
use crate::rules::RuleSet;

/// The most predictors that the auxiliaries may add, counting each category. Every equation's sums grow with the square
/// of this.
const MAX_PREDICTORS: usize = 16;
/// A column must explain at least this many times as much of some column of the analysis as chance would.
const MIN_EXPLAINED_OVER_CHANCE: f64 = 4.0;
/// A smaller variance than this, in standardised units, is rounding.
const MIN_VARIANCE: f64 = 1e-6;

/// The overall covariance of a mixture of these `components`.
fn covariance(components: &[Component], size: usize) -> DMatrix<f64> {
    let (mut mean, mut products) = (DVector::zeros(size), DMatrix::zeros(size, size));
    for component in components {
        let centre = DVector::from_column_slice(&component.mean);
        products += (DMatrix::from_row_slice(size, size, &component.covariance)
            + &centre * centre.transpose())
            * component.weight;
        mean += centre * component.weight;
    }
    products - &mean * mean.transpose()
}

/// The surrogates of some `columns`, as far as they are not among those.
pub(crate) fn surrogates(schema: &Schema, columns: &[ColumnIndex]) -> Vec<ColumnIndex> {
    let mut chosen = Vec::new();
    for surrogate in columns.iter().filter_map(|&column| schema.surrogate_of(column)) {
        chosen.extend((!columns.contains(&surrogate) && !chosen.contains(&surrogate)).then_some(surrogate));
    }
    chosen
}

/// The auxiliaries of some `columns`: their surrogates; and then, one by one, the column that explains most of their
/// remaining variance, by the model's mixture. Without a mixture, columns are taken as they
/// come. A column that a formula ties to one of them would only repeat its imputations, and is passed over.
pub(crate) fn choose_auxiliaries(model: &AnalysisModel, columns: &[ColumnIndex]) -> Vec<ColumnIndex> {
    let AnalysisModel { shared, amendments: Amendments { gaussian, missing_shares, .. } } = model;
    let Parameters { schema, covariates, components, .. } = &shared.parameters;
    let (covariates, components) = match gaussian {
        Some((covariates, gaussian)) => (covariates, std::slice::from_ref(gaussian)),
        None => (covariates, &components[..]),
    };
    let mut chosen = surrogates(schema, columns);
    let layout = Layout::new(schema);
    let column_of = Vec::from_iter(covariates.iter().map(|covariate| layout.fields[covariate.field].column));
    let (targets, mut candidates): (Vec<usize>, Vec<usize>) = (0..column_of.len()).partition(|&covariate| {
        columns.contains(&column_of[covariate]) || chosen.contains(&column_of[covariate])
    });
    if let Ok(rules) = RuleSet::new(schema, &[], |_| true) {
        let is_tied =
            |other| columns.iter().any(|&column| rules.leads(column, other) || rules.leads(other, column));
        candidates.retain(|&covariate| !is_tied(column_of[covariate]));
    }
    let (mut residual, mut room) = (covariance(components, column_of.len()), MAX_PREDICTORS);
    let recorded = |covariate: usize| 1.0 - missing_shares.get(column_of[covariate]).unwrap_or(&0.0);
    // The best of many unrelated pairs explains about so much by chance (Foster and George, 1994).
    let threshold = MIN_EXPLAINED_OVER_CHANCE.max(2.0 * ((candidates.len() * targets.len()) as f64).ln());
    loop {
        // A pair is measured in the rows that record both of its columns, and the auxiliary informs only the rows that record it.
        let explained = |covariate: usize| {
            let share = |&target: &usize| {
                residual[(covariate, target)].powi(2) * recorded(covariate).powi(2) * recorded(target)
                    / (residual[(covariate, covariate)].max(MIN_VARIANCE)
                        * residual[(target, target)].max(MIN_VARIANCE))
            };
            targets.iter().map(share).fold(0.0, f64::max)
        };
        let best = candidates.iter().copied().rev().max_by(|&a, &b| explained(a).total_cmp(&explained(b)));
        let Some(best) = best.filter(|&covariate| {
            components.is_empty() || explained(covariate) * shared.origin.holdout.rows as f64 > threshold
        }) else {
            return chosen;
        };
        let column = column_of[best];
        candidates.retain(|&covariate| column_of[covariate] != column);
        let Some(rest) =
            room.checked_sub(categories_in_use(&model.schema().columns[column]).len().max(2) - 1)
        else {
            continue;
        };
        room = rest;
        chosen.push(column);
        for covariate in (0..column_of.len()).filter(|&covariate| column_of[covariate] == column) {
            let covariances = residual.column(covariate).into_owned();
            residual.ger(-covariances[covariate].max(MIN_VARIANCE).recip(), &covariances, &covariances, 1.0);
        }
    }
}
