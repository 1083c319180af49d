//! What a site adds to the shared model's prediction of one field.

use serde::{Deserialize, Serialize};

use super::boosted_trees::BoostedTrees;
use super::forest::Forest;
use super::inputs::{FIELD_TERMS, forest_input_count, input_count};
use super::scores::{mend_probabilities, outputs_mut, predicted_scores, score_count, set_probabilities};
use super::twin_effect::TwinEffect;
use super::twins::{Candidate, Twins};
use crate::calibration::Evidence;
use crate::data::{Field, FieldIndex, Layout};
use crate::impute::Scratch;
use crate::math::kernels::dot;
use crate::network::Prediction;

/// A site's correction of one field's prediction: a linear part, then a forest, then the row's twins.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Adjustment {
    /// For a number, the coefficients of the [`FIELD_TERMS`] and then of the covariates. For a categorical
    /// field, a shift of each score.
    pub(super) linear: Vec<f64>,
    #[serde(rename = "forest")]
    pub(super) boosted_trees: BoostedTrees,
    #[serde(default, rename = "random_forest")]
    pub(super) forest: Option<Forest>,
    /// How far a twin's cell is followed.
    #[serde(default)]
    pub(super) twin_weight: Option<f64>,
    /// The fields that are nearly always missing along with this one, so that the slopes and the forest have not learnt what they say. A
    /// row that shows one, as a draw does, gets the `level` alone.
    #[serde(default)]
    pub(super) blind_to: Vec<FieldIndex>,
    /// How far a number is moved on average.
    #[serde(default)]
    pub(super) level: f64,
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
            boosted_trees: BoostedTrees::default(),
            forest: None,
            twin_weight: None,
            blind_to: Vec::new(),
            level,
            level_error: 0.0,
            variance_ratio: 1.0,
            interval_scale,
            keeps_surrogate: false,
        }
    }

    fn suits(&self, evidence: &Evidence) -> bool {
        self.blind_to.iter().all(|&field| evidence.example.seen(field).is_none())
    }

    /// Applies the parts that add to the scores of the `field`'s `prediction`.
    pub(super) fn apply_to_scores(
        &self,
        field: &Field,
        evidence: &Evidence,
        prediction: &mut Prediction,
        Scratch { terms, tree_inputs, scores, .. }: &mut Scratch,
    ) {
        scores.clear();
        scores.extend(predicted_scores(field, prediction));
        if !self.boosted_trees.is_empty() {
            tree_inputs.clear();
            tree_inputs.extend(evidence.visible_cells().chain([scores[0] as f32]));
        }
        if field.is_number() && !self.suits(evidence) {
            scores[0] += self.level;
        } else if field.is_number() {
            terms.clear();
            terms.extend(
                evidence.field_terms(field, scores[0]).into_iter().chain(evidence.bounded_covariates()),
            );
            scores[0] += dot(&self.linear, terms);
        } else {
            scores.iter_mut().zip(&self.linear).for_each(|(score, shift)| *score += shift);
        }
        self.boosted_trees.add_to(scores, tree_inputs);
        match field.is_number() {
            true => prediction
                .set_gaussian(field, (scores[0], prediction.gaussian(field).1 * self.variance_ratio)),
            false => set_probabilities(scores, prediction.means_mut(field)),
        }
    }

    /// The forest, if it suits this row.
    pub(super) fn forest_for(&self, evidence: &Evidence) -> Option<&Forest> {
        self.forest.as_ref().filter(|_| self.suits(evidence))
    }

    /// Mixes the forest into the `field`'s `prediction`, and then the row's candidates among the `twins`.
    pub(super) fn apply_to_outputs(
        &self,
        field: &Field,
        (evidence, forest_inputs): (&Evidence, &[f32]),
        twins: Option<(&Twins, &[Candidate])>,
        prediction: &mut Prediction,
    ) {
        if let Some(forest) = self.forest_for(evidence) {
            forest.apply(outputs_mut(prediction.means_mut(field)), forest_inputs);
            mend_probabilities(prediction.means_mut(field));
        }
        if let Some(((twins, candidates), weight)) = twins.zip(self.twin_weight) {
            let effect = TwinEffect::new(twins, candidates, field, weight);
            if field.is_number() {
                let gaussian = prediction.gaussian(field);
                prediction.set_gaussian(field, (gaussian.0, effect.variance(gaussian)));
            }
            effect.apply(field, outputs_mut(prediction.means_mut(field)));
            mend_probabilities(prediction.means_mut(field));
        }
    }

    /// Whether it can be applied to `field`, in a model with this layout and so many covariates.
    pub(super) fn fits(&self, field: &Field, layout: &Layout, covariates: usize) -> bool {
        let scores = score_count(field);
        let terms = if field.is_number() { FIELD_TERMS + covariates } else { scores };
        let factors = [self.variance_ratio, self.interval_scale, 1.0 + self.level_error];
        self.linear.len() == terms
            && self.boosted_trees.fits(input_count(layout) + 1, scores)
            && self.forest.iter().all(|forest| forest.fits(forest_input_count(layout), scores))
            && self.level.is_finite()
            && self.blind_to.iter().all(|&other| layout.fields.get(other).is_some())
            && self.twin_weight.is_none_or(|weight| (0.0..=1.0).contains(&weight))
            && factors.iter().all(|&factor| factor > 0.0 && factor.is_finite())
    }
}
