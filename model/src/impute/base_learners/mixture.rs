//! The Gaussian mixture as a base learner. It predicts the missing values among its covariates.

use super::interface::BaseLearner;
use super::stack::Stack;
use crate::calibration::Evidence;
use crate::data::{Field, FieldKind};
use crate::impute::case::Case;
use crate::math::normalise;
use crate::math::random::Random;
use crate::roles::{BaseLearnerKind, Parameters, Purpose, StackingWeights};

const KIND: BaseLearnerKind = BaseLearnerKind::Mixture;

pub(super) struct MixtureLearner<'m> {
    parameters: &'m Parameters,
}

impl<'m> MixtureLearner<'m> {
    pub(super) fn new(parameters: &'m Parameters) -> Self {
        Self { parameters }
    }
}

impl BaseLearner for MixtureLearner<'_> {
    fn predict(
        &mut self,
        _: &Case,
        &Evidence { layout, example, mixture, .. }: &Evidence,
        stack: &mut Stack,
    ) {
        let Parameters { schema, covariates, stacking, purpose, .. } = self.parameters;
        // The network sees too little of a rare category, and would halve its effects. So for inference, the mixture alone
        // predicts such a category, and all of a row that holds one.
        let rare =
            || covariates.iter().filter(|covariate| *purpose == Purpose::Inference && covariate.is_rare());
        let holds_a_rare_category = rare()
            .any(|covariate| example.seen(covariate.field).map(|cell| cell as usize) == covariate.category());
        for missing in mixture.missing_fields() {
            let (field, prediction) = (&layout.fields[missing.field], &mut stack.base[KIND]);
            match field.kind {
                FieldKind::Continuous(_) => prediction.set_gaussian(field, mixture.gaussian(&missing)),
                FieldKind::Categorical => {
                    let shares = schema.columns[field.column].shares();
                    mixture.category_probabilities(&missing, shares, prediction.means_mut(field));
                }
            }
            let weights = match holds_a_rare_category {
                true => StackingWeights::giving_network(0.0),
                false => stacking.weights[field.index],
            };
            stack.add(KIND, field, weights);
            let rare_here = rare().filter(|covariate| covariate.field == field.index);
            for category in rare_here.filter_map(|covariate| covariate.category()) {
                stack.stacked.means_mut(field)[category] = stack.base[KIND].means(field)[category];
                normalise(stack.stacked.means_mut(field));
            }
        }
    }

    /// A number scatters about its stacked mean as it does in the mixture.
    fn draw(
        &self,
        evidence: &Evidence,
        _: &Stack,
        field: &Field,
        (mean, variance): (f64, f64),
        random: &mut Random,
    ) -> Option<f64> {
        Some(mean + variance.sqrt() * evidence.mixture.draw_deviation(field.index, random)?)
    }
}
