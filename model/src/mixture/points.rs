//! A site's rows as the mixture sums them.

use super::Covariates;
use super::conditional::pattern;
use crate::sums::{Rule, dominant_rows};

/// One patient. It has no `Debug`, so that no value can reach a log.
pub(crate) struct Point {
    /// The covariates, with NaN for gaps.
    pub(crate) values: Box<[f64]>,
    /// How many times the patient counts.
    pub(crate) copies: f64,
}

/// Without the patients who would dominate. Rows with the same gaps stand together, and share the costly work.
pub(crate) struct Points(pub(super) Vec<Point>);

impl Points {
    pub(crate) fn screened(rule: Rule, covariates: &Covariates, mut points: Vec<Point>) -> Self {
        loop {
            let dominant = dominant_rows(
                rule,
                &Vec::from_iter(0..points.len()),
                covariates.continuous(),
                |row, numbers| {
                    let filled =
                        points[row].values.iter().map(|&value| if value.is_nan() { 0.0 } else { value });
                    numbers.iter_mut().zip(filled).for_each(|(number, value)| *number = value);
                    points[row].copies
                },
            );
            if dominant.is_empty() {
                break;
            }
            dominant.into_iter().rev().for_each(|row| drop(points.swap_remove(row)));
        }
        while !rule.is_off() && part_sparse_columns(rule, covariates, &mut points) {}
        points.sort_by_cached_key(|point| pattern(&point.values));
        Self(points)
    }
}

/// Where a sparse number meets another number or a label in a few patients, makes gaps of those few cells.
/// That depends on no number's value, and is cheaper than withholding the column. Returns whether it made any.
fn part_sparse_columns(rule: Rule, covariates: &Covariates, points: &mut [Point]) -> bool {
    let (continuous, mut has_parted) = (covariates.continuous(), false);
    let holds = |point: &Point, other: usize| match point.values[other] {
        value if other < continuous => !value.is_nan(),
        value => value > 0.0,
    };
    let holders: Vec<usize> =
        (0..covariates.len()).map(|other| points.iter().filter(|own| holds(own, other)).count()).collect();
    let rows = points.len();
    for sparse in (0..continuous).filter(|&number| 2 * holders[number] < rows) {
        let mut recorded: Vec<&mut Point> = points.iter_mut().filter(|point| holds(point, sparse)).collect();
        for other in (0..covariates.len()).filter(|&other| !rule.is_thin(holders[other] as f64)) {
            let is_met = |point: &Point| holds(point, sparse) && holds(point, other);
            if rule.is_thin(recorded.iter().filter(|point| is_met(point)).count() as f64) {
                recorded
                    .iter_mut()
                    .filter(|point| is_met(point))
                    .for_each(|point| point.values[sparse] = f64::NAN);
                has_parted = true;
            }
        }
    }
    has_parted
}
