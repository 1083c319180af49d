//! The figures of a table whose sums have all been taken.

use std::collections::BTreeSet;

use nalgebra::{DMatrix, DVector};

use super::spec::{Described, TableSpec};
use super::state::{Counts, Progress, QUARTILES, TableState};
use super::suppression;
use crate::analysis::summaries::BEYOND_THE_BLUR;
use crate::disclosure::published_count;
use crate::results::{Evaluation, TableCategory, TableColumn, TableGroup, TableOne, quoted};
use crate::settings::PlannedAnalysis;

/// A smaller eigenvalue than this, in the covariance of some categories, is zero.
const SINGULAR: f64 = 1e-9;

/// Reads a table's figures off its sums.
struct Reader<'a> {
    spec: &'a TableSpec<'a>,
    progress: &'a Progress,
    counts: &'a Counts,
    /// The recorded counts that may be published.
    cells: Vec<Option<f64>>,
}

/// The difference of two means, over the root of the mean of their variances.
fn standardised_difference((mean, variance): (f64, f64), (other, of_other): (f64, f64)) -> Option<f64> {
    Some((mean - other) / ((variance + of_other) / 2.0).sqrt()).filter(|difference| difference.is_finite())
}

/// The same for the `shares` of several categories in two groups (Yang and Dalton, 2012). It has no sign, and there is none
/// if the groups have no category in common.
fn multivariate_difference(shares: [DVector<f64>; 2]) -> Option<f64> {
    let covariance = shares
        .iter()
        .map(|shares| DMatrix::from_diagonal(shares) - shares * shares.transpose())
        .sum::<DMatrix<f64>>()
        / 2.0;
    let difference = &shares[0] - &shares[1];
    let scaled = covariance.clone().pseudo_inverse(SINGULAR).ok()? * &difference;
    ((covariance * &scaled - &difference).amax() < SINGULAR.sqrt())
        .then(|| difference.dot(&scaled).max(0.0).sqrt())
}

impl TableColumn {
    /// The shares of its categories, in which those that are withheld count as one.
    fn shares(&self, is_shown: &[bool]) -> DVector<f64> {
        let shown = self.categories.iter().zip(is_shown).filter(|(_, is_shown)| **is_shown);
        Vec::from_iter(shown.filter_map(|(category, _)| Some(category.percent? / 100.0))).into()
    }

    fn compare_with(&mut self, first: &Self) {
        let moments = |percent: f64| (percent / 100.0, percent / 100.0 * (1.0 - percent / 100.0));
        let mut is_shown = Vec::new();
        for (category, other) in self.categories.iter_mut().zip(&first.categories) {
            let both = category.percent.zip(other.percent);
            category.standardised_difference =
                both.and_then(|(percent, other)| standardised_difference(moments(percent), moments(other)));
            is_shown.push(both.is_some());
        }
        self.standardised_difference = match self.mean_and_sd.zip(first.mean_and_sd) {
            Some(((mean, sd), (other, of_other))) => {
                standardised_difference((mean, sd * sd), (other, of_other * of_other))
            }
            None => is_shown
                .contains(&true)
                .then(|| multivariate_difference([self.shares(&is_shown), first.shares(&is_shown)]))
                .flatten(),
        };
    }
}

