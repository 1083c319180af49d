//! One row as an observation in a calibration's regressions.

use super::evidence::{CalibrationBasis, Evidence, face_value};
use super::parameters::{Calibration, earlier_golds};
use crate::data::{Field, FieldIndex, FieldKind};
use crate::mixture::Covariates;

/// Where the surrogate stands among the terms: after the intercept, and before the covariates.
pub(super) const SURROGATE_TERM: usize = 1;
pub(super) const FIRST_COVARIATE: usize = 2;

/// What one row gives a calibration besides its terms.
pub(super) struct CalibrationTarget {
    /// What the regression corrects: a numeric surrogate's standardised value, or zero for a category.
    pub(super) offset: f64,
    /// The gold category, or the gold number less the offset. Only validation rows have it.
    pub(super) truth: Option<f64>,
}

/// Writes the terms of a field that holds the encoded `cell`.
fn set_field(terms: &mut [f64], covariates: &Covariates, field: FieldIndex, cell: f64) {
    let covariate_terms = terms[FIRST_COVARIATE..].iter_mut().zip(covariates.iter());
    covariate_terms
        .filter(|(_, covariate)| covariate.field == field)
        .for_each(|(term, covariate)| *term = covariate.of_cell(cell));
}

impl Calibration {
    /// Writes the row's terms, as if the surrogate's encoded cell were `cell`.
    pub(super) fn write_terms(
        &self,
        evidence: &Evidence,
        cell: f64,
        terms: &mut Vec<f64>,
    ) -> Option<CalibrationTarget> {
        let Evidence { layout, covariates, row, example, filled, .. } = *evidence;
        let gold = &layout.fields[self.field];
        let pair = gold.surrogate()?;
        let (surrogate, is_seen) = (&layout.fields[pair.field], example.seen(pair.field).is_some());
        let is_validation_row = is_seen && !surrogate.trusted(row).is_nan();
        let truth = Some(f64::from(gold.trusted(row))).filter(|truth| is_validation_row && !truth.is_nan());

        terms.clear();
        terms.extend([1.0, cell]);
        terms.extend_from_slice(filled);
        if let (FieldKind::Continuous(gold_scale), FieldKind::Continuous(scale)) =
            (&gold.kind, &surrogate.kind)
        {
            terms.extend(evidence.mixture.responsibilities().chain(evidence.residuals(surrogate)));
            self.add_earlier_golds(evidence, terms);
            // The recorded value is used as it stands, even beyond the outlier limits.
            let value = if is_seen { row[surrogate.column].into() } else { scale.restore(cell) };
            let offset = face_value(gold_scale, scale, value);
            return Some(CalibrationTarget { offset, truth: truth.map(|truth| truth - offset) });
        }
        set_field(terms, covariates, surrogate.index, cell);
        self.add_earlier_golds(evidence, terms);
        Some(CalibrationTarget { offset: 0.0, truth })
    }

    /// For each of the surrogate's categories, the gold category of the same name. It is empty for a number.
    pub(super) fn matching_categories<'l>(&self, basis: CalibrationBasis<'l>) -> &'l [Option<usize>] {
        basis.layout.fields[self.field].surrogate().map_or(&[], |pair| &pair.gold_category)
    }

    /// Adapts a row's terms to one of the regressions, and returns the row's outcome in it. The surrogate's
    /// term in a category's regression says whether the surrogate has that category.
    pub(super) fn specialise_terms(
        &self,
        basis: CalibrationBasis,
        regression: usize,
        surrogate: f64,
        truth: f64,
        terms: &mut [f64],
    ) -> f64 {
        if basis.layout.fields[self.field].is_number() {
            return truth;
        }
        terms[SURROGATE_TERM] =
            f64::from(self.matching_categories(basis)[surrogate as usize] == Some(regression));
        f64::from(truth as usize == regression)
    }

    /// The terms of a row of which nothing is known but its surrogate's category.
    pub(super) fn average_terms(&self, basis: CalibrationBasis, category: usize) -> Vec<f64> {
        let (mut terms, surrogate) =
            (vec![0.0; self.term_count(basis)], basis.layout.fields[self.field].surrogate());
        terms[0] = 1.0;
        if let Some(pair) = surrogate {
            set_field(&mut terms, basis.covariates, pair.field, category as f64);
        }
        terms
    }

    /// The runs of terms that partition the rows, such as one field's indicators. Each term comes with the
    /// factor that turns it into a share of a row.
    pub(super) fn partitions(&self, basis: CalibrationBasis) -> Vec<Vec<(usize, f64)>> {
        // Each is the field whose run it belongs to, the term, and its factor.
        let indicators = (FIRST_COVARIATE..).zip(basis.covariates.iter()).skip(basis.covariates.continuous());
        let indicators = indicators.map(|(term, covariate)| {
            (Some(covariate.field), term, covariate.restore(1.0) - covariate.restore(0.0))
        });
        let first_shift = FIRST_COVARIATE + basis.covariates.len();
        let components = if self.matching_categories(basis).is_empty() { basis.components } else { 0 };
        let shifts = (first_shift..first_shift + components).map(|term| (None, term, 1.0));
        // Each component has a shift and a residual.
        let first_gold = first_shift + 2 * components;
        let golds = (first_gold..self.term_count(basis)).zip(earlier_golds(basis.layout, self.field));
        let golds = golds.map(|(term, (gold, _))| (Some(gold.index), term, 1.0));
        let shares: Vec<_> = indicators.chain(shifts).chain(golds).collect();
        shares
            .chunk_by(|a, b| a.0 == b.0)
            .map(|run| run.iter().map(|&(_, term, factor)| (term, factor)).collect())
            .collect()
    }

    fn add_earlier_golds(&self, evidence: &Evidence, terms: &mut Vec<f64>) {
        let term = |(gold, category): (&Field, Option<usize>)| match f64::from(gold.encode(evidence.row)) {
            cell if cell.is_nan() => 0.0,
            cell => category.map_or(cell, |category| f64::from(cell as usize == category)),
        };
        if self.is_chained {
            terms.extend(earlier_golds(evidence.layout, self.field).map(term));
        }
    }
}
