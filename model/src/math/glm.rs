//! Generalised linear models that are fitted from sums: each Newton step needs only the score and the
//! information.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::kernels::dot;

/// The most times that the penalties are re-estimated within one Newton step.
const EVIDENCE_STEPS: usize = 30;
/// They have settled once the coefficients move by less than this, in squared standard errors.
const SETTLED: f64 = 0.02;
/// The cap on a row's leverage. An outlier that was withheld from the fit can seem to have a leverage near
/// one, and leaving it out once more would magnify its error until it outweighed all others.
const MAX_LEVERAGE: f64 = 2.0 / 3.0;
/// The floor under a sum of squared errors, so that a perfect fit still has some residual variance.
const MIN_SQUARED_ERROR: f64 = 1e-9;
/// Added to a block's effective number of parameters and to its squared norm, so that their ratio is defined.
const PARAMETERS_OFFSET: f64 = 1e-9;
const SQUARED_NORM_OFFSET: f64 = 1e-18;

/// The kind of a regression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Family {
    /// Least-squares regression of a continuous outcome.
    Linear,
    /// Regression of the log odds of a binary outcome.
    Logistic,
    /// Regression of the logarithm of a count's rate.
    Poisson,
    /// Cox's proportional hazards model, a regression of the logarithm of an event's hazard.
    Cox,
    /// The proportional odds model, a regression of the log odds of being in a later category (McCullagh, 1980).
    Ordinal,
}

impl Family {
    /// The family's name as a plan spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Linear => "linear",
            Self::Logistic => "logistic",
            Self::Poisson => "poisson",
            Self::Cox => "cox",
            Self::Ordinal => "ordinal",
        }
    }

    /// What the exponential of a coefficient is, such as `odds ratio`; `None` for a linear regression.
    pub fn ratio(self) -> Option<&'static str> {
        match self {
            Self::Linear => None,
            Self::Logistic | Self::Ordinal => Some("odds ratio"),
            Self::Poisson => Some("rate ratio"),
            Self::Cox => Some("hazard ratio"),
        }
    }

    /// The expected outcome at linear predictor `eta`, and its slope there.
    pub(crate) fn response(self, eta: f64) -> (f64, f64) {
        match self {
            Self::Linear => (eta, 1.0),
            Self::Poisson | Self::Cox => (eta.exp(), eta.exp()),
            Self::Logistic | Self::Ordinal => {
                let probability = 1.0 / (1.0 + (-eta).exp());
                (probability, probability * (1.0 - probability))
            }
        }
    }
}

/// The statistics of a regression at its current coefficients that a Newton step needs.
pub(crate) struct Newton {
    pub(crate) rows: f64,
    pub(crate) squared_error: f64,
    pub(crate) score: DVector<f64>,
    pub(crate) information: DMatrix<f64>,
}

/// The range in which a prior's precision is chosen, in rows' worth of information.
#[derive(Clone, Copy)]
pub(crate) struct Penalty {
    pub(crate) least: f64,
    pub(crate) most: f64,
}

/// Terms whose coefficients share one zero-mean Gaussian prior.
#[derive(Clone, Copy)]
pub(crate) struct Block {
    pub(crate) terms: usize,
    pub(crate) penalty: Penalty,
}

impl Block {
    /// The same block with its penalty capped at `limit`.
    pub(crate) fn shrunk_at_most(self, limit: f64) -> Self {
        let Penalty { least, most } = self.penalty;
        Self { penalty: Penalty { least: least.min(limit), most: most.min(limit) }, ..self }
    }
}

/// A regression with a ridge penalty on each block of its coefficients.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ridge {
    pub(crate) coefficients: Vec<f64>,
    /// The inverse of the penalised information. It serves evaluation, and is not handed out.
    #[serde(default)]
    pub(crate) inverse: Vec<f64>,
}

impl Ridge {
    /// Takes a Newton step, choosing each block's penalty to maximise the evidence (MacKay 1992).
    /// A block without signal is thereby switched off, however few the rows.
    pub(crate) fn step(&mut self, family: Family, newton: &Newton, blocks: &[Block]) -> Option<()> {
        self.sceptical_step(family, newton, blocks, 0.0)
    }

