//! A site's validation rows, as the disclosure rule lets them be summed.
//!
//! Validation rows are few and terms are many, so leaving out the rows of every rare label would leave none.
//! A term that sets a few patients apart is replaced by its median at this site instead.

use std::collections::BTreeMap;

use super::terms::{FIRST_COVARIATE, SURROGATE_TERM};
use super::{Basis, Calibration, Evidence};
use crate::math::median;
use crate::sums::{Ledger, RowSet, Rule, Screened, Strata, Support};

/// A term that varies less is constant.
const ROUNDING: f64 = 1e-9;
/// So many rows settle it for most pairs of terms, which saves a pass over all.
const GLANCE: usize = 200;

/// It has no `Debug`, so that no value can reach a log.
#[derive(Clone)]
pub(crate) struct ValidationRow {
    pub(super) terms: Vec<f64>,
    /// Its encoded cell.
    pub(super) surrogate: f64,
    pub(super) truth: f64,
    pub(super) memberships: Vec<f64>,
    /// How many times it counts.
    pub(super) copies: f64,
}

/// One calibration's validation rows, by their numbers.
pub(crate) struct Validated {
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
fn flatten(rows: &mut [&mut ValidationRow], term: usize) {
    let median = median(rows.iter().map(|row| row.terms[term]).collect());
    rows.iter_mut().for_each(|row| row.terms[term] = median);
}

impl Calibration {
    /// `None` unless both the gold and its surrogate are recorded.
    pub(crate) fn validation_row(&self, evidence: &Evidence, copies: f64) -> Option<ValidationRow> {
        let surrogate = evidence.example.seen(evidence.layout.fields[self.field].surrogate()?.field)?.into();
        let mut terms = Vec::new();
        let truth = self.observe(evidence, surrogate, &mut terms)?.truth?;
        Some(ValidationRow {
            terms,
            surrogate,
            truth,
            memberships: evidence.mixture.memberships().collect(),
            copies,
        })
    }

    /// `set` is empty, and has room for all of the site's rows. `also_summed` are those of the column statistics.
    pub(crate) fn screen(
        &self,
        basis: Basis,
        mut rows: BTreeMap<usize, ValidationRow>,
        (ledger, mut set): (&mut Ledger, RowSet),
        also_summed: &[&RowSet],
    ) -> Validated {
        set.extend(rows.keys().copied());
        let (rule, mut trial) = (ledger.rule(), rows.clone());
        self.withhold_terms(basis, rule, trial.values_mut().collect());
        let strata = self.strata(basis, ledger.strata(), &rows, &set);
        let is_number = self.same_labels(basis).is_empty();
        let screened = ledger.admit(set, &strata, also_summed, self.term_count(basis), |row, point| {
            point.copy_from_slice(&trial[&row].terms);
            // The intercept's place is free for the outcome.
            point[0] = if is_number { trial[&row].truth } else { 0.0 };
        });
        let admitted = rows.iter_mut().filter(|&(&row, _)| screened.rows().contains(row));
        self.withhold_terms(basis, rule, admitted.map(|(_, own)| own).collect());
        Validated { rows, screened }
    }

    /// The groups that the outcome sets apart, by itself or against the surrogate.
    fn strata(
        &self,
        basis: Basis,
        mut strata: Strata,
        rows: &BTreeMap<usize, ValidationRow>,
        set: &RowSet,
    ) -> Strata {
        let same_labels = self.same_labels(basis);
        if same_labels.is_empty() {
            strata.add_exceptions(set, |row| rows[&row].truth);
            return strata;
        }
        let mut add = |holds: &dyn Fn(usize, usize) -> bool| {
            strata.add(
                rows.iter()
                    .filter(|(_, own)| holds(own.surrogate as usize, own.truth as usize))
                    .map(|(&row, _)| row),
            )
        };
        for label in 0..self.regressions.len() {
            add(&|_, truth| truth == label);
            add(&|surrogate, truth| (same_labels[surrogate] == Some(label)) != (truth == label));
        }
        (0..same_labels.len()).for_each(|label| add(&|surrogate, _| surrogate == label));
        strata
    }

    fn withhold_terms(&self, basis: Basis, rule: Rule, mut rows: Vec<&mut ValidationRow>) {
        if rule.is_off() || rows.is_empty() {
            return;
        }
        // A label's own term is written anew for each regression, and the strata see to it.
        let first = if self.same_labels(basis).is_empty() { SURROGATE_TERM } else { FIRST_COVARIATE };
        for term in first..self.term_count(basis) {
            if rule.forbids(support(&rows, &[(term, 1.0)])) {
                flatten(&mut rows, term);
            }
        }
        // The difference or the sum of two labels can set a few apart too.
        let partitions = self.partitions(basis);
        let shares = partitions.concat();
        for (place, &(term, factor)) in shares.iter().enumerate() {
            let mut pairs =
                shares[..place].iter().flat_map(|&other| [factor, -factor].map(|own| [other, (term, own)]));
            let may_be_few = |pair: &[_; 2]| {
                support(&rows[..rows.len().min(GLANCE)], pair).patients() < (2 * rule.min_count()) as f64
            };
            if pairs.any(|pair| may_be_few(&pair) && rule.forbids(support(&rows, &pair))) {
                flatten(&mut rows, term);
            }
        }
        // The rows that have none of a column's indicators are a group too.
        for mut partition in partitions {
            partition
                .sort_by(|&a, &b| support(&rows, &[b]).weight().total_cmp(&support(&rows, &[a]).weight()));
            while rule.forbids(support(&rows, &partition))
                && let Some((smallest, _)) = partition.pop()
            {
                flatten(&mut rows, smallest);
            }
        }
    }
}
