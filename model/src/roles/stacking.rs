//! How the base learners' predictions are combined: by stacking (Wolpert, 1992), with a vector of weights for each field.

use std::ops::{Index, IndexMut};

use serde::{Deserialize, Serialize};

use crate::data::{Layout, PerField};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum BaseLearnerKind {
    /// Predicts every field.
    Network,
    /// Predicts the missing values among its covariates.
    Mixture,
    /// Predicts a gold field from its surrogate.
    Calibration,
}

impl BaseLearnerKind {
    /// The order in which the learners predict a row and are refitted. Each may use what those before it found.
    pub(crate) const ALL: [Self; 3] = [Self::Network, Self::Mixture, Self::Calibration];
}

/// One value for each base learner.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct PerBaseLearner<T>([T; BaseLearnerKind::ALL.len()]);

impl<T> PerBaseLearner<T> {
    pub(crate) fn from_fn(value_for: impl FnMut(BaseLearnerKind) -> T) -> Self {
        Self(BaseLearnerKind::ALL.map(value_for))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut()
    }
}

impl<T> Index<BaseLearnerKind> for PerBaseLearner<T> {
    type Output = T;

    fn index(&self, learner: BaseLearnerKind) -> &T {
        &self.0[learner as usize]
    }
}

impl<T> IndexMut<BaseLearnerKind> for PerBaseLearner<T> {
    fn index_mut(&mut self, learner: BaseLearnerKind) -> &mut T {
        &mut self.0[learner as usize]
    }
}

/// Each base learner's weight in one field. Only the learners that predict the field count, and their weights add up to one.
///
/// No field has more than one learner beside the network, so the stored formats hold the network's weight alone.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(from = "f64", into = "f64")]
pub(crate) struct StackingWeights(PerBaseLearner<f64>);

impl StackingWeights {
    /// Gives the network this `weight`, and the field's other learner the rest.
    pub(crate) fn giving_network(weight: f64) -> Self {
        Self(PerBaseLearner::from_fn(|learner| match learner {
            BaseLearnerKind::Network => weight,
            BaseLearnerKind::Mixture | BaseLearnerKind::Calibration => 1.0 - weight,
        }))
    }

    pub(crate) fn network(self) -> f64 {
        self[BaseLearnerKind::Network]
    }
}

impl Index<BaseLearnerKind> for StackingWeights {
    type Output = f64;

    fn index(&self, learner: BaseLearnerKind) -> &f64 {
        &self.0[learner]
    }
}

impl From<f64> for StackingWeights {
    fn from(network_weight: f64) -> Self {
        Self::giving_network(network_weight)
    }
}

impl From<StackingWeights> for f64 {
    fn from(weights: StackingWeights) -> Self {
        weights.network()
    }
}

/// What held-out rows say about combining the base learners, and about the spread of the result.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Stacking {
    pub(crate) weights: PerField<StackingWeights>,
    /// For each continuous field, the factor on the predicted standard deviation that makes intervals cover as they claim.
    pub(crate) interval_scales: PerField<f64>,
    /// For each continuous field, the share of draws that come from the network's bins. It is empty until that is measured.
    pub(crate) bin_shares: PerField<f64>,
}

impl Stacking {
    /// Gives the network the same weight in every field, and leaves the intervals as they are predicted.
    pub(crate) fn uniform(layout: &Layout, network_weight: f64) -> Self {
        Self {
            weights: vec![StackingWeights::giving_network(network_weight); layout.fields.len()].into(),
            interval_scales: vec![1.0; layout.continuous].into(),
            bin_shares: PerField::new(),
        }
    }

    pub(crate) fn give_network_everywhere(&mut self, weight: f64) {
        self.weights.raw.fill(StackingWeights::giving_network(weight));
    }

    pub(super) fn fits(&self, layout: &Layout) -> bool {
        self.weights.len() == layout.fields.len()
            && self.interval_scales.len() == layout.continuous
            && self.weights.iter().flat_map(|weights| weights.0.iter()).all(|weight| weight.is_finite())
            && self.interval_scales.iter().all(|scale| scale.is_finite())
            && self.bin_shares.iter().all(|share| (0.0..=1.0).contains(share))
    }
}
