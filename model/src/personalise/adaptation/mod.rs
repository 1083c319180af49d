//! What a site learns from its own rows about the shared model's errors: for each column a level and slopes,
//! and then boosted trees. Each is shrunk as far as cross-validation says. None of it ever leaves the site.

mod adjustment;
mod boosting;
mod copies;
mod estimation;
mod inputs;
mod linear;
mod loss;
mod samples;
mod scores;
mod tree;
mod tree_grower;

pub(super) use adjustment::Adjustment;
pub(super) use copies::Copies;
pub(super) use inputs::FIELD_TERMS;
pub(super) use samples::{AdaptationSamples, OutOfFoldPrediction};

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::calibration::Evidence;
use crate::data::{ColumnIndex, Field, FieldIndex, Layout, PerField, Rule, Schema};
use crate::impute::{Scratch, SiteLayer, SiteScales};
use crate::longitudinal::Visits;
use crate::math::kernels::dot;
use crate::network::Prediction;
use crate::roles::Purpose;
use crate::rules::RuleSet;
use scores::{predicted_scores, set_probabilities};

/// Everything that one site has learnt on top of the shared model.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Adaptation {
    /// Each field's adjustment, or `None` where the site has too few values to learn from.
    pub(crate) fields: PerField<Option<Adjustment>>,
    /// The adjustments for multiple imputation from a model with refits, which uses other stacking weights.
    /// It is empty for any other model.
    #[serde(default, skip_serializing_if = "PerField::is_empty")]
    pub(crate) fields_for_inference: PerField<Option<Adjustment>>,
    pub(crate) copies: Copies,
    /// This site's cell in each column that only tells the sites apart.
    pub(crate) constants: Vec<(ColumnIndex, f32)>,
    /// The rules that the site's rows keep, though the plan does not state them.
    #[serde(default)]
    pub(crate) rules: Vec<Rule>,
    /// How the rows of one patient resemble each other, if some patient has several.
    #[serde(default)]
    pub(crate) visits: Option<Arc<Visits>>,
    /// The columns under `[not_at_random]` that the site never records.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) unrecorded: Vec<ColumnIndex>,
}

impl SiteLayer for Adaptation {
    fn adjust(
        &self,
        purpose: Purpose,
        evidence: &Evidence,
        targets: &[FieldIndex],
        prediction: &mut Prediction,
        Scratch { terms, tree_inputs: inputs, scores }: &mut Scratch,
    ) {
        for field in targets.iter().map(|&target| &evidence.layout.fields[target]) {
            if let Some(copied) = self.copies.gaussian(field, evidence) {
                prediction.set_gaussian(field, copied);
                continue;
            }
            let Some(adjustment) = &self.adjustments(purpose)[field.index] else { continue };
            scores.clear();
            scores.extend(predicted_scores(field, prediction));
            inputs.clear();
            inputs.extend(evidence.tree_inputs().chain([scores[0] as f32]));
            if field.is_number() {
                terms.clear();
                terms.extend(
                    evidence.field_terms(field, scores[0]).into_iter().chain(evidence.bounded_covariates()),
                );
                scores[0] += dot(&adjustment.linear, terms);
            } else {
                scores.iter_mut().zip(&adjustment.linear).for_each(|(score, shift)| *score += shift);
            }
            adjustment.forest.add_to(scores, inputs);
            match field.is_number() {
                true => prediction.set_gaussian(
                    field,
                    (scores[0], prediction.gaussian(field).1 * adjustment.variance_ratio),
                ),
                false => set_probabilities(scores, prediction.means_mut(field)),
            }
        }
    }

    fn scales(&self, purpose: Purpose, field: FieldIndex) -> Option<SiteScales> {
        let &Adjustment { interval_scale, level_error, keeps_surrogate, .. } =
            self.adjustments(purpose)[field].as_ref()?;
        Some(SiteScales { interval_scale, level_error, keeps_surrogate })
    }

    fn constant(&self, column: ColumnIndex) -> Option<f32> {
        self.constants.iter().find(|&&(constant, _)| constant == column).map(|&(_, cell)| cell)
    }

    fn never_records(&self, column: ColumnIndex) -> bool {
        self.unrecorded.contains(&column)
    }
}

impl Adaptation {
    fn adjustments(&self, purpose: Purpose) -> &PerField<Option<Adjustment>> {
        match purpose {
            Purpose::Inference if !self.fields_for_inference.is_empty() => &self.fields_for_inference,
            Purpose::Inference | Purpose::Prediction => &self.fields,
        }
    }

    /// Whether it can be applied to a model with this schema and layout, and so many covariates.
    pub(crate) fn fits(&self, schema: &Schema, layout: &Layout, covariates: usize) -> bool {
        let fits = |(field, adjustment): (&Field, &Option<Adjustment>)| {
            adjustment.as_ref().is_none_or(|adjustment| adjustment.fits(field, layout, covariates))
        };
        let all_fit = |adjustments: &PerField<_>| {
            adjustments.len() == layout.fields.len() && layout.fields.iter().zip(adjustments).all(fits)
        };
        let is_a_cell = |&(column, cell): &(ColumnIndex, f32)| {
            let Some(column) = schema.columns.get(column) else { return false };
            column.labels().is_none_or(|categories| (cell as usize) < categories.len())
        };
        all_fit(&self.fields)
            && (self.fields_for_inference.is_empty() || all_fit(&self.fields_for_inference))
            && self.copies.fits(layout)
            && self.constants.iter().all(is_a_cell)
            && self.visits.iter().all(|visits| visits.fits(layout, schema.columns.len()))
            && RuleSet::new(schema, &self.rules, |_| true).is_ok()
    }
}
