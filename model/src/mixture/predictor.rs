//! What a mixture says about one row after another, in terms of the row's fields.

use std::ops::Range;

use super::categories::likelihoods;
use super::conditional::Conditional;
use super::precisions::Precisions;
use super::{Component, Covariate, Covariates};
use crate::data::{CovariateIndex, Example, FieldIndex};
use crate::error::Error;
use crate::math::random::Random;
use crate::math::{likeliest, normalise};

/// A linear prediction of a category's probability can be negative. It is kept above this part of the
/// category's share.
const LEAST_PART_OF_SHARE: f64 = 0.02;

/// A mixture, ready to be conditioned on rows. It may have no component.
pub(crate) struct Mixture {
    pub(super) joint: Precisions,
    /// The marginal distribution of the categories' indicators.
    categories: Precisions,
}

impl Mixture {
    pub(crate) fn new(components: &[Component], covariates: &Covariates) -> Result<Self, Error> {
        Ok(Self {
            joint: Precisions::new(components, covariates.len())?,
            categories: Precisions::of_categories(components, covariates.continuous())?,
        })
    }
}

/// A field that the current row lacks.
pub(crate) struct MissingField {
    pub(crate) field: FieldIndex,
    /// The positions of its covariates among all those that the row lacks.
    positions: Range<usize>,
}

/// A mixture conditioned on the current row.
pub(crate) struct MixturePredictor<'m> {
    covariates: &'m Covariates,
    joint: Conditional<'m>,
    /// The indicators' marginal distribution, conditioned on the row's recorded categories alone.
    categories: Conditional<'m>,
}

impl<'m> MixturePredictor<'m> {
    pub(crate) fn new(mixture: &'m Mixture, covariates: &'m Covariates, uses_missingness: bool) -> Self {
        Self {
            covariates,
            joint: Conditional::new(&mixture.joint, uses_missingness),
            categories: Conditional::new(&mixture.categories, false),
        }
    }

    /// Moves on to the row whose covariates are `point`, with NaN for what `example` does not show.
    pub(crate) fn condition(&mut self, point: &[f64], example: &Example) {
        if self.joint.views.is_empty() {
            return;
        }
        let is_hidden = |covariate: &&Covariate| {
            example.hidden[covariate.field] && !example.cells[covariate.field].is_nan()
        };
        self.joint.hidden = self.covariates.iter().filter(is_hidden).count();
        self.joint.on(point);
        let categories = &point[self.covariates.continuous()..];
        if categories.iter().any(|indicator| indicator.is_nan()) {
            self.categories.on(categories);
        }
    }

    /// The covariate at this position among those that the row lacks.
    fn lacked(&self, position: usize) -> &Covariate {
        &self.covariates[CovariateIndex(self.joint.missing[position])]
    }

    /// The fields that the current row lacks, of those that have covariates.
    pub(crate) fn missing_fields(&self) -> impl Iterator<Item = MissingField> {
        let (count, mut next) = (self.joint.missing.len(), 0);
        std::iter::from_fn(move || {
            if next == count {
                return None;
            }
            let (first, field) = (next, self.lacked(next).field);
            next = (first..count).find(|&position| self.lacked(position).field != field).unwrap_or(count);
            Some(MissingField { field, positions: first..next })
        })
    }

    /// A missing number's conditional mean and variance.
    pub(crate) fn gaussian(&self, missing: &MissingField) -> (f64, f64) {
        self.joint.mean_and_variance(missing.positions.start)
    }

    /// Writes a missing category's `probabilities` by Bayes' rule: a prior from the row's other categories,
    /// times the likelihood of its numbers. `shares` are the categories' shares of all rows.
    pub(crate) fn category_probabilities(
        &self,
        missing: &MissingField,
        shares: &[f64],
        probabilities: &mut [f64],
    ) {
        let indicators = || missing.positions.clone().map(|position| (position, self.lacked(position)));
        let numbers_lacked = self.joint.missing.len() - self.categories.missing.len();
        // A category without an indicator has the likelihood of none being set, which comes first.
        let mut candidates = vec![0; shares.len()];
        probabilities.copy_from_slice(shares);
        let commonest = likeliest(shares);
        for (candidate, (position, indicator)) in (1..).zip(indicators()) {
            let Some(category) = indicator.category() else { continue };
            let prior = indicator.restore(self.categories.mean_and_variance(position - numbers_lacked).0);
            // What this category gains, the commonest loses.
            probabilities[commonest] += shares[category] - prior;
            (probabilities[category], candidates[category]) = (prior, candidate);
        }

        let levels: Vec<_> = indicators()
            .map(|(_, indicator)| (indicator.standardise(0.0), indicator.standardise(1.0)))
            .collect();
        let likelihoods = likelihoods(&self.joint, &self.categories, missing.positions.clone(), &levels);
        let largest = likelihoods[likeliest(&likelihoods)];
        for ((probability, share), candidate) in probabilities.iter_mut().zip(shares).zip(candidates) {
            *probability = probability.max(LEAST_PART_OF_SHARE * share) * likelihoods[candidate] / largest;
        }
        normalise(probabilities);
    }

    /// The probability that the row belongs to each component.
    pub(crate) fn responsibilities(&self) -> impl Iterator<Item = f64> {
        self.joint.views.iter().map(|view| view.responsibility)
    }

    /// The responsibilities, or a single 1 if the mixture has no component.
    pub(crate) fn memberships(&self) -> impl Iterator<Item = f64> {
        self.responsibilities().chain(self.joint.views.is_empty().then_some(1.0))
    }

    /// For each component, how far `covariate` lies from what the others predict, in standard
    /// deviations. Under classical measurement error, the expected error is a multiple of this.
    pub(crate) fn standardised_residuals(&self, covariate: CovariateIndex) -> impl Iterator<Item = f64> {
        self.joint.standardised_residuals(covariate.into())
    }

    /// How far a draw of a number lies from its mean, in standard deviations, or `None` unless the mixture
    /// imputes it.
    pub(crate) fn draw_deviation(&self, field: FieldIndex, random: &mut Random) -> Option<f64> {
        self.missing_fields()
            .find(|missing| missing.field == field)
            .map(|missing| self.joint.draw_deviation(missing.positions.start, random))
    }

    /// One joint draw of the numbers that the row lacks.
    pub(crate) fn draw_numbers(&self, random: &mut Random) -> Vec<(FieldIndex, f64)> {
        let drawn = self
            .joint
            .draw(random)
            .into_iter()
            .enumerate()
            .map(|(position, value)| (self.lacked(position), value));
        drawn
            .filter(|(covariate, _)| covariate.category().is_none())
            .map(|(covariate, value)| (covariate.field, value))
            .collect()
    }
}