impl Reader<'_> {
    fn publish(&self, count: f64) -> u64 {
        published_count(count, !self.progress.protection.is_exact())
    }

    /// Whether imputations change anything about a `column`: its values, or which patients are in a `group`.
    fn is_imputed(&self, group: usize, column: &Described) -> bool {
        let conditions = self.spec.condition.iter().flat_map(|condition| condition.positions.iter().copied());
        let mut positions = conditions.chain(self.spec.by.filter(|_| group > 0)).chain([column.position]);
        !self.counts.imputed.is_empty()
            && !self.spec.groups[group].1.is_nan()
            && positions.any(|position| self.counts.is_incomplete[position])
    }

    /// The place of a `group`'s `column` among the means and the histograms, if it holds numbers.
    fn number(&self, group: usize, column: &Described) -> Option<usize> {
        self.spec
            .numbers()
            .position(|(known, described)| (known, described.position) == (group, column.position))
    }

    /// Whether an exact mean of all patients would give away that of the one group which is withheld.
    fn is_complement(&self, group: usize, column: &Described) -> bool {
        let is_hidden = |&other: &usize| {
            let is_empty = self.cells[self.spec.cells(other, column).0].is_some_and(|count| count < 0.5);
            !is_empty
                && self.number(other, column).is_some_and(|nth| self.progress.means.means(nth).is_none())
        };
        group == 0
            && self.progress.protection.is_exact()
            && (1..self.spec.groups.len()).filter(is_hidden).count() == 1
    }

    fn describe_numbers(&self, (group, column): (usize, &Described), described: &mut TableColumn) {
        let Some(nth) = self.number(group, column).filter(|_| !self.is_complement(group, column)) else {
            return;
        };
        let (Progress { means, histograms, .. }, (centre, unit)) =
            (self.progress, self.spec.scaling(column.position));
        if let Some((count, [mean, square])) =
            self.cells[self.spec.cells(group, column).0].zip(means.means(nth))
        {
            let variance = (square - mean * mean).max(0.0) * count / (count - 1.0).max(1.0);
            described.mean_and_sd = Some((centre + unit * mean, unit * variance.sqrt()));
            let histogram = histograms.iter().flatten().nth(nth).and_then(Option::as_ref);
            let quartiles = QUARTILES.into_iter().filter_map(|share| histogram?.quantile(share));
            described.quartiles = Vec::from_iter(quartiles).try_into().ok();
        }
        let imputed =
            means.means(self.spec.numbers().count() + nth).filter(|_| self.is_imputed(group, column));
        described.imputed_mean = imputed.map(|[mean, _]| centre + unit * mean);
    }

    fn column(&self, group: usize, column: &Described, patients: Option<u64>) -> TableColumn {
        let ((recorded, missing, categories), Counts { recorded: counts, imputed, .. }) =
            (self.spec.cells(group, column), self.counts);
        // Blurred categories should still add up to all who are recorded.
        let percent = |counts: &[f64], cell: usize| {
            let is_whole = categories.clone().all(|cell| self.cells[cell].is_some());
            let total = match is_whole {
                true => counts[categories.clone()].iter().sum(),
                false => self.cells[recorded].map(|_| counts[recorded])?,
            };
            Some((100.0 * counts[cell] / total).clamp(0.0, 100.0))
                .filter(|percent| percent.is_finite() && self.cells[cell].is_some())
        };
        let category = |((label, _), cell): (&(String, f32), usize)| TableCategory {
            label: label.clone(),
            patients: self.cells[cell].map(|count| self.publish(count)),
            percent: percent(counts, cell),
            imputed_percent: self.is_imputed(group, column).then(|| percent(imputed, cell)).flatten(),
            standardised_difference: None,
        };
        let is_complete = !self.counts.is_incomplete[column.position];
        // Two blurred counts of the same patients should not differ.
        let is_everybody = |count: f64| {
            let blur = BEYOND_THE_BLUR as f64 * f64::from(!self.progress.protection.is_exact());
            is_complete && (count - counts[self.spec.patients_cell(group)]).abs() < blur
        };
        let mut described = TableColumn {
            column: self.spec.column(column.position).name.clone(),
            recorded: self.cells[recorded]
                .and_then(|count| if is_everybody(count) { patients } else { Some(self.publish(count)) }),
            missing: Some(if is_complete { 0 } else { self.publish(counts[missing]) }),
            categories: column.categories.iter().zip(categories.clone()).map(category).collect(),
            ..TableColumn::default()
        };
        self.describe_numbers((group, column), &mut described);
        described
    }

    /// There is none if the group is empty or withheld.
    fn group(&self, group: usize) -> Option<TableGroup> {
        let (name, cell) = &self.spec.groups[group];
        let patients = match group {
            0 => Some(self.counts.flow.analysed)
                .filter(|&patients| self.progress.protection.allows(patients as f64)),
            _ if cell.is_nan() && self.spec.by.is_some_and(|by| !self.may_lack(by)) => None,
            _ => self.cells[self.spec.patients_cell(group)].map(|count| self.publish(count)),
        };
        let columns = self.spec.described.iter().map(|column| self.column(group, column, patients)).collect();
        Some(TableGroup {
            group: name.clone(),
            patients: patients.filter(|&patients| patients > 0)?,
            columns,
        })
    }

    /// Whether some patient may have no value in the column at a `position`, because it is missing or does not apply.
    fn may_lack(&self, position: usize) -> bool {
        let without = self.counts.recorded[self.spec.patients_cell(self.spec.groups.len() - 1)];
        self.counts.is_incomplete[position]
            || without >= if self.progress.protection.is_exact() { 0.5 } else { BEYOND_THE_BLUR as f64 }
    }

    fn warnings(&self, name: &str, groups: &[TableGroup]) -> Vec<String> {
        let is_expected = |&(nth, (_, cell)): &(usize, &(String, f32))| {
            let is_empty = self.cells[self.spec.patients_cell(nth)].is_some_and(|count| count < 0.5);
            nth == 0 || (!is_empty && (!cell.is_nan() || self.spec.by.is_some_and(|by| self.may_lack(by))))
        };
        let absent = self
            .spec
            .groups
            .iter()
            .enumerate()
            .filter(is_expected)
            .filter(|(_, (label, _))| groups.iter().all(|group| group.group != *label));
        let numbers = self.spec.numbers().enumerate().filter(|&(nth, _)| self.progress.means.is_bounded(nth));
        let bounded =
            BTreeSet::from_iter(numbers.map(|(_, (_, column))| &self.spec.column(column.position).name));
        let varying = self.counts.varies.iter().enumerate().filter(|(_, varies)| **varies);
        let warnings = [
            quoted(varying.map(|(position, _)| &self.spec.column(position).name)).map(|varying| format!(
                "The table {name:?} describes each patient by their first row in the file, but a patient's rows differ in {varying}. Choose the row with `where`, such as that of the first visit."
            )),
            quoted(absent.map(|(_, (label, _))| label)).map(|absent| format!(
                "The table {name:?} has no column for {absent}, where there are no patients or too few."
            )),
            quoted(bounded).map(|bounded| format!(
                "In the table {name:?}, a patient whose value would dominate the mean of {bounded} got less weight there. The quartiles are not affected. Check the tables for mistakes."
            )),
        ];
        warnings.into_iter().flatten().collect()
    }
}

