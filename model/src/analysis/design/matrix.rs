//! One site's rows as the numbers of a regression.

use nalgebra::DMatrix;

use crate::data::Patients;
use crate::math::glm::Family;

/// What a row brings to the likelihood, besides its terms.
#[derive(Clone, Copy)]
pub(crate) struct Observation {
    /// The scaled outcome; for a Cox regression, 1 for an event and otherwise 0.
    pub(crate) outcome: f64,
    /// A Cox regression's time, or a Poisson regression's exposure.
    pub(crate) time: f64,
    pub(crate) weight: f64,
}

/// Whose intercept a regression has. A site works its own out locally, and sends the derivatives of the profile
/// likelihood.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Intercept {
    Shared,
    PerSite,
    /// One for each site, with a weak pull to the shared one that keeps it finite.
    Shrunk,
}

/// A site's design matrix for one regression, with the outcomes and weights of its rows.
pub(crate) struct Design {
    pub(crate) family: Family,
    /// The rows' numbers in the site's table.
    pub(crate) rows: Vec<usize>,
    pub(crate) patients: Patients,
    /// The design matrix as `[terms, rows]`, the intercept first.
    pub(crate) terms: DMatrix<f64>,
    pub(crate) observations: Vec<Observation>,
}

/// The sum of each column's outer product, times its weight.
pub(crate) fn weighted_products(columns: &DMatrix<f64>, weights: &[f64]) -> DMatrix<f64> {
    let mut weighted = columns.transpose();
    for mut term in weighted.column_iter_mut() {
        term.as_mut_slice().iter_mut().zip(weights).for_each(|(cell, weight)| *cell *= weight);
    }
    columns * weighted
}

impl Design {
    /// The number of rows with an event, or with a count above zero.
    pub(crate) fn events(&self) -> usize {
        self.observations
            .iter()
            .filter(|observation| observation.outcome > 0.0 && observation.weight > 0.0)
            .count()
    }

    /// Whether the rows say anything of the slopes, once the site has an intercept of its own.
    pub(crate) fn has_contrast(&self) -> bool {
        match self.family {
            Family::Linear => !self.rows.is_empty(),
            Family::Logistic => (1..self.rows.len()).contains(&self.events()),
            Family::Poisson | Family::Cox => self.events() > 0,
        }
    }
}
