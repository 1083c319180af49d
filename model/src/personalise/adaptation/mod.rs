//! What a site learns from its own rows about the shared model's errors: for each column a level and slopes, then a forest, and then
//! how far to follow a row's twins. Each is shrunk as far as cross-validation says. None of it ever leaves the site.

mod adjustment;
mod bagging;
mod boosted_trees;
mod copies;
mod estimation;
mod forest;
mod inputs;
mod linear;
mod loss;
mod outcomes;
mod ranks;
mod samples;
mod scores;
mod tree_grower;
mod twin_effect;
mod twins;

pub(super) use adjustment::Adjustment;
pub(super) use copies::Copies;
pub(super) use inputs::FIELD_TERMS;
pub(super) use samples::{AdaptationSamples, OutOfFoldPrediction, SampledRow};
pub(super) use twins::Twins;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::calibration::Evidence;
use crate::data::{ColumnIndex, Field, FieldIndex, Layout, PerField, Rule, Schema};
use crate::impute::{Scratch, SiteLayer, SiteScales};
use crate::longitudinal::Visits;
use crate::math::random::Random;
use crate::network::Prediction;
use crate::roles::Purpose;
use crate::rules::RuleSet;
use twin_effect::TwinEffect;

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
    #[serde(default)]
    pub(crate) twins: Option<Twins>,
    /// The fields that most of the site's rows lack.
    #[serde(default)]
    pub(crate) seldom_recorded: Vec<FieldIndex>,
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
        scratch: &mut Scratch,
    ) {
        let adjustments = self.adjustments(purpose);
        let mut of_targets = targets.iter().filter_map(|&target| adjustments[target].as_ref());
        scratch.forest_inputs.clear();
        if of_targets.clone().any(|adjustment| adjustment.forest.is_some()) {
            evidence.write_forest_inputs(prediction, &mut scratch.forest_inputs);
        }
        let twins =
            self.twins.as_ref().filter(|_| of_targets.any(|adjustment| adjustment.twin_weight.is_some()));
        let candidates = twins.map(|twins| twins.candidates(&Vec::from_iter(evidence.visible_cells()), None));
        for field in targets.iter().map(|&target| &evidence.layout.fields[target]) {
            if let Some(copied) = self.copies.gaussian(field, evidence) {
                prediction.set_gaussian(field, copied);
                continue;
            }
            let Some(adjustment) = &adjustments[field.index] else { continue };
            adjustment.apply_to_scores(field, evidence, prediction, scratch);
            if !scratch.offers_donors(field) {
                let twins = twins.zip(candidates.as_deref());
                adjustment.apply_to_outputs(field, (evidence, &scratch.forest_inputs), twins, prediction);
            }
        }
    }

    fn draw_donor(
        &self,
        purpose: Purpose,
        field: &Field,
        evidence: &Evidence,
        scratch: &Scratch,
        random: &mut Random,
    ) -> Option<f64> {
        let is_copied = self.copies.gaussian(field, evidence).is_some();
        let adjustment = self.adjustments(purpose)[field.index]
            .as_ref()
            .filter(|_| scratch.offers_donors(field) && !is_copied)?;
        let of_twins = self.twins.as_ref().zip(adjustment.twin_weight).and_then(|(twins, weight)| {
            let candidates = twins.candidates(&Vec::from_iter(evidence.visible_cells()), None);
            TwinEffect::new(twins, &candidates, field, weight).draw(random)
        });
        of_twins.or_else(|| adjustment.forest_for(evidence)?.draw(&scratch.forest_inputs, random))
    }

    fn seldom_records(&self, field: FieldIndex) -> bool {
        self.seldom_recorded.contains(&field)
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
            && self.twins.iter().all(|twins| twins.fits(layout))
            && self.constants.iter().all(is_a_cell)
            && self.visits.iter().all(|visits| visits.fits(layout, schema.columns.len()))
            && RuleSet::new(schema, &self.rules, |_| true).is_ok()
    }
}
