//! An equation with the parameters of one sweep, as one site uses it.

use crate::analysis::smcfcs::model::{ChainEquation, EquationTarget};
use crate::math::glm::Family;

pub(crate) struct SiteEquation<'e> {
    pub(crate) equation: &'e ChainEquation,
    /// The equation's unknowns. Those of a direct equation include the site's departures.
    pub(crate) coefficients: Vec<f64>,
    pub(crate) dispersion: f64,
    /// What the site adds to the linear predictor of each of its rows. It is empty for a direct equation.
    pub(crate) offsets: Vec<f64>,
}

/// The logarithm of the probability that goes with these log odds.
pub(crate) fn log_probability(log_odds: f64) -> f64 {
    log_odds.min(0.0) - (-log_odds.abs()).exp().ln_1p()
}

/// The equation of a `target`, if it has been fitted.
pub(crate) fn find<'s, 'e>(
    all: &'s [SiteEquation<'e>],
    target: EquationTarget,
) -> Option<&'s SiteEquation<'e>> {
    all.iter().find(|fitted| fitted.equation.target == target)
}

impl SiteEquation<'_> {
    /// The linear predictor of a `row` that has these `predictors`.
    #[inline]
    pub(crate) fn predict(&self, row: usize, predictors: &[f64]) -> f64 {
        let terms = self.equation.values(predictors).zip(&self.coefficients);
        self.offsets.get(row).unwrap_or(&0.0)
            + terms.map(|(value, coefficient)| value * coefficient).sum::<f64>()
    }

    /// The log-likelihood of an `outcome` at a linear `predictor`, less the greatest that it could have: minus half its deviance.
    #[inline]
    pub(crate) fn log_likelihood(&self, outcome: f64, predictor: f64) -> f64 {
        match self.equation.family {
            Family::Linear => -0.5 * (outcome - predictor).powi(2) / self.dispersion,
            Family::Logistic => log_probability(if outcome > 0.0 { predictor } else { -predictor }),
            // Before a site's first event the hazard is zero, and its logarithm is not finite.
            _ if outcome == 0.0 => -predictor.exp() / self.dispersion,
            _ => (outcome * (predictor - outcome.ln() + 1.0) - predictor.exp()) / self.dispersion,
        }
    }

    pub(crate) fn deviance_residual(&self, outcome: f64, predictor: f64) -> f64 {
        let expected = self.equation.family.response(predictor).0;
        (-2.0 * self.log_likelihood(outcome, predictor)).max(0.0).sqrt().copysign(outcome - expected)
    }
}
