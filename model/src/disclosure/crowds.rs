//! What a headcount has found of one regression.

use serde::{Deserialize, Serialize};

use super::DisclosureRule;

/// The norm of this order, which is a sum, bounds the largest of the sites' shares closely.
pub(super) const NORM: i32 = 8;

/// Why a patient's influence was bounded.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Bound {
    Covariates,
    /// The number of rows, the exposure or the sampling weight.
    Size,
    Outcome,
}

impl Bound {
    pub(super) const ALL: [Self; 3] = [Self::Covariates, Self::Size, Self::Outcome];
}

/// How large the patients' squares of one quantity are.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Scale {
    /// Their mean, in which each is weighted by itself. That ignores the patients who have none of it.
    pub(super) typical: f64,
    pub(super) total: f64,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Crowds {
    /// Each group's count, and once the sites' shares are known its crowd.
    pub(super) sizes: Vec<f64>,
    /// The pooled scale of each quantity that has a bound. It is empty at first, and stays so without masks.
    pub(super) scales: Vec<Scale>,
    /// While the sites check their leverage, the matrix that turns the predictors into orthonormal ones, column by column.
    pub(super) whitening: Vec<f64>,
    /// The columns that are withheld. The number after the last predictor's stands for the outcome.
    pub(crate) withheld: Vec<usize>,
    /// The reasons for which some patient's influence is bounded.
    pub(crate) bounds: Vec<Bound>,
}

impl Crowds {
    pub(super) const NONE: &Self = &Self {
        sizes: Vec::new(),
        scales: Vec::new(),
        whitening: Vec::new(),
        withheld: Vec::new(),
        bounds: Vec::new(),
    };

    /// Turns the groups' counts into their crowds, given the totals of the `powers` of the sites' shares.
    pub(super) fn take_largest_shares(&mut self, powers: &[f64]) {
        for (size, powers) in self.sizes.iter_mut().zip(powers) {
            *size *= 1.0 - powers.max(0.0).powf(f64::from(NORM).recip()).min(1.0);
        }
    }

    /// A group's crowd. Without masks, a site's share can be seen, and other sites' patients do not help.
    fn crowd(&self, group: usize, rule: DisclosureRule) -> f64 {
        self.sizes.get(group).filter(|_| rule.is_masked()).map_or(0.0, |size| size.max(0.0))
    }

    /// Whether a group's crowd may be under `min_count`. It is a whole number, and no smaller than it was said to be.
    pub(super) fn is_thin(&self, group: usize, rule: DisclosureRule) -> bool {
        const ROUNDING: f64 = 1e-3;
        (self.crowd(group, rule) - ROUNDING).ceil() < rule.min_count() as f64
    }

    /// The part of a group's noise that falls to a site with so many of its `patients`.
    pub(super) fn noise_share(&self, group: usize, patients: f64, rule: DisclosureRule) -> f64 {
        (patients / self.crowd(group, rule)).min(1.0)
    }
}
