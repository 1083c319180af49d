//! The network as a base learner.

use rand::RngExt;

use super::interface::BaseLearner;
use super::stack::Stack;
use crate::calibration::Evidence;
use crate::data::Field;
use crate::impute::case::Case;
use crate::impute::ensemble::Ensemble;
use crate::math::random::Random;
use crate::network::NetworkPredictor;
use crate::roles::BaseLearnerKind;

pub(super) struct NetworkLearner<'m> {
    ensemble: &'m Ensemble<'m>,
    /// There are none if the model has no network, or nothing would read its prediction.
    predictors: Option<Predictors<'m>>,
    /// The place of the next case in the block that was last run.
    next_in_block: Option<usize>,
}

struct Predictors<'m> {
    without_gold: NetworkPredictor<'m>,
    with_gold: NetworkPredictor<'m>,
}

impl<'m> NetworkLearner<'m> {
    pub(super) fn new(ensemble: &'m Ensemble<'m>) -> Self {
        let model = &ensemble.prepared;
        let predictor = || {
            NetworkPredictor::new(
                &model.network,
                model.weights,
                model.parameters.hyperparameters.draws_per_imputation(),
            )
        };
        let predictors = ensemble.latent_seed.filter(|_| model.has_network()).map(|seed| {
            let (mut without_gold, mut with_gold) = (predictor(), predictor());
            (without_gold.seed, with_gold.shows_gold) = (seed, true);
            Predictors { without_gold, with_gold }
        });
        Self { ensemble, predictors, next_in_block: None }
    }
}

impl BaseLearner for NetworkLearner<'_> {
    fn block_len(&self) -> Option<usize> {
        self.predictors.as_ref().map(|predictors| predictors.without_gold.block)
    }

    fn begin_block(&mut self, cases: &[Case]) {
        let Some(Predictors { without_gold, with_gold }) = &mut self.predictors else { return };
        without_gold.run(cases.iter().map(|case| &case.example));
        if cases.iter().any(|case| self.ensemble.heeds_gold(case)) {
            with_gold.run(cases.iter().map(|case| &case.example));
        }
        self.next_in_block = Some(0);
    }

    fn predict(&mut self, case: &Case, _: &Evidence, stack: &mut Stack) {
        if let (Some(predictors), Some(place)) = (&mut self.predictors, &mut self.next_in_block) {
            if self.ensemble.heeds_gold(case) {
                predictors.with_gold.read(*place, &mut stack.network_with_gold, &mut stack.path);
            }
            predictors.without_gold.read(*place, &mut stack.base[BaseLearnerKind::Network], &mut stack.path);
            *place += 1;
        }
        stack.start_from_network();
    }

    /// A number comes from the network's bins as often as held-out rows bear out.
    fn draw(
        &self,
        _: &Evidence,
        stack: &Stack,
        field: &Field,
        _: (f64, f64),
        random: &mut Random,
    ) -> Option<f64> {
        let bin_shares = &self.ensemble.parameters().stacking.bin_shares;
        if !random.random_bool(bin_shares.get(field.index).copied().unwrap_or(0.0)) {
            return None;
        }
        Some(stack.binned(field, &stack.stacked)?.draw(random))
    }
}
