//! A site's rows as the mixture sums them.

use super::Covariates;
use super::census::RowGroups;
use crate::data::RowSet;
use crate::disclosure::{DisclosureRule, dominant_rows};

/// The steps of EM can magnify one direction, so less than the usual share dominates it.
const DOMINANT_LEVERAGE: f64 = 0.4;

/// One patient. It has no `Debug`, so that no value can reach a log.
pub(crate) struct CovariateRow {
    /// The covariates, with NaN for missing values.
    pub(super) values: Box<[f64]>,
    /// How many times the patient counts.
    pub(super) copies: f64,
    pub(super) patient: u32,
    /// One over the size of the patient's smallest group at this site: the holders of a category, or those who have a number recorded.
    pub(super) least_leverage: f64,
}

impl CovariateRow {
    pub(crate) fn new(patient: u32, values: Box<[f64]>, copies: f64) -> Self {
        Self { values, copies, patient, least_leverage: 0.0 }
    }
}

/// A site's patients, without those who would dominate a sum.
pub(crate) struct ScreenedRows(pub(super) Vec<CovariateRow>);

impl ScreenedRows {
    pub(crate) fn screened(
        rule: DisclosureRule,
        covariates: &Covariates,
        mut points: Vec<CovariateRow>,
    ) -> Self {
        while !rule.is_off() {
            let mut excluded = dominant(rule, &points, 0..covariates.continuous());
            if excluded.is_empty() {
                excluded = disagreeing(rule, covariates, &points);
            }
            if excluded.is_empty() {
                break;
            }
            excluded.into_iter().rev().for_each(|row| drop(points.swap_remove(row)));
        }
        while !rule.is_off() && drop_thin_overlaps(rule, covariates, &mut points) {}
        set_least_leverages(rule, covariates, &mut points);
        Self(points)
    }

    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }
}

/// A thin group is withheld, and so needs no noise.
fn set_least_leverages(rule: DisclosureRule, covariates: &Covariates, points: &mut [CovariateRow]) {
    let (groups, numbers) = (RowGroups::new(covariates), covariates.continuous());
    let groups_of = |point: &CovariateRow| {
        let mut found = Vec::new();
        let lacked = groups.of(&point.values, &mut found);
        // Here a number's group is the patients who have it, and not those who lack it.
        found.splice(..lacked, (0..numbers).filter(|&number| !point.values[number].is_nan()));
        found
    };
    let mut sizes = vec![0.0; groups.count()];
    points.iter().flat_map(groups_of).for_each(|group| sizes[group] += 1.0);
    for point in points {
        let sizes =
            groups_of(point).into_iter().map(|group| sizes[group]).filter(|&size| !rule.is_thin(size));
        point.least_leverage = sizes.fold(f64::INFINITY, f64::min).recip();
    }
}

/// The indices of the points that dominate some direction of the `covariates`.
fn dominant(
    rule: DisclosureRule,
    points: &[CovariateRow],
    covariates: impl IntoIterator<Item = usize>,
) -> Vec<usize> {
    let covariates = Vec::from_iter(covariates);
    dominant_rows(
        rule,
        &Vec::from_iter(0..points.len()),
        covariates.len(),
        DOMINANT_LEVERAGE,
        |row, cells| {
            for (cell, &covariate) in cells.iter_mut().zip(&covariates) {
                *cell = Some(points[row].values[covariate]).filter(|value| !value.is_nan()).unwrap_or(0.0);
            }
            points[row].copies
        },
    )
}

/// The indices of a few points in which two categories disagree that agree in all others, as sex and gender
/// may. The difference between those categories' sums would be theirs alone.
fn disagreeing(rule: DisclosureRule, covariates: &Covariates, points: &[CovariateRow]) -> Vec<usize> {
    let rows = |indicator: usize, sign: f64| {
        let mut rows = RowSet::with_capacity(points.len());
        rows.extend((0..points.len()).filter(|&row| sign * points[row].values[indicator] > 0.0));
        rows
    };
    // A thin category is withheld, so it shows nobody.
    let (common, sides): (Vec<usize>, Vec<[RowSet; 2]>) = (covariates.continuous()..covariates.len())
        .map(|indicator| (indicator, [rows(indicator, 1.0), rows(indicator, -1.0)]))
        .filter(|(_, sides)| sides.iter().all(|rows| rows.count_ones(..) >= rule.min_count()))
        .unzip();
    for (position, [on, off]) in sides.iter().enumerate() {
        for [same, other] in sides[..position].iter().flat_map(|[on, off]| [[on, off], [off, on]]) {
            if rule.is_thin((on.intersection_count(other) + off.intersection_count(same)) as f64) {
                return (&(on & other) | &(off & same)).ones().collect();
            }
        }
    }
    // Leverage finds the exception to a relation between more than two.
    dominant(rule, points, common)
}

/// Where a sparse number meets another number or a category in a few patients, makes those few cells missing.
/// That depends on no number's value, and is cheaper than withholding the column. Returns whether it changed
/// any.
fn drop_thin_overlaps(rule: DisclosureRule, covariates: &Covariates, points: &mut [CovariateRow]) -> bool {
    let (continuous, mut has_dropped) = (covariates.continuous(), false);
    let holds = |point: &CovariateRow, other: usize| match point.values[other] {
        value if other < continuous => !value.is_nan(),
        value => value > 0.0,
    };
    let holders: Vec<usize> = (0..covariates.len())
        .map(|other| points.iter().filter(|point| holds(point, other)).count())
        .collect();
    let rows = points.len();
    for sparse in (0..continuous).filter(|&number| 2 * holders[number] < rows) {
        let mut recorded: Vec<&mut CovariateRow> =
            points.iter_mut().filter(|point| holds(point, sparse)).collect();
        for other in (0..covariates.len()).filter(|&other| !rule.is_thin(holders[other] as f64)) {
            let is_met = |point: &CovariateRow| holds(point, sparse) && holds(point, other);
            if rule.is_thin(recorded.iter().filter(|point| is_met(point)).count() as f64) {
                recorded
                    .iter_mut()
                    .filter(|point| is_met(point))
                    .for_each(|point| point.values[sparse] = f64::NAN);
                has_dropped = true;
            }
        }
    }
    has_dropped
}