impl TableState {
    /// Adds the table to an `evaluation`, with its warnings.
    pub(crate) fn finish(&self, spec: &TableSpec, evaluation: &mut Evaluation) {
        let Some(progress @ Progress { counts: Some(counts), .. }) = &self.progress else { return };
        let reader = Reader {
            spec,
            progress,
            counts,
            cells: suppression::published(spec, progress, &counts.recorded),
        };
        let mut groups = Vec::from_iter((0..spec.groups.len()).filter_map(|group| reader.group(group)));
        let is_compared = |group: &&mut TableGroup| {
            spec.groups[1..].iter().any(|(label, cell)| *label == group.group && !cell.is_nan())
        };
        let mut compared = groups.iter_mut().skip(1).filter(is_compared);
        if let Some(first) = compared.next() {
            compared.for_each(|group| {
                group
                    .columns
                    .iter_mut()
                    .zip(&first.columns)
                    .for_each(|(column, first)| column.compare_with(first))
            });
        }
        let name = PlannedAnalysis::Table(self.table.clone()).name(evaluation.tables.len());
        let warnings = reader.warnings(&name, &groups);
        warnings.iter().for_each(|warning| evaluation.warn(warning));
        evaluation.tables.push(TableOne {
            by: spec.by.map(|by| spec.column(by).name.clone()),
            condition: self.table.condition.clone(),
            draws: self.draws,
            exact: progress.protection.is_exact(),
            flow: counts.flow.clone(),
            sites: Vec::new(),
            name,
            groups,
            warnings,
        });
    }
}
