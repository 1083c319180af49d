//! What a site learns at home about the shared model's errors: for each column a level and slopes, and then
//! curves. Each goes only as far as cross-validation bears it out. None of it ever leaves the site.

mod boosting;
mod copies;
mod fitting;
mod growing;
mod linear;
mod samples;
mod tree;
mod visits;

pub(crate) use copies::Copies;
pub(crate) use fitting::Trial;
pub(crate) use samples::Samples;
pub(crate) use visits::{Clock, Kernel, Lags, Pairs, RELIANCES, Recurrence, Visits, Weights};

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::calibration::Evidence;
use crate::data::{ColumnIndex, Field, Layout, PerField, Rule, Rulebook, Schema};
use crate::math::kernels::dot;
use crate::network::Prediction;
use samples::{scores, set_probabilities};
use tree::Forest;

/// One field's.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Adjustment {
    /// For a number, the coefficients of [`Evidence::own_terms`] and then of the covariates. For a label, a shift of each score.
    linear: Vec<f64>,
    forest: Forest,
    /// The standard error of a number's level.
    pub(crate) level_error: f64,
    /// A number's variance here, over the shared model's.
    pub(crate) variance_ratio: f64,
    /// Takes the place of the shared model's.
    pub(crate) interval_scale: f64,
    /// For gold: nothing beat the surrogate here.
    pub(crate) keeps_surrogate: bool,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Adaptation {
    /// `None` where the site has too few values to learn from.
    pub(crate) fields: PerField<Option<Adjustment>>,
    /// The same for the draws of a model with refits, whose blend is another. Otherwise it is empty.
    #[serde(default, skip_serializing_if = "PerField::is_empty")]
    pub(crate) fields_for_inference: PerField<Option<Adjustment>>,
    pub(crate) copies: Copies,
    /// This site's cell in each column that only tells the sites apart.
    pub(crate) constants: Vec<(ColumnIndex, f32)>,
    /// Those that the site's rows keep, though the plan does not state them.
    #[serde(default)]
    pub(crate) rules: Vec<Rule>,
    #[serde(default)]
    pub(crate) visits: Option<Arc<Visits>>,
    /// The columns under `[not_at_random]` that the site never records.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) unrecorded: Vec<ColumnIndex>,
}

impl Adjustment {
    /// One that only moves a number by `level`, in a model with so many `covariates`.
    pub(crate) fn of_level(level: f64, covariates: usize, interval_scale: f64) -> Self {
        let mut linear = vec![0.0; samples::OWN_TERMS + covariates];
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

    fn fits(&self, field: &Field, layout: &Layout, covariates: usize) -> bool {
        let scores = samples::score_count(field);
        let terms = if field.is_number() { samples::OWN_TERMS + covariates } else { scores };
        let factors = [self.variance_ratio, self.interval_scale, 1.0 + self.level_error];
        self.linear.len() == terms
            && self.forest.fits(samples::input_count(layout) + 1, scores)
            && factors.iter().all(|&factor| factor > 0.0 && factor.is_finite())
    }
}

/// Room for one row's numbers.
#[derive(Default)]
pub(crate) struct Scratch {
    terms: Vec<f64>,
    inputs: Vec<f32>,
    scores: Vec<f64>,
}

impl Adaptation {
    pub(crate) fn for_inference(&self) -> Self {
        let mut own = self.clone();
        if !own.fields_for_inference.is_empty() {
            own.fields = std::mem::take(&mut own.fields_for_inference);
        }
        own
    }

    /// Adjusts the shared model's `prediction` of the `fields`, which the row does not show.
    pub(crate) fn apply<'f>(
        &self,
        evidence: &Evidence,
        fields: impl Iterator<Item = &'f Field>,
        prediction: &mut Prediction,
        Scratch { terms, inputs, scores: own }: &mut Scratch,
    ) {
        for field in fields {
            if let Some(copied) = self.copies.gaussian(field, evidence) {
                prediction.set_gaussian(field, copied);
                continue;
            }
            let Some(adjustment) = &self.fields[field.index] else { continue };
            own.clear();
            own.extend(scores(field, prediction));
            inputs.clear();
            inputs.extend(evidence.tree_inputs().chain([own[0] as f32]));
            if field.is_number() {
                terms.clear();
                terms.extend(
                    evidence.own_terms(field, own[0]).into_iter().chain(evidence.bounded_covariates()),
                );
                own[0] += dot(&adjustment.linear, terms);
            } else {
                own.iter_mut().zip(&adjustment.linear).for_each(|(score, shift)| *score += shift);
            }
            adjustment.forest.add_to(own, inputs);
            match field.is_number() {
                true => prediction
                    .set_gaussian(field, (own[0], prediction.gaussian(field).1 * adjustment.variance_ratio)),
                false => set_probabilities(own, prediction.means_mut(field)),
            }
        }
    }

    /// Whether it can be applied to a model with this schema and layout, and so many covariates.
    pub(crate) fn fits(&self, schema: &Schema, layout: &Layout, covariates: usize) -> bool {
        let fits = |(field, own): (&Field, &Option<Adjustment>)| {
            own.as_ref().is_none_or(|own| own.fits(field, layout, covariates))
        };
        let all_fit =
            |all: &PerField<_>| all.len() == layout.fields.len() && layout.fields.iter().zip(all).all(fits);
        let is_a_cell = |&(column, cell): &(ColumnIndex, f32)| {
            let Some(column) = schema.columns.get(column) else { return false };
            column.labels().is_none_or(|labels| (cell as usize) < labels.len())
        };
        all_fit(&self.fields)
            && (self.fields_for_inference.is_empty() || all_fit(&self.fields_for_inference))
            && self.copies.fits(layout)
            && self.constants.iter().all(is_a_cell)
            && self.visits.iter().all(|own| own.fits(layout, schema.columns.len()))
            && Rulebook::new(schema, &self.rules, |_| true).is_ok()
    }
}
