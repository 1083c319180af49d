//! The base learners' predictions for one row, and their weighted mean.

use crate::data::{Field, FieldKind, PerField};
use crate::impute::binned::BinProbabilities;
use crate::math::normalise;
use crate::network::Prediction;
use crate::roles::{BaseLearnerKind, PerBaseLearner, Prepared, StackingWeights};

/// Where the stacked variance is so many times smaller than the network's, the bins are too coarse to use.
const MOST_NARROWING: f64 = 50.0;

pub(in crate::impute) struct Stack {
    /// A learner's prediction holds only in the fields that it [has predicted](Self::predicted_by).
    pub(super) base: PerBaseLearner<Prediction>,
    predicted_by: PerField<PerBaseLearner<bool>>,
    pub(in crate::impute) stacked: Prediction,
    /// The network's prediction, had it been shown the row's gold values.
    pub(super) network_with_gold: Prediction,
    /// The branch that the network takes at each depth.
    pub(in crate::impute) path: Vec<usize>,
}

fn network_only() -> PerBaseLearner<bool> {
    PerBaseLearner::from_fn(|learner| learner == BaseLearnerKind::Network)
}

impl Stack {
    pub(in crate::impute) fn new(model: &Prepared) -> Self {
        let layout = model.layout();
        let mut base = PerBaseLearner::from_fn(|_| Prediction::blank(layout));
        // A private study's model predicts a field that no other learner has from its column alone.
        if !model.has_network() {
            base[BaseLearnerKind::Network] = Prediction::marginal(&model.parameters.schema, layout);
        }
        Self {
            base,
            predicted_by: vec![network_only(); layout.fields.len()].into(),
            stacked: Prediction::blank(layout),
            network_with_gold: Prediction::blank(layout),
            path: Vec::new(),
        }
    }

    /// Begins a row, with the network's prediction in every field.
    pub(super) fn start_from_network(&mut self) {
        self.predicted_by.raw.fill(network_only());
        self.stacked.copy_from(&self.base[BaseLearnerKind::Network]);
    }

    /// Notes that `learner` has predicted `field`, and stacks all of the field's predictions with these `weights`.
    pub(super) fn add(&mut self, learner: BaseLearnerKind, field: &Field, weights: StackingWeights) {
        self.predicted_by[field.index][learner] = true;
        let (base, predicted_by) = (&self.base, self.predicted_by[field.index]);
        let weighted_mean = |value: &dyn Fn(&Prediction) -> f64| {
            let learners = BaseLearnerKind::ALL.into_iter().filter(|&learner| predicted_by[learner]);
            learners.map(|learner| weights[learner] * value(&base[learner])).sum::<f64>()
        };
        for (output, mean) in self.stacked.means_mut(field).iter_mut().enumerate() {
            *mean = weighted_mean(&|prediction| prediction.means(field)[output]);
        }
        if field.is_number() {
            let variance = weighted_mean(&|prediction| prediction.gaussian(field).1);
            self.stacked.set_gaussian(field, (self.stacked.gaussian(field).0, variance));
        }
    }

    /// One learner's prediction. Where it has not predicted `field`, it leaves that to the network.
    pub(in crate::impute) fn of(&self, learner: BaseLearnerKind, field: &Field) -> &Prediction {
        &self.base[if self.predicted_by[field.index][learner] { learner } else { BaseLearnerKind::Network }]
    }

    /// The prediction of the last learner that has `field`, which is the one most specific to it.
    pub(in crate::impute) fn of_last_learner(&self, field: &Field) -> &Prediction {
        let last = BaseLearnerKind::ALL.into_iter().rfind(|&learner| self.predicted_by[field.index][learner]);
        &self.base[last.unwrap_or(BaseLearnerKind::Network)]
    }

    /// Only the network takes gold as an input, so the stacked prediction moves as far as gold moves the network's.
    pub(in crate::impute) fn heed_gold(&mut self, field: &Field) {
        let (without_gold, with_gold) = (&self.base[BaseLearnerKind::Network], &self.network_with_gold);
        if field.is_number() {
            let [stacked, without, with] =
                [&self.stacked, without_gold, with_gold].map(|prediction| prediction.gaussian(field));
            let moved = (stacked.0 + with.0 - without.0, stacked.1 * (with.1 / without.1).min(1.0));
            return self.stacked.set_gaussian(field, moved);
        }
        let both = with_gold.means(field).iter().zip(without_gold.means(field));
        for (probability, (with, without)) in self.stacked.means_mut(field).iter_mut().zip(both) {
            *probability *= with / without.max(1e-9);
        }
        normalise(self.stacked.means_mut(field));
    }

    /// A number's distribution over the network's bins, moved to the mean and variance of `prediction`. There is none if the
    /// field has no bins, or is known more closely than they could tell.
    pub(in crate::impute) fn binned<'f>(
        &self,
        field: &'f Field,
        prediction: &Prediction,
    ) -> Option<BinProbabilities<'f>> {
        let FieldKind::Continuous(scale) = &field.kind else { return None };
        let (network, (mean, variance)) = (&self.base[BaseLearnerKind::Network], prediction.gaussian(field));
        let narrowing = network.gaussian(field).1 / variance;
        (field.bins.len() > 0 && narrowing < MOST_NARROWING)
            .then(|| BinProbabilities::new(&scale.shape, network.bins(field), mean, narrowing))
    }
}
