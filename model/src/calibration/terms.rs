//! One row as an observation in a calibration's regressions.

use super::Calibration;
use crate::data::{CovariateIndex, Example, Field, FieldIndex, FieldKind, Layout, Row, Scale};
use crate::mixture::{Covariates, MixturePredictor};

/// Where the surrogate stands among the terms: after the intercept, and before the covariates.
pub(super) const SURROGATE_TERM: usize = 1;
pub(super) const FIRST_COVARIATE: usize = 2;
const MOST_GOLD_TERMS: usize = 32;
/// A surrogate is in its gold's units if their means lie within so many standard deviations,
/// and the ratio of their spreads in this range.
const SAME_CENTRE: f64 = 2.0;
const SAME_SPREAD: std::ops::Range<f64> = 0.4..2.5;
/// A surrogate that lies farther from what the row predicts is corrected no more for that.
const LARGEST_RESIDUAL: f64 = 6.0;

/// What a calibration's terms are made from.
#[derive(Clone, Copy)]
pub(crate) struct Basis<'a> {
    pub(crate) layout: &'a Layout,
    pub(crate) covariates: &'a Covariates,
    pub(crate) components: usize,
}

/// What is known about one row before its gold values are predicted.
#[derive(Clone, Copy)]
pub(crate) struct Evidence<'a> {
    pub(crate) layout: &'a Layout,
    pub(crate) covariates: &'a Covariates,
    pub(crate) row: &'a Row,
    pub(crate) example: &'a Example,
    pub(crate) mixture: &'a MixturePredictor<'a>,
    /// The covariates, with their gaps filled.
    pub(crate) filled: &'a [f64],
}

pub(super) struct Observation {
    /// What the regression corrects.
    pub(super) offset: f64,
    /// The gold label, or the number less the offset. It is known in validation rows.
    pub(super) truth: Option<f64>,
}

pub(crate) fn are_in_same_units(gold: &Scale, surrogate: &Scale) -> bool {
    (gold.centre - surrogate.centre).abs() < SAME_CENTRE * surrogate.spread
        && SAME_SPREAD.contains(&(gold.spread / surrogate.spread))
}

/// The standardised gold value that a surrogate value stands for before any correction.
fn face_value(gold: &Scale, surrogate: &Scale, value: f64) -> f64 {
    if are_in_same_units(gold, surrogate) { gold.standardise(value) } else { surrogate.standardise(value) }
}

/// The field and, if it is categorical, the label of each term that the gold fields before `field` give.
pub(super) fn earlier_golds(
    layout: &Layout,
    field: FieldIndex,
) -> impl Iterator<Item = (&Field, Option<usize>)> {
    let earlier = layout.golds().take_while(move |gold| gold.index < field);
    let terms = earlier.flat_map(|gold| {
        let labels = (1..gold.output.len()).map(Some);
        labels.chain(gold.is_number().then_some(None)).map(move |label| (gold, label))
    });
    terms.take(MOST_GOLD_TERMS)
}

/// Writes the terms of a field that holds the encoded `cell`.
fn set_field(terms: &mut [f64], covariates: &Covariates, field: FieldIndex, cell: f64) {
    let own = terms[FIRST_COVARIATE..].iter_mut().zip(covariates.iter());
    own.filter(|(_, own)| own.field == field).for_each(|(term, own)| *term = own.of_cell(cell));
}

impl Evidence<'_> {
    pub(super) fn basis(&self) -> Basis<'_> {
        Basis {
            layout: self.layout,
            covariates: self.covariates,
            components: self.mixture.responsibilities().count(),
        }
    }

    /// The standardised value that a continuous `gold` has by its surrogate alone, if that is in view.
    pub(crate) fn face_value(&self, gold: &Field) -> Option<f64> {
        let surrogate =
            self.layout.surrogate_of(gold).filter(|own| self.example.seen(own.index).is_some())?;
        let (FieldKind::Number(own), FieldKind::Number(scale)) = (&gold.kind, &surrogate.kind) else {
            return None;
        };
        Some(face_value(own, scale, self.row[surrogate.column].into()))
    }

    /// The surrogate's standardised residual within each component, times the component's responsibility.
    fn residuals(&self, surrogate: &Field) -> impl Iterator<Item = f64> {
        let own = self.covariates.of_field(surrogate.index);
        let residuals = self.mixture.standardised_residuals(own.unwrap_or(CovariateIndex(0)));
        residuals.zip(self.mixture.responsibilities()).map(move |(residual, responsibility)| {
            own.map_or(0.0, |_| responsibility * residual.clamp(-LARGEST_RESIDUAL, LARGEST_RESIDUAL))
        })
    }

    /// How far a continuous `gold`'s surrogate lies from what the rest of the row predicts.
    pub(crate) fn surrogate_residual(&self, gold: &Field) -> f64 {
        self.layout.surrogate_of(gold).map_or(0.0, |surrogate| self.residuals(surrogate).sum())
    }
}

