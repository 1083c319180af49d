//! What a mixture says about one row after another, in terms of the row's fields.

use std::ops::Range;

use super::conditional::Conditional;
use super::labels::likelihoods;
use super::precisions::Precisions;
use super::{Component, Covariate, Covariates};
use crate::data::{CovariateIndex, Example, FieldIndex};
use crate::error::Error;
use crate::math::random::Random;
use crate::math::{likeliest, normalise};

/// A linear guess at a label's probability can be negative. It is kept above this part of the label's share.
const LEAST_OF_A_SHARE: f64 = 0.02;

/// A mixture, ready to be conditioned on rows. It may have no component.
pub(crate) struct Mixture {
    pub(super) joint: Precisions,
    /// The distribution of the labels alone.
    labels: Precisions,
}

impl Mixture {
    pub(crate) fn new(components: &[Component], covariates: &Covariates) -> Result<Self, Error> {
        Ok(Self {
            joint: Precisions::new(components, covariates.len())?,
            labels: Precisions::of_labels(components, covariates.continuous())?,
        })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.joint.len() == 0
    }
}

/// A field that the current row lacks.
pub(crate) struct Gap {
    pub(crate) field: FieldIndex,
    /// The places of its covariates among all those that the row lacks.
    places: Range<usize>,
}

pub(crate) struct MixturePredictor<'m> {
    covariates: &'m Covariates,
    joint: Conditional<'m>,
    labels: Conditional<'m>,
}

impl<'m> MixturePredictor<'m> {
    pub(crate) fn new(mixture: &'m Mixture, covariates: &'m Covariates, heeds_gaps: bool) -> Self {
        Self {
            covariates,
            joint: Conditional::new(&mixture.joint, heeds_gaps),
            labels: Conditional::new(&mixture.labels, false),
        }
    }

    /// Moves on to the row whose covariates are `point`, with NaN for what `example` does not show.
    pub(crate) fn condition(&mut self, point: &[f64], example: &Example) {
        if self.joint.views.is_empty() {
            return;
        }
        let is_hidden = |own: &&Covariate| example.hidden[own.field] && !example.cells[own.field].is_nan();
        self.joint.hidden = self.covariates.iter().filter(is_hidden).count();
        self.joint.on(point);
        let labels = &point[self.covariates.continuous()..];
        if labels.iter().any(|label| label.is_nan()) {
            self.labels.on(labels);
        }
    }

    fn lacked(&self, place: usize) -> &Covariate {
        &self.covariates[CovariateIndex(self.joint.gaps[place])]
    }

    pub(crate) fn gaps(&self) -> impl Iterator<Item = Gap> {
        let (count, mut next) = (self.joint.gaps.len(), 0);
        std::iter::from_fn(move || {
            if next == count {
                return None;
            }
            let (first, field) = (next, self.lacked(next).field);
            next = (first..count).find(|&place| self.lacked(place).field != field).unwrap_or(count);
            Some(Gap { field, places: first..next })
        })
    }

    /// A number's mean and variance.
    pub(crate) fn gaussian(&self, gap: &Gap) -> (f64, f64) {
        self.joint.gap(gap.places.start)
    }

    /// By Bayes' rule: a prior from the row's other labels, times the likelihood of its numbers.
    pub(crate) fn label_probabilities(&self, gap: &Gap, shares: &[f64], probabilities: &mut [f64]) {
        let indicators = || gap.places.clone().map(|place| (place, self.lacked(place)));
        let numbers_lacked = self.joint.gaps.len() - self.labels.gaps.len();
        // A label without an indicator has the likelihood of none being set, which comes first.
        let mut candidates = vec![0; shares.len()];
        probabilities.copy_from_slice(shares);
        let commonest = likeliest(shares);
        for (candidate, (place, indicator)) in (1..).zip(indicators()) {
            let Some(label) = indicator.label() else { continue };
            let prior = indicator.restore(self.labels.gap(place - numbers_lacked).0);
            // What this label gains, the commonest loses.
            probabilities[commonest] += shares[label] - prior;
            (probabilities[label], candidates[label]) = (prior, candidate);
        }

        let levels: Vec<_> =
            indicators().map(|(_, own)| (own.standardise(0.0), own.standardise(1.0))).collect();
        let likelihoods = likelihoods(&self.joint, &self.labels, gap.places.clone(), &levels);
        let largest = likelihoods[likeliest(&likelihoods)];
        for ((probability, share), candidate) in probabilities.iter_mut().zip(shares).zip(candidates) {
            *probability = probability.max(LEAST_OF_A_SHARE * share) * likelihoods[candidate] / largest;
        }
        normalise(probabilities);
    }

    /// The chance that the row belongs to each component.
    pub(crate) fn responsibilities(&self) -> impl Iterator<Item = f64> {
        self.joint.views.iter().map(|view| view.responsibility)
    }

    /// The same, where no mixture counts as one component.
    pub(crate) fn memberships(&self) -> impl Iterator<Item = f64> {
        self.responsibilities().chain(self.joint.views.is_empty().then_some(1.0))
    }

    /// For each component, how far `covariate` lies from what the others predict, in standard
    /// deviations. Under classical measurement error, the expected error is a multiple of this.
    pub(crate) fn standardised_residuals(&self, covariate: CovariateIndex) -> impl Iterator<Item = f64> {
        self.joint.standardised_residuals(covariate.into())
    }

    /// How far a draw of a number lies from its mean, in standard deviations; `None` unless the mixture fills it.
    pub(crate) fn draw_deviation(&self, field: FieldIndex, random: &mut Random) -> Option<f64> {
        self.gaps()
            .find(|gap| gap.field == field)
            .map(|gap| self.joint.draw_deviation(gap.places.start, random))
    }

    /// One joint draw of the numbers that the row lacks.
    pub(crate) fn draw_numbers(&self, random: &mut Random) -> Vec<(FieldIndex, f64)> {
        let drawn =
            self.joint.draw(random).into_iter().enumerate().map(|(place, value)| (self.lacked(place), value));
        drawn.filter(|(own, _)| own.label().is_none()).map(|(own, value)| (own.field, value)).collect()
    }
}
