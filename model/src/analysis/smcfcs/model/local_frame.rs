//! The coordinates in which a direct equation's sums are taken.
//!
//! A number's unknowns are the natural parameters of a normal distribution, which become huge and collinear where a surrogate is good.
//! In local coordinates a value is its standardised residual from a reference fit, and all sums are about as large as the number of rows.
//! The sites' priors are stated in them too, so they must stay as they are once a chain has drawn its perturbation.

use nalgebra::{DMatrix, DVector};

use crate::math::kernels::dot;

pub(crate) struct LocalFrame {
    /// The unknowns of the reference fit. It is empty for a category, whose coordinates are the plain ones.
    pub(crate) reference: Vec<f64>,
    /// The reference fit's residual variance.
    pub(crate) variance: f64,
}

impl LocalFrame {
    /// The function that takes a standardised value to local coordinates, in a row with these `predictors`.
    pub(crate) fn residual(&self, predictors: &[f64]) -> impl Fn(f64) -> f64 + use<> {
        let (mean, deviation) =
            (self.variance * dot(predictors, &self.reference[..predictors.len()]), self.variance.sqrt());
        move |value| (value - mean) / deviation
    }

    /// The matrix that takes a step in local coordinates to one in so many `unknowns`.
    pub(crate) fn to_unknowns(&self, unknowns: usize) -> DMatrix<f64> {
        let mut matrix = DMatrix::identity(unknowns, unknowns) / self.variance.sqrt();
        if let Some(last) = self.reference.len().checked_sub(1) {
            matrix.set_column(last, &DVector::from_column_slice(&self.reference));
            matrix[(last, last)] = self.variance.recip();
        }
        matrix
    }
}
