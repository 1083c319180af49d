//! A site's validation rows, as the disclosure rule lets them be summed.
//!
//! Validation rows are few and terms are many, so leaving out the rows of every rare category would leave
//! none. A term that sets a few patients apart is replaced by its median at this site instead.

use super::evidence::{CalibrationBasis, Evidence};
use super::parameters::Calibration;
use super::terms::{FIRST_COVARIATE, SURROGATE_TERM};
use crate::disclosure::{DOMINANT_SHARE, DisclosureRule, SecretWeights, Support, dominant_rows};
use crate::math::median;

/// A term that varies by less than this counts as constant.
const ROUNDING: f64 = 1e-9;
/// Standardised values that are closer than this are the same.
const SAME_VALUE: f64 = 1e-5;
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
    patient: u32,
    /// The patient's secret weight.
    pub(super) secret: f64,
}

/// One calibration's validation rows at one site, each of which is a patient.
pub(crate) struct ValidationRows {
    /// The rows whose values may be summed.
    pub(super) admitted: Vec<ValidationRow>,
    /// The rows that would show a few patients, of which only the categories of gold and surrogate are counted.
    pub(super) counted: Vec<ValidationRow>,
}

impl ValidationRows {
    /// Gives the admitted rows their secret weights. A patient's leverage is their share of each term's squares, added up. The site
    /// adds its `noise_share` of that, but always hides a term that may be its own alone. Returns the weights' mean square.
    fn weigh(&mut self, weights: SecretWeights, noise_share: f64, groups: &[Vec<usize>]) -> f64 {
        let count = self.admitted.len() as f64;
        let (mut totals, mut largest) =
            (vec![count.recip(); self.admitted.len()], vec![count.recip(); self.admitted.len()]);
        for term in 0..self.admitted.first().map_or(0, |row| row.terms.len()) {
            let mean = self.admitted.iter().map(|row| row.terms[term]).sum::<f64>() / count;
            let squares = Vec::from_iter(self.admitted.iter().map(|row| (row.terms[term] - mean).powi(2)));
            let all = squares.iter().sum::<f64>() + ROUNDING;
            for ((total, largest), square) in totals.iter_mut().zip(&mut largest).zip(squares) {
                (*total, *largest) = (*total + square / all, largest.max(square / all));
            }
        }
        for group in groups {
            group.iter().for_each(|&row| largest[row] = largest[row].max((group.len() as f64).recip()));
        }
        let mut mean_square = 0.0;
        for ((row, total), largest) in self.admitted.iter_mut().zip(totals).zip(largest) {
            let leverage = largest.max(noise_share * total);
            row.secret = weights.of(row.patient, leverage);
            mean_square += weights.mean_square(leverage) / count;
        }
        mean_square
    }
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
    pub(crate) fn validation_row(
        &self,
        evidence: &Evidence,
        patient: u32,
        copies: f64,
    ) -> Option<ValidationRow> {
        let surrogate = evidence.example.seen(evidence.layout.fields[self.field].surrogate()?.field)?.into();
        let mut terms = Vec::new();
        let truth = self.write_terms(evidence, surrogate, &mut terms)?.truth?;
        Some(ValidationRow {
            terms,
            surrogate,
            truth,
            memberships: evidence.mixture.memberships().collect(),
            copies,
            patient,
            secret: 1.0,
        })
    }

    /// Applies the disclosure rule to a site's validation `rows`, and weights them.
    pub(crate) fn screen(
        &self,
        basis: CalibrationBasis,
        rows: Vec<ValidationRow>,
        rule: DisclosureRule,
        (weights, noise_share): (SecretWeights, f64),
    ) -> ValidationRows {
        let mut screened = ValidationRows { admitted: rows, counted: Vec::new() };
        while let Some(mut unfit) = self.unfit(basis, rule, &screened.admitted) {
            unfit.sort_unstable();
            screened.counted.extend(unfit.into_iter().rev().map(|row| screened.admitted.remove(row)));
        }
        self.withhold_terms(basis, rule, screened.admitted.iter_mut().collect());
        let groups = self.groups(basis, &screened.admitted);
        let mean_square = screened.weigh(weights, noise_share, &groups);
        // Unequal weights leave fewer rows' worth of evidence (Kish, 1965), or the fit would take their noise for a reason to correct.
        // A category's rows must keep their weight beside those that are only counted.
        if self.matching_categories(basis).is_empty() {
            screened.admitted.iter_mut().for_each(|row| row.secret /= mean_square);
        }
        screened
    }

    /// The places of some of the `rows` that may not be summed: a thin group, or else patients who would dominate.
    fn unfit(
        &self,
        basis: CalibrationBasis,
        rule: DisclosureRule,
        rows: &[ValidationRow],
    ) -> Option<Vec<usize>> {
        if rule.is_off() {
            return None;
        }
        let is_thin = |group: &Vec<usize>| rule.forbids(group.iter().map(|&row| rows[row].copies).collect());
        self.groups(basis, rows).into_iter().find(is_thin).or_else(|| {
            let (mut provisional, is_number) = (rows.to_vec(), self.matching_categories(basis).is_empty());
            self.withhold_terms(basis, rule, provisional.iter_mut().collect());
            let all = Vec::from_iter(0..rows.len());
            let dominant = dominant_rows(rule, &all, self.term_count(basis), DOMINANT_SHARE, |row, point| {
                point.copy_from_slice(&provisional[row].terms);
                // The intercept's place is free for the outcome.
                point[0] = if is_number { provisional[row].truth } else { 0.0 };
                provisional[row].copies
            });
            Some(dominant).filter(|dominant| !dominant.is_empty())
        })
    }

    /// The places of all `rows`, and of each group that the outcome sets apart, by itself or against the surrogate.
    fn groups(&self, basis: CalibrationBasis, rows: &[ValidationRow]) -> Vec<Vec<usize>> {
        let group = |holds: &dyn Fn(&ValidationRow) -> bool| {
            Vec::from_iter((0..rows.len()).filter(|&row| holds(&rows[row])))
        };
        let (matching_categories, mut groups) = (self.matching_categories(basis), vec![group(&|_| true)]);
        if matching_categories.is_empty() && !rows.is_empty() {
            let usual = median(rows.iter().map(|row| row.truth).collect());
            groups.push(group(&|row| (row.truth - usual).abs() > SAME_VALUE));
            return groups;
        }
        for category in 0..self.regressions.len() {
            let is_true = |row: &ValidationRow| row.truth as usize == category;
            groups.push(group(&is_true));
            groups.push(group(&|row| {
                (matching_categories[row.surrogate as usize] == Some(category)) != is_true(row)
            }));
        }
        groups.extend(
            (0..matching_categories.len()).map(|category| group(&|row| row.surrogate as usize == category)),
        );
        groups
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
