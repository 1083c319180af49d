//! The distribution that a calibration gives a row's gold value.

use super::evidence::Evidence;
use super::parameters::Calibration;
use super::terms::{CalibrationTarget, FIRST_COVARIATE};
use crate::data::FieldKind;
use crate::math::normalise;
use crate::network::Prediction;

impl Calibration {
    /// Writes the gold field's distribution into `prediction`. A surrogate that is not visible is taken from
    /// `filled`, and `terms` is a buffer.
    ///
    /// A validation row is predicted as if it had been left out of the fit.
    pub(crate) fn predict(
        &self,
        evidence: &Evidence,
        filled: &Prediction,
        terms: &mut Vec<f64>,
        prediction: &mut Prediction,
    ) {
        let (gold, family) = (&evidence.layout.fields[self.field], self.family(evidence.layout));
        let Some(surrogate) = evidence.layout.surrogate_of(gold) else { return };
        let (seen, means) = (evidence.example.seen(surrogate.index), prediction.means_mut(gold));
        means.fill(0.0);
        let mut add = |cell: f64, weight: f64| {
            let Some(CalibrationTarget { offset, truth }) = self.write_terms(evidence, cell, terms) else {
                return;
            };
            for ((regression, ridge), mean) in self.regressions.iter().enumerate().zip(&mut *means) {
                let outcome =
                    self.specialise_terms(evidence.basis(), regression, cell, truth.unwrap_or(0.0), terms);
                let pooled = ridge.predict(family, terms, truth.map(|_| outcome));
                let components = self.component_slopes.iter().zip(evidence.mixture.memberships());
                let error = truth.map(|truth| truth - pooled);
                let by_component: f64 = components
                    .map(|(slopes, share)| slopes.predict(&terms[FIRST_COVARIATE..], share, error))
                    .sum();
                *mean += weight * (offset + pooled + by_component);
            }
        };
        match (seen, &gold.kind) {
            (Some(cell), _) => add(cell.into(), 1.0),
            (None, FieldKind::Continuous(_)) => add(filled.gaussian(surrogate).0, 1.0),
            (None, FieldKind::Categorical) => filled
                .means(surrogate)
                .iter()
                .enumerate()
                .for_each(|(category, &probability)| add(category as f64, probability)),
        }
        match gold.kind {
            FieldKind::Continuous(_) => {
                let memberships = self.variances.iter().zip(evidence.mixture.memberships());
                let residual_variance: f64 =
                    memberships.map(|(variance, membership)| variance * membership).sum();
                let surrogate_variance = if seen.is_some() { 0.0 } else { filled.gaussian(surrogate).1 };
                let mean = means[0];
                prediction.set_gaussian(gold, (mean, residual_variance + surrogate_variance));
            }
            FieldKind::Categorical => normalise(means),
        }
    }
}