    /// The same step, where a block must explain as much as chance would if it had `surcharge` more terms. Like James and Stein's
    /// estimator, a block is shrunk by its number of terms over its chi-squared statistic.
    pub(crate) fn sceptical_step(
        &mut self,
        family: Family,
        newton: &Newton,
        blocks: &[Block],
        surcharge: f64,
    ) -> Option<()> {
        let start = DVector::from_column_slice(&self.coefficients);
        let target = &newton.score + &newton.information * &start;
        let mut penalties: Vec<f64> =
            blocks.iter().map(|block| 1f64.clamp(block.penalty.least, block.penalty.most)).collect();
        for step in 0..EVIDENCE_STEPS {
            let diagonal = blocks
                .iter()
                .zip(&penalties)
                .flat_map(|(block, &penalty)| std::iter::repeat_n(penalty, block.terms));
            let diagonal = DVector::from_iterator(start.len(), diagonal);
            let inverse = (&newton.information + DMatrix::from_diagonal(&diagonal)).cholesky()?.inverse();
            let coefficients = &inverse * &target;
            // For each coefficient, the share that the rows decide and the prior does not.
            let determined = diagonal.component_mul(&inverse.diagonal()).map(|shrinkage| 1.0 - shrinkage);
            let change = &coefficients - &start;
            let squared_error = newton.squared_error - 2.0 * change.dot(&newton.score)
                + change.dot(&(&newton.information * &change));
            let dispersion = match family {
                Family::Linear => {
                    squared_error.max(MIN_SQUARED_ERROR) / (newton.rows - determined.sum()).max(1.0)
                }
                _ => 1.0,
            };
            let mut first = 0;
            for (block, penalty) in blocks.iter().zip(&mut penalties) {
                let squared_norm = coefficients.rows(first, block.terms).norm_squared();
                let best = dispersion
                    * (1.0 + surcharge / block.terms.max(1) as f64)
                    * (determined.rows(first, block.terms).sum() + PARAMETERS_OFFSET)
                    / (squared_norm + SQUARED_NORM_OFFSET);
                *penalty = best.max(block.penalty.least).min(block.penalty.most);
                first += block.terms;
            }
            let moved = &coefficients - DVector::from_column_slice(&self.coefficients);
            *self =
                Self { coefficients: coefficients.as_slice().to_vec(), inverse: inverse.as_slice().to_vec() };
            if step > 0 && moved.dot(&(&newton.information * &moved)) < SETTLED * dispersion {
                break;
            }
        }
        Some(())
    }

    /// The expected outcome. Given the `outcome` of a row that was fitted, it is the expectation
    /// had that row been left out: exactly for a linear regression, to one Newton step otherwise, with its
    /// leverage capped at [`MAX_LEVERAGE`].
    pub(crate) fn predict(&self, family: Family, terms: &[f64], outcome: Option<f64>) -> f64 {
        let mut eta = dot(&self.coefficients, terms);
        if let Some(outcome) = outcome {
            let (expected, weight) = family.response(eta);
            let leverage: f64 = self
                .inverse
                .chunks_exact(terms.len())
                .zip(terms)
                .map(|(row, term)| term * dot(row, terms))
                .sum();
            // No fitted row has a leverage above one. Such a row was withheld, and so is left out already.
            if leverage * weight <= 1.0 {
                let leverage = leverage.min(MAX_LEVERAGE / weight);
                eta -= leverage * (outcome - expected) / (1.0 - leverage * weight);
            }
        }
        family.response(eta).0
    }
}

/// The logarithm of the probability that goes with these log odds.
pub(crate) fn log_probability(log_odds: f64) -> f64 {
    log_odds.min(0.0) - (-log_odds.abs()).exp().ln_1p()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_leverage_near_one_at_most_triples_a_left_out_error() {
        let left_out = |leverage| {
            Ridge { coefficients: vec![0.0], inverse: vec![leverage] }.predict(
                Family::Linear,
                &[1.0],
                Some(1.0),
            )
        };
        assert!((left_out(0.5) + 1.0).abs() < 1e-9 && (left_out(0.999) + 2.0).abs() < 1e-9);
    }
}
