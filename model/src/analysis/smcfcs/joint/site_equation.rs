//! An equation with the parameters of one sweep, as one site uses it.

use crate::analysis::estimation::Cuts;
use crate::analysis::smcfcs::model::{ChainEquation, EquationTarget, FcsModel};
use crate::math::glm::{Family, log_probability};

pub(crate) struct SiteEquation<'e> {
    pub(crate) equation: &'e ChainEquation,
    /// The equation's unknowns. Those of a direct equation include the site's departures.
    pub(crate) coefficients: Vec<f64>,
    pub(crate) dispersion: f64,
    /// What the site adds to the linear predictor of each of its rows. It is empty for a direct equation.
    offsets: Vec<f64>,
    /// The intercepts of an ordinal outcome, which are not among the `coefficients`.
    pub(crate) cuts: Cuts,
}

/// The equation of a `target`, if it has been fitted.
pub(crate) fn find<'s, 'e>(
    all: &'s [SiteEquation<'e>],
    target: EquationTarget,
) -> Option<&'s SiteEquation<'e>> {
    all.iter().find(|fitted| fitted.equation.target == target)
}

/// The log-likelihood of the covariates at the positions of some `sequels` in a `row`, as far as their `equations` have been fitted.
#[inline]
pub(crate) fn sequel_likelihood(
    fcs: &FcsModel,
    (equations, sequels): (&[SiteEquation], &[usize]),
    row: usize,
    (cells, predictors): (&[f32], &[f64]),
) -> f64 {
    let of_equation = |fitted: &SiteEquation| match fitted.equation.target {
        target @ EquationTarget::Sequel(position, _) if sequels.contains(&position) => {
            Some(fitted.log_likelihood(
                fcs.covariate_outcome(target, cells, predictors)?,
                fitted.predict(row, predictors),
            ))
        }
        _ => None,
    };
    equations.iter().filter(|_| !sequels.is_empty()).filter_map(of_equation).sum()
}

impl<'e> SiteEquation<'e> {
    pub(crate) fn new(
        equation: &'e ChainEquation,
        (mut coefficients, dispersion): (Vec<f64>, f64),
        offsets: Vec<f64>,
    ) -> Self {
        let cuts = Cuts::new(&coefficients, equation.cuts.clone());
        coefficients[equation.cuts.clone()].fill(0.0);
        Self { equation, coefficients, dispersion, offsets, cuts }
    }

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
            Family::Ordinal => self.cuts.log_likelihood(outcome, predictor),
            // Before a site's first event the hazard is zero, and its logarithm is not finite.
            _ if outcome == 0.0 => -predictor.exp() / self.dispersion,
            _ => (outcome * (predictor - outcome.ln() + 1.0) - predictor.exp()) / self.dispersion,
        }
    }

    pub(crate) fn deviance_residual(&self, outcome: f64, predictor: f64) -> f64 {
        let residual = match self.equation.family {
            Family::Ordinal => self.cuts.residual(outcome, predictor),
            family => outcome - family.response(predictor).0,
        };
        (-2.0 * self.log_likelihood(outcome, predictor)).max(0.0).sqrt().copysign(residual)
    }
}
