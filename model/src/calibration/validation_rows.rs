//! A site's validation rows, as the disclosure rule lets them be summed.
//!
//! Validation rows are few and terms are many, so leaving out the rows of every rare category would leave
//! none. A term that sets a few patients apart is replaced by its median at this site instead.

use std::collections::BTreeMap;

use super::evidence::{CalibrationBasis, Evidence};
use super::parameters::Calibration;
use super::terms::{FIRST_COVARIATE, SURROGATE_TERM};
use crate::disclosure::{DisclosureRule, RowScreener, RowSet, Screened, Strata, Support};
use crate::math::median;

/// A term that varies by less than this counts as constant.
const ROUNDING: f64 = 1e-9;
/// The first so many rows show for most pairs of terms that they are harmless, which saves a pass over all
/// rows.
const PREVIEW_ROWS: usize = 200;

/// A row that has both a gold value and its surrogate. It has no `Debug`, so that no value can reach a log.
#[derive(Clone)]
pub(crate) struct ValidationRow {
    pub(super) terms: Vec<f64>,
    /// The surrogate's encoded cell.
    pub(super) surrogate: f64,
    /// The gold category, or the gold number less the surrogate's face value.
    pub(super) truth: f64,
    pub(super) memberships: Vec<f64>,
    /// How many times the row counts, as in a bootstrap sample.
    pub(super) copies: f64,
}

/// One calibration's validation rows by their row numbers, and which of them the disclosure rule admits.
pub(crate) struct ValidationRows {
    pub(super) rows: BTreeMap<usize, ValidationRow>,
    pub(super) screened: Screened,
}

/// The patients by whom a combination of terms differs from its median.
fn support(rows: &[&mut ValidationRow], combination: &[(usize, f64)]) -> Support {
    let value =
        |row: &ValidationRow| combination.iter().map(|&(term, factor)| factor * row.terms[term]).sum::<f64>();
    let median = median(rows.iter().map(|row| value(row)).collect());
    rows.iter()
        .map(|row| row.copies * (value(row) - median))
        .filter(|weight| weight.abs() > ROUNDING)
        .collect()
}

/// Gives a term its median in all rows. The mean would keep their sum.
fn replace_by_median(rows: &mut [&mut ValidationRow], term: usize) {
    let median = median(rows.iter().map(|row| row.terms[term]).collect());
    rows.iter_mut().for_each(|row| row.terms[term] = median);
}

impl Calibration {
    /// The row as a validation row, or `None` unless both the gold and its surrogate are recorded.
    pub(crate) fn validation_row(&self, evidence: &Evidence, copies: f64) -> Option<ValidationRow> {
        let surrogate = evidence.example.seen(evidence.layout.fields[self.field].surrogate()?.field)?.into();
        let mut terms = Vec::new();
        let truth = self.write_terms(evidence, surrogate, &mut terms)?.truth?;
        Some(ValidationRow {
            terms,
            surrogate,
            truth,
            memberships: evidence.mixture.memberships().collect(),
            copies,
        })
    }

    /// Applies the disclosure rule to a site's validation `rows`. `set` is empty, and has room for all of the
    /// site's rows. `also_summed` are the sets of rows behind the column statistics.
    pub(crate) fn screen(
        &self,
        basis: CalibrationBasis,
        mut rows: BTreeMap<usize, ValidationRow>,
        (ledger, mut set): (&mut RowScreener, RowSet),
        also_summed: &[&RowSet],
    ) -> ValidationRows {
        set.extend(rows.keys().copied());
        let (rule, mut provisional) = (ledger.rule(), rows.clone());
        self.withhold_terms(basis, rule, provisional.values_mut().collect());
        let strata = self.strata(basis, ledger.strata(), &rows, &set);
        let is_number = self.matching_categories(basis).is_empty();
        let screened = ledger.admit(set, &strata, also_summed, self.term_count(basis), |row, point| {
            point.copy_from_slice(&provisional[&row].terms);
            // The intercept's place is free for the outcome.
            point[0] = if is_number { provisional[&row].truth } else { 0.0 };
        });
        let admitted = rows.iter_mut().filter(|&(&row, _)| screened.rows().contains(row));
        self.withhold_terms(basis, rule, admitted.map(|(_, validation_row)| validation_row).collect());
        ValidationRows { rows, screened }
    }

    /// The groups that the outcome sets apart, by itself or against the surrogate.
    fn strata(
        &self,
        basis: CalibrationBasis,
        mut strata: Strata,
        rows: &BTreeMap<usize, ValidationRow>,
        set: &RowSet,
    ) -> Strata {
        let matching_categories = self.matching_categories(basis);
        if matching_categories.is_empty() {
            strata.add_exceptions(set, |row| rows[&row].truth);
            return strata;
        }
        let mut add = |holds: &dyn Fn(usize, usize) -> bool| {
            strata.add(
                rows.iter()
                    .filter(|(_, validation_row)| {
                        holds(validation_row.surrogate as usize, validation_row.truth as usize)
                    })
                    .map(|(&row, _)| row),
            )
        };
        for category in 0..self.regressions.len() {
            add(&|_, truth| truth == category);
            add(&|surrogate, truth| {
                (matching_categories[surrogate] == Some(category)) != (truth == category)
            });
        }
        (0..matching_categories.len()).for_each(|category| add(&|surrogate, _| surrogate == category));
        strata
    }

    /// Replaces each term that would set a few patients apart by its median.
    fn withhold_terms(
        &self,
        basis: CalibrationBasis,
        rule: DisclosureRule,
        mut rows: Vec<&mut ValidationRow>,
    ) {
        if rule.is_off() || rows.is_empty() {
            return;
        }
        // A categorical surrogate's term is written anew for each regression, and the strata protect it.
        let first = if self.matching_categories(basis).is_empty() { SURROGATE_TERM } else { FIRST_COVARIATE };
        for term in first..self.term_count(basis) {
            if rule.forbids(support(&rows, &[(term, 1.0)])) {
                replace_by_median(&mut rows, term);
            }
        }
        // The difference or the sum of two categories' indicators can set a few patients apart too.
        let partitions = self.partitions(basis);
        let shares = partitions.concat();
        for (position, &(term, factor)) in shares.iter().enumerate() {
            let mut pairs = shares[..position]
                .iter()
                .flat_map(|&other| [factor, -factor].map(|signed| [other, (term, signed)]));
            let may_be_few = |pair: &[_; 2]| {
                support(&rows[..rows.len().min(PREVIEW_ROWS)], pair).patients()
                    < (2 * rule.min_count()) as f64
            };
            if pairs.any(|pair| may_be_few(&pair) && rule.forbids(support(&rows, &pair))) {
                replace_by_median(&mut rows, term);
            }
        }
        // The rows that have none of a column's indicators are a group too.
        for mut partition in partitions {
            partition
                .sort_by(|&a, &b| support(&rows, &[b]).weight().total_cmp(&support(&rows, &[a]).weight()));
            while rule.forbids(support(&rows, &partition))
                && let Some((smallest, _)) = partition.pop()
            {
                replace_by_median(&mut rows, smallest);
            }
        }
    }
}
