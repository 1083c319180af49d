//! One regression of a chain, and drawing its coefficients from their posterior.

use nalgebra::DVector;
use rand::RngExt;
use rand_distr::{ChiSquared, StandardNormal};

use crate::math::glm::{Family, Newton};
use crate::math::random::Random;

/// The precisions of the coefficients' priors: of a linear equation in rows, and of the others on the scale of their link.
/// They only keep a coefficient finite.
const LINEAR_PRECISION: f64 = 0.01;
const PRECISION: f64 = 0.1;
const INTERCEPT_PRECISION: f64 = 0.04;
/// An auxiliary's in the outcome's equation, where a few events could not bear many free coefficients.
const FIRM_PRECISION: f64 = 2.0;
/// No slope of a curved equation moves by more than this, or than its own size, in one step.
const LARGEST_STEP: f64 = 1.5;
const LEAST_VARIANCE: f64 = 1e-8;

/// A column is known by its place.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Target {
    Outcome,
    Number(usize),
    /// Whether it holds the label of this rank, given that it holds no later one.
    Label(usize, usize),
    /// Whether it is missing.
    Gap(usize),
}

impl Target {
    pub(super) fn place(self) -> usize {
        match self {
            Self::Outcome => 0,
            Self::Number(place) | Self::Label(place, _) | Self::Gap(place) => place,
        }
    }
}

pub(super) struct Equation {
    pub(super) target: Target,
    pub(super) family: Family,
    /// Among a row's, the intercept first.
    pub(super) predictors: Vec<usize>,
    /// So many at their end have a firm prior.
    firm: usize,
    /// Where its own begin among a chain's parameters.
    first: usize,
    /// That of its one slope, if the plan gives it.
    pub(super) sign: Option<f64>,
    /// That which its family assumes.
    pub(super) least_dispersion: f64,
}

pub(super) fn parameter_count(equations: &[Equation]) -> usize {
    equations.last().map_or(0, Equation::end)
}

impl Equation {
    pub(super) fn after(
        last: Option<&Self>,
        target: Target,
        family: Family,
        predictors: Vec<usize>,
        firm: usize,
    ) -> Self {
        Self {
            target,
            family,
            predictors,
            firm,
            first: last.map_or(0, Self::end),
            sign: None,
            least_dispersion: 1.0,
        }
    }

    fn end(&self) -> usize {
        self.first + self.predictors.len() + 1
    }

    pub(super) fn is_of_a_gap(&self) -> bool {
        matches!(self.target, Target::Gap(_))
    }

    /// A dispersion of zero says that nothing has been fitted.
    pub(super) fn start(&self) -> Vec<f32> {
        vec![0.0; self.predictors.len() + 1]
    }

    /// Its coefficients and its dispersion.
    pub(super) fn read(&self, parameters: &[f32]) -> (Vec<f64>, f64) {
        let coefficients = parameters[self.first..self.end() - 1].iter().map(|&own| own.into());
        (coefficients.collect(), parameters[self.end() - 1].into())
    }

    fn precision(&self, predictor: usize) -> f64 {
        match self.family {
            Family::Linear => LINEAR_PRECISION,
            _ if predictor == 0 => INTERCEPT_PRECISION,
            _ if predictor + self.firm >= self.predictors.len() => FIRM_PRECISION * self.least_dispersion,
            _ => PRECISION * self.least_dispersion,
        }
    }

    /// Its next parameters: after a Newton step, and with `random` a draw about that. They stay if the sites sent nothing.
    pub(super) fn step(&self, parameters: &[f32], newton: Newton, random: Option<&mut Random>) -> Vec<f32> {
        let next = self.moved(self.read(parameters).0.into(), newton, random);
        next.filter(|own| own.iter().all(|own| own.is_finite()))
            .unwrap_or_else(|| parameters[self.first..self.end()].to_vec())
    }

    fn moved(
        &self,
        mut own: DVector<f64>,
        mut newton: Newton,
        random: Option<&mut Random>,
    ) -> Option<Vec<f32>> {
        let spare = Some(newton.rows - own.len() as f64).filter(|&own| own >= 1.0)?;
        for (predictor, coefficient) in own.iter().enumerate() {
            newton.score[predictor] -= self.precision(predictor) * coefficient;
            newton.information[(predictor, predictor)] += self.precision(predictor);
            newton.squared_error +=
                f64::from(self.family == Family::Linear) * self.precision(predictor) * coefficient.powi(2);
        }
        let factor = newton.information.cholesky()?;
        let mut change = factor.solve(&newton.score);
        let mut dispersion = match self.family {
            Family::Linear => {
                ((newton.squared_error - change.dot(&newton.score)) / spare).max(LEAST_VARIANCE)
            }
            Family::Poisson => (newton.squared_error / spare).max(self.least_dispersion),
            Family::Logistic | Family::Cox => 1.0,
        };
        if self.family != Family::Linear {
            let excess = change
                .iter()
                .zip(&own)
                .skip(1)
                .map(|(change, own)| change.abs() / own.abs().max(LARGEST_STEP));
            change /= excess.fold(1.0, f64::max);
        }
        own += change;
        if let Some(random) = random {
            if self.family == Family::Linear {
                dispersion *= spare / random.sample(ChiSquared::new(spare).ok()?);
            }
            let noise = DVector::from_fn(own.len(), |_, _| random.sample::<f64, _>(StandardNormal));
            own += factor.l().tr_solve_lower_triangular(&noise)? * dispersion.sqrt();
        }
        if self.sign.is_some_and(|sign| sign * own[1] < 0.0) {
            own[1] = 0.0;
        }
        Some(own.iter().chain([&dispersion]).map(|&own| own as f32).collect())
    }
}
