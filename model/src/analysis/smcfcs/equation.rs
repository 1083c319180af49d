//! One regression of a chain, and drawing its coefficients from their posterior.

use nalgebra::DVector;
use rand::RngExt;
use rand_distr::{ChiSquared, StandardNormal};

use crate::disclosure::Crowds;
use crate::math::glm::{Family, Newton};
use crate::math::random::Random;

/// The precisions of the coefficients' priors, which only keep a coefficient finite. That of a linear equation is in
/// rows, and the others are on the scale of the link.
const LINEAR_PRECISION: f64 = 0.01;
const SLOPE_PRECISION: f64 = 0.1;
const INTERCEPT_PRECISION: f64 = 0.04;
/// The precision for an auxiliary in the outcome's equation, where a few events could not bear many free coefficients.
const FIRM_PRECISION: f64 = 2.0;
/// No slope of a non-linear equation moves by more than this, or than its own size, in one step.
const MAX_STEP: f64 = 1.5;
const MIN_VARIANCE: f64 = 1e-8;

/// What an equation predicts. A column is known by its position.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum EquationTarget {
    Outcome,
    Number(usize),
    /// Whether a column holds the category of this rank, given that it holds no later one.
    Category(usize, usize),
    /// Whether a column's value is missing.
    Missingness(usize),
}

impl EquationTarget {
    pub(super) fn position(self) -> usize {
        match self {
            Self::Outcome => 0,
            Self::Number(position) | Self::Category(position, _) | Self::Missingness(position) => position,
        }
    }
}

/// One regression of a chain.
pub(super) struct ChainEquation {
    pub(super) target: EquationTarget,
    pub(super) family: Family,
    /// The indices of the equation's predictors among a row's, the intercept first.
    pub(super) predictors: Vec<usize>,
    /// How many predictors, at the end, have the firm prior.
    firm_priors: usize,
    /// Where the equation's parameters begin among a chain's.
    offset: usize,
    /// The sign of the one slope of an equation for missingness, as the plan gives it.
    pub(super) sign: Option<f64>,
    /// The dispersion that the family assumes.
    pub(super) min_dispersion: f64,
}

/// The number of one chain's parameters.
pub(super) fn parameter_count(equations: &[ChainEquation]) -> usize {
    equations.last().map_or(0, ChainEquation::end)
}

impl ChainEquation {
    /// An equation whose parameters follow those of the `last`.
    pub(super) fn after(
        last: Option<&Self>,
        target: EquationTarget,
        family: Family,
        predictors: Vec<usize>,
        firm_priors: usize,
    ) -> Self {
        Self {
            target,
            family,
            predictors,
            firm_priors,
            offset: last.map_or(0, Self::end),
            sign: None,
            min_dispersion: 1.0,
        }
    }

    fn end(&self) -> usize {
        self.offset + self.predictors.len() + 1
    }

    pub(super) fn is_of_missingness(&self) -> bool {
        matches!(self.target, EquationTarget::Missingness(_))
    }

    /// The places of the predictors that it must do without; `None` if it cannot be fitted at all. Where too few patients have a
    /// category, its equation keeps the intercept, which shows only their blurred count.
    pub(super) fn withheld(&self, Crowds { withheld, .. }: &Crowds) -> Option<Vec<usize>> {
        let outcome = self.predictors.len();
        match (withheld.contains(&0), withheld.iter().any(|&column| column >= outcome)) {
            (false, false) => Some(withheld.clone()),
            (false, true) if self.family == Family::Logistic => Some((1..outcome).collect()),
            _ => None,
        }
    }

    /// The parameters to start from. A dispersion of zero says that nothing has been fitted.
    pub(super) fn start(&self) -> Vec<f32> {
        vec![0.0; self.predictors.len() + 1]
    }

    /// The equation's coefficients and its dispersion, from a chain's `parameters`.
    pub(super) fn read(&self, parameters: &[f32]) -> (Vec<f64>, f64) {
        let coefficients =
            parameters[self.offset..self.end() - 1].iter().map(|&coefficient| coefficient.into());
        (coefficients.collect(), parameters[self.end() - 1].into())
    }

    fn precision(&self, predictor: usize) -> f64 {
        match self.family {
            Family::Linear => LINEAR_PRECISION,
            _ if predictor == 0 => INTERCEPT_PRECISION,
            _ if predictor + self.firm_priors >= self.predictors.len() => {
                FIRM_PRECISION * self.min_dispersion
            }
            _ => SLOPE_PRECISION * self.min_dispersion,
        }
    }

    /// The equation's next parameters: after a Newton step, and with `random` a posterior draw about that. They stay as
    /// they are if the sites sent nothing.
    pub(super) fn step(&self, parameters: &[f32], newton: Newton, random: Option<&mut Random>) -> Vec<f32> {
        let next = self.next_parameters(self.read(parameters).0.into(), newton, random);
        next.filter(|next| next.iter().all(|parameter| parameter.is_finite()))
            .unwrap_or_else(|| parameters[self.offset..self.end()].to_vec())
    }

    fn next_parameters(
        &self,
        mut coefficients: DVector<f64>,
        mut newton: Newton,
        random: Option<&mut Random>,
    ) -> Option<Vec<f32>> {
        let residual_degrees = Some(newton.rows - coefficients.len() as f64)
            .filter(|&residual_degrees| residual_degrees >= 1.0)?;
        for (predictor, coefficient) in coefficients.iter().enumerate() {
            newton.score[predictor] -= self.precision(predictor) * coefficient;
            newton.information[(predictor, predictor)] += self.precision(predictor);
            newton.squared_error +=
                f64::from(self.family == Family::Linear) * self.precision(predictor) * coefficient.powi(2);
        }
        let factor = newton.information.cholesky()?;
        let mut change = factor.solve(&newton.score);
        let mut dispersion = match self.family {
            Family::Linear => {
                ((newton.squared_error - change.dot(&newton.score)) / residual_degrees).max(MIN_VARIANCE)
            }
            Family::Poisson => (newton.squared_error / residual_degrees).max(self.min_dispersion),
            Family::Logistic | Family::Cox => 1.0,
        };
        if self.family != Family::Linear {
            let excess = change
                .iter()
                .zip(&coefficients)
                .skip(1)
                .map(|(change, coefficient)| change.abs() / coefficient.abs().max(MAX_STEP));
            change /= excess.fold(1.0, f64::max);
        }
        coefficients += change;
        if let Some(random) = random {
            if self.family == Family::Linear {
                dispersion *= residual_degrees / random.sample(ChiSquared::new(residual_degrees).ok()?);
            }
            let noise = DVector::from_fn(coefficients.len(), |_, _| random.sample::<f64, _>(StandardNormal));
            coefficients += factor.l().tr_solve_lower_triangular(&noise)? * dispersion.sqrt();
        }
        if self.sign.is_some_and(|sign| sign * coefficients[1] < 0.0) {
            coefficients[1] = 0.0;
        }
        Some(coefficients.iter().chain([&dispersion]).map(|&parameter| parameter as f32).collect())
    }
}
