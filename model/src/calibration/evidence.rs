//! What a calibration knows of the model and of one row, from which its terms are made.

use crate::data::{CovariateIndex, Example, Field, FieldKind, Layout, Row, Scale};
use crate::mixture::{Covariates, MixturePredictor};

/// A surrogate is in its gold's units if their means lie within so many standard deviations,
/// and the ratio of their spreads in this range.
const SAME_CENTRE: f64 = 2.0;
const SAME_SPREAD: std::ops::Range<f64> = 0.4..2.5;
/// A surrogate's standardised residual is clamped to this, so that its correction is not extrapolated.
const LARGEST_RESIDUAL: f64 = 6.0;

/// The parts of a model that decide which terms a calibration has.
#[derive(Clone, Copy)]
pub(crate) struct CalibrationBasis<'a> {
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
    /// The covariates, with their missing values imputed.
    pub(crate) filled: &'a [f64],
}

/// Whether a surrogate seems to be measured in the units of its gold column.
pub(crate) fn are_in_same_units(gold: &Scale, surrogate: &Scale) -> bool {
    (gold.centre - surrogate.centre).abs() < SAME_CENTRE * surrogate.spread
        && SAME_SPREAD.contains(&(gold.spread / surrogate.spread))
}

/// The standardised gold value that a surrogate value stands for before any correction.
pub(super) fn face_value(gold: &Scale, surrogate: &Scale, value: f64) -> f64 {
    if are_in_same_units(gold, surrogate) { gold.standardise(value) } else { surrogate.standardise(value) }
}

impl Evidence<'_> {
    pub(super) fn basis(&self) -> CalibrationBasis<'_> {
        CalibrationBasis {
            layout: self.layout,
            covariates: self.covariates,
            components: self.mixture.responsibilities().count(),
        }
    }

    /// The standardised value that a continuous `gold` has by its surrogate alone, if that is visible.
    pub(crate) fn face_value(&self, gold: &Field) -> Option<f64> {
        let surrogate = self
            .layout
            .surrogate_of(gold)
            .filter(|surrogate| self.example.seen(surrogate.index).is_some())?;
        let (FieldKind::Continuous(gold_scale), FieldKind::Continuous(surrogate_scale)) =
            (&gold.kind, &surrogate.kind)
        else {
            return None;
        };
        Some(face_value(gold_scale, surrogate_scale, self.row[surrogate.column].into()))
    }

    /// The surrogate's standardised residual within each component, times the component's responsibility.
    pub(super) fn residuals(&self, surrogate: &Field) -> impl Iterator<Item = f64> {
        let covariate = self.covariates.of_field(surrogate.index);
        let residuals = self.mixture.standardised_residuals(covariate.unwrap_or(CovariateIndex(0)));
        residuals.zip(self.mixture.responsibilities()).map(move |(residual, responsibility)| {
            covariate.map_or(0.0, |_| responsibility * residual.clamp(-LARGEST_RESIDUAL, LARGEST_RESIDUAL))
        })
    }

    /// How far a continuous `gold`'s surrogate lies from what the rest of the row predicts.
    pub(crate) fn surrogate_residual(&self, gold: &Field) -> f64 {
        self.layout.surrogate_of(gold).map_or(0.0, |surrogate| self.residuals(surrogate).sum())
    }
}
