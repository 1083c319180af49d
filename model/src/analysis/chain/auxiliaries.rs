//! Choosing the further columns that inform an analysis's gaps.

use nalgebra::{DMatrix, DVector};

use crate::analysis::terms::labels_in_use;
use crate::data::{ColumnIndex, Layout, Schema};
use crate::mixture::{Component, Covariates};

/// Counting each label. Every equation's sums grow with the square of this.
const MOST_PREDICTORS: usize = 16;
/// A column must explain this many times as much of some column of the analysis as chance would.
const TELLING: f64 = 4.0;
/// In standardised units. Less than this is rounding.
const LEAST_VARIANCE: f64 = 1e-6;

fn covariance(components: &[Component], size: usize) -> DMatrix<f64> {
    let (mut mean, mut products) = (DVector::zeros(size), DMatrix::zeros(size, size));
    for own in components {
        let centre = DVector::from_column_slice(&own.mean);
        products += (DMatrix::from_row_slice(size, size, &own.covariance) + &centre * centre.transpose())
            * own.weight;
        mean += centre * own.weight;
    }
    products - &mean * mean.transpose()
}

/// The surrogates of the `columns`; and then, one by one, the column that the mixture of so many `rows` says explains most
/// of what is left of them. Without a mixture, they are taken as they come.
pub(crate) fn choose_auxiliaries(
    schema: &Schema,
    (covariates, components): (&Covariates, &[Component]),
    rows: u64,
    columns: &[ColumnIndex],
) -> Vec<ColumnIndex> {
    let mut chosen = Vec::new();
    for surrogate in columns.iter().filter_map(|&column| schema.surrogate_of(column)) {
        chosen.extend((!columns.contains(&surrogate) && !chosen.contains(&surrogate)).then_some(surrogate));
    }
    let layout = Layout::new(schema);
    let owners = Vec::from_iter(covariates.iter().map(|own| layout.fields[own.field].column));
    let (targets, mut open): (Vec<usize>, Vec<usize>) =
        (0..owners.len()).partition(|&own| columns.contains(&owners[own]) || chosen.contains(&owners[own]));
    let (mut left, mut room) = (covariance(components, owners.len()), MOST_PREDICTORS);
    loop {
        let explained = |own: usize| {
            let share = |&target: &usize| {
                left[(own, target)].powi(2)
                    / (left[(own, own)].max(LEAST_VARIANCE) * left[(target, target)].max(LEAST_VARIANCE))
            };
            targets.iter().map(share).fold(0.0, f64::max)
        };
        let best = open.iter().copied().rev().max_by(|&a, &b| explained(a).total_cmp(&explained(b)));
        let Some(best) = best.filter(|&own| components.is_empty() || explained(own) * rows as f64 > TELLING)
        else {
            return chosen;
        };
        let column = owners[best];
        open.retain(|&own| owners[own] != column);
        let Some(rest) = room.checked_sub(labels_in_use(&schema.columns[column]).len().max(2) - 1) else {
            continue;
        };
        room = rest;
        chosen.push(column);
        for own in (0..owners.len()).filter(|&own| owners[own] == column) {
            let with = left.column(own).into_owned();
            left.ger(-with[own].max(LEAST_VARIANCE).recip(), &with, &with, 1.0);
        }
    }
}