impl Calibration {
    /// Writes the row's terms, as if the surrogate's encoded cell were `cell`.
    pub(super) fn observe(
        &self,
        evidence: &Evidence,
        cell: f64,
        terms: &mut Vec<f64>,
    ) -> Option<Observation> {
        let Evidence { layout, covariates, row, example, filled, .. } = *evidence;
        let gold = &layout.fields[self.field];
        let pair = gold.surrogate()?;
        let (surrogate, is_seen) = (&layout.fields[pair.field], example.seen(pair.field).is_some());
        let is_validation_row = is_seen && !surrogate.trusted(row).is_nan();
        let truth = Some(f64::from(gold.trusted(row))).filter(|truth| is_validation_row && !truth.is_nan());

        terms.clear();
        terms.extend([1.0, cell]);
        terms.extend_from_slice(filled);
        if let (FieldKind::Number(gold_scale), FieldKind::Number(scale)) = (&gold.kind, &surrogate.kind) {
            terms.extend(evidence.mixture.responsibilities().chain(evidence.residuals(surrogate)));
            self.add_earlier_golds(evidence, terms);
            // The recorded value is used as it stands, even beyond the outlier limits.
            let value = if is_seen { row[surrogate.column].into() } else { scale.restore(cell) };
            let offset = face_value(gold_scale, scale, value);
            return Some(Observation { offset, truth: truth.map(|truth| truth - offset) });
        }
        set_field(terms, covariates, surrogate.index, cell);
        self.add_earlier_golds(evidence, terms);
        Some(Observation { offset: 0.0, truth })
    }

    /// For a label, each of the surrogate's labels as a gold label. Empty for a number.
    pub(super) fn same_labels<'l>(&self, basis: Basis<'l>) -> &'l [Option<usize>] {
        basis.layout.fields[self.field].surrogate().map_or(&[], |pair| &pair.same_label)
    }

    /// Makes a row's terms those of one regression, and returns its outcome there.
    pub(super) fn aim(
        &self,
        basis: Basis,
        regression: usize,
        surrogate: f64,
        truth: f64,
        terms: &mut [f64],
    ) -> f64 {
        if basis.layout.fields[self.field].is_number() {
            return truth;
        }
        terms[SURROGATE_TERM] = f64::from(self.same_labels(basis)[surrogate as usize] == Some(regression));
        f64::from(truth as usize == regression)
    }

    /// The terms of a row of which nothing is known but its surrogate's label.
    pub(super) fn average_terms(&self, basis: Basis, label: usize) -> Vec<f64> {
        let (mut terms, surrogate) =
            (vec![0.0; self.term_count(basis)], basis.layout.fields[self.field].surrogate());
        terms[0] = 1.0;
        if let Some(pair) = surrogate {
            set_field(&mut terms, basis.covariates, pair.field, label as f64);
        }
        terms
    }

    /// The runs of terms that share out the rows among them, each term with the factor that makes it a share.
    pub(super) fn partitions(&self, basis: Basis) -> Vec<Vec<(usize, f64)>> {
        // Each is the field whose run it belongs to, the term, and its factor.
        let indicators = (FIRST_COVARIATE..).zip(basis.covariates.iter()).skip(basis.covariates.continuous());
        let indicators =
            indicators.map(|(term, own)| (Some(own.field), term, own.restore(1.0) - own.restore(0.0)));
        let first_shift = FIRST_COVARIATE + basis.covariates.len();
        let components = if self.same_labels(basis).is_empty() { basis.components } else { 0 };
        let shifts = (first_shift..first_shift + components).map(|term| (None, term, 1.0));
        // Each component has a shift and a residual.
        let first_gold = first_shift + 2 * components;
        let golds = (first_gold..self.term_count(basis)).zip(earlier_golds(basis.layout, self.field));
        let golds = golds.map(|(term, (gold, _))| (Some(gold.index), term, 1.0));
        let all: Vec<_> = indicators.chain(shifts).chain(golds).collect();
        all.chunk_by(|a, b| a.0 == b.0)
            .map(|run| run.iter().map(|&(_, term, factor)| (term, factor)).collect())
            .collect()
    }

    fn add_earlier_golds(&self, evidence: &Evidence, terms: &mut Vec<f64>) {
        let term = |(gold, label): (&Field, Option<usize>)| match f64::from(gold.encode(evidence.row)) {
            cell if cell.is_nan() => 0.0,
            cell => label.map_or(cell, |label| f64::from(cell as usize == label)),
        };
        if self.is_chained {
            terms.extend(earlier_golds(evidence.layout, self.field).map(term));
        }
    }
}
