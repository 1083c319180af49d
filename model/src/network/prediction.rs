//! What the network, or any other learner, expects of a row.

use crate::data::{Field, Layout, PerField, Schema};

/// The distribution of each of a row's cells.
#[derive(Default)]
pub(crate) struct Prediction {
    /// A standardised mean for each number and a probability for each category, laid out as the network's
    /// output.
    pub(super) means: Vec<f64>,
    /// The variance of each numeric field.
    pub(super) variances: PerField<f64>,
    /// The probability of each bin. Only the network's prediction has them.
    pub(super) bins: Vec<f32>,
}

impl Prediction {
    /// A standard normal for each number, and a probability of zero for each category.
    pub(crate) fn blank(layout: &Layout) -> Self {
        Self {
            means: vec![0.0; layout.outputs],
            variances: vec![1.0; layout.continuous].into(),
            bins: Vec::new(),
        }
    }

    /// A standard normal for each number, and its share of the rows for each category.
    pub(crate) fn marginal(schema: &Schema, layout: &Layout) -> Self {
        let mut prediction = Self::blank(layout);
        layout.categorical_fields().iter().for_each(|field| {
            prediction.means_mut(field).copy_from_slice(schema.columns[field.column].shares())
        });
        prediction
    }

    /// Copies all but the bins.
    pub(crate) fn copy_from(&mut self, other: &Self) {
        self.means.clone_from(&other.means);
        self.variances.raw.clone_from(&other.variances.raw);
    }

    /// A number's mean, or each category's probability.
    pub(crate) fn means(&self, field: &Field) -> &[f64] {
        &self.means[field.output.range()]
    }

    pub(crate) fn means_mut(&mut self, field: &Field) -> &mut [f64] {
        &mut self.means[field.output.range()]
    }

    pub(crate) fn bins(&self, field: &Field) -> &[f32] {
        &self.bins[field.bins.range()]
    }

    /// A number's mean and variance.
    pub(crate) fn gaussian(&self, field: &Field) -> (f64, f64) {
        (self.means(field)[0], self.variances[field.index])
    }

    pub(crate) fn set_gaussian(&mut self, field: &Field, gaussian: (f64, f64)) {
        (self.means_mut(field)[0], self.variances[field.index]) = gaussian;
    }
}
