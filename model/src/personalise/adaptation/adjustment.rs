//! What a site adds to the shared model's prediction of one field.

use serde::{Deserialize, Serialize};

use super::inputs::{FIELD_TERMS, input_count};
use super::scores::score_count;
use super::tree::Forest;
use crate::data::{Field, Layout};

/// A site's correction of one field's prediction: a linear part plus boosted trees.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Adjustment {
    /// For a number, the coefficients of the [`FIELD_TERMS`] and then of the covariates. For a categorical
    /// field, a shift of each score.
    pub(super) linear: Vec<f64>,
    pub(super) forest: Forest,
    /// The standard error of a number's level.
    pub(crate) level_error: f64,
    /// The ratio of a number's residual variance at this site to the one that the shared model predicts.
    pub(crate) variance_ratio: f64,
    /// The factor that calibrates the width of intervals. It replaces the shared model's factor.
    pub(crate) interval_scale: f64,
    /// Whether this is a gold field whose surrogate no correction beat at this site.
    pub(crate) keeps_surrogate: bool,
}

impl Adjustment {
    /// An adjustment that only moves a number by `level`, in a model with so many `covariates`.
    pub(crate) fn of_level(level: f64, covariates: usize, interval_scale: f64) -> Self {
        let mut linear = vec![0.0; FIELD_TERMS + covariates];
        linear[0] = level;
        Self {
            linear,
            forest: Forest::default(),
            level_error: 0.0,
            variance_ratio: 1.0,
            interval_scale,
            keeps_surrogate: false,
        }
    }

    /// Whether it can be applied to `field`, in a model with this layout and so many covariates.
    pub(super) fn fits(&self, field: &Field, layout: &Layout, covariates: usize) -> bool {
        let scores = score_count(field);
        let terms = if field.is_number() { FIELD_TERMS + covariates } else { scores };
        let factors = [self.variance_ratio, self.interval_scale, 1.0 + self.level_error];
        self.linear.len() == terms
            && self.forest.fits(input_count(layout) + 1, scores)
            && factors.iter().all(|&factor| factor > 0.0 && factor.is_finite())
    }
}
