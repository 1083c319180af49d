//! Redrawing the missing cells of one row.

use rand::RngExt;
use rand_distr::{Gamma, Poisson, StandardNormal};

use super::equation::{ChainEquation, EquationTarget};
use super::fcs_model::{FcsModel, VariableKind};
use crate::analysis::frame::MissingCell;
use crate::data::Scale;
use crate::math::glm::Family;
use crate::math::random::{Random, pick};

/// A number takes one Metropolis-Hastings step for each of these. `None` proposes a fresh draw from its equation. The
/// others move it by so many of that equation's standard deviations, which finds a narrow peak.
const PROPOSALS: [Option<f64>; 6] = [None, None, Some(1.0), None, Some(0.3), Some(0.05)];
/// With no more dispersion than this, a count is drawn as a plain Poisson one.
const BARELY_DISPERSED: f64 = 1.001;

/// An equation with the parameters of one sweep, at one site.
pub(super) struct SiteEquation<'e> {
    pub(super) equation: &'e ChainEquation,
    pub(super) coefficients: Vec<f64>,
    pub(super) dispersion: f64,
    /// What the site adds to the linear predictor of each row that takes part.
    pub(super) offsets: Vec<f64>,
}

/// Redraws the missing cells of one row, and keeps its predictors up to date.
pub(super) struct RowSampler<'a> {
    pub(super) fcs: &'a FcsModel<'a>,
    pub(super) equations: &'a [SiteEquation<'a>],
    /// The row's index among those that take part.
    pub(super) index: usize,
    pub(super) cells: &'a mut [f32],
    pub(super) predictors: &'a mut [f64],
    pub(super) random: &'a mut Random,
}

/// The logarithm of the probability that goes with these log odds.
fn log_probability(log_odds: f64) -> f64 {
    log_odds.min(0.0) - (-log_odds.abs()).exp().ln_1p()
}

impl<'a> RowSampler<'a> {
    fn equation(&self, target: EquationTarget) -> Option<&'a SiteEquation<'a>> {
        self.equations.iter().find(|fitted| fitted.equation.target == target)
    }

    /// The row's linear predictor in an equation.
    fn predict(&self, fitted: &SiteEquation) -> f64 {
        let terms = fitted.equation.predictors.iter().zip(&fitted.coefficients);
        fitted.offsets[self.index]
            + terms.map(|(&predictor, coefficient)| self.predictors[predictor] * coefficient).sum::<f64>()
    }

    fn set(&mut self, position: usize, value: f32) {
        self.cells[position] = value;
        self.fcs.variables[position].write(value, self.predictors);
        if !self.fcs.is_auxiliary(position) {
            self.fcs.write_terms(self.cells, self.predictors);
        }
    }

    /// The log-likelihood of the row's outcome, up to a constant. `explained` holds the outcome's equation and value,
    /// if there is one to explain.
    fn log_likelihood(&self, explained: Option<(&SiteEquation, f64)>) -> f64 {
        let Some((fitted, outcome)) = explained else { return 0.0 };
        let predictor = self.predict(fitted);
        match fitted.equation.family {
            Family::Linear => -0.5 * (outcome - predictor).powi(2) / fitted.dispersion,
            Family::Logistic => log_probability(if outcome > 0.0 { predictor } else { -predictor }),
            // Before a site's first event the hazard is zero, and its logarithm is not finite.
            _ if outcome == 0.0 => -predictor.exp() / fitted.dispersion,
            _ => (outcome * predictor - predictor.exp()) / fitted.dispersion,
        }
    }

    /// Redraws these cells, which are in the order of their positions: the covariates first, and then the outcome.
    pub(super) fn redraw(&mut self, missing_cells: &[&MissingCell]) {
        let (of_outcome, of_covariates) = missing_cells
            .split_at(missing_cells.partition_point(|missing| missing.position < self.fcs.outcome_columns()));
        let Some((formula, outcome_equation)) = self.fcs.formula.zip(self.equation(EquationTarget::Outcome))
        else {
            if self.fcs.formula.is_none() {
                of_covariates.iter().for_each(|missing| self.redraw_covariate(missing, None));
            }
            return;
        };
        // An outcome of which nothing is known says nothing of the rest.
        let is_unknown = of_outcome.iter().any(|missing| {
            missing.limit.is_none() && self.equation(EquationTarget::Missingness(missing.position)).is_none()
        });
        let explained =
            formula.observe(self.cells).filter(|_| !is_unknown).map(|row| (outcome_equation, row.outcome));
        of_covariates.iter().for_each(|missing| self.redraw_covariate(missing, explained));
        let (outcome, predictor) = (formula.outcome, self.predict(outcome_equation));
        for &missing in of_outcome {
            match (formula.family, &self.fcs.variables[missing.position].kind) {
                (Family::Linear, VariableKind::Number(scale)) => {
                    let current = outcome.value(self.cells);
                    let unscale = |scaled: f64| outcome.centre + outcome.unit * scaled;
                    self.redraw_number(
                        missing,
                        scale,
                        (current, predictor, outcome_equation.dispersion),
                        unscale,
                        None,
                    );
                }
                (_, VariableKind::Categories(categories)) => {
                    let probability = formula.family.response(predictor).0;
                    let holds = self.random.random::<f64>() < probability;
                    self.set(missing.position, categories[usize::from(holds)] as f32);
                }
                _ if is_unknown => {
                    let count = self.draw_count(
                        outcome.unit * predictor.exp(),
                        outcome_equation.dispersion * outcome.unit,
                    );
                    count.into_iter().for_each(|count| self.set(missing.position, count as f32));
                }
                _ => {}
            }
        }
    }

    /// Draws a count with this `mean`, and `dispersion` times the variance of a Poisson count: a negative binomial one.
    fn draw_count(&mut self, mean: f64, dispersion: f64) -> Option<f64> {
        let rate = Gamma::new(mean / (dispersion - 1.0), dispersion - 1.0)
            .ok()
            .filter(|_| dispersion > BARELY_DISPERSED);
        let rate = rate.map_or(mean, |gamma| self.random.sample(gamma));
        Some(self.random.sample(Poisson::new(rate.max(f64::MIN_POSITIVE)).ok()?))
    }

    fn redraw_covariate(&mut self, missing: &MissingCell, explained: Option<(&SiteEquation, f64)>) {
        let variable = &self.fcs.variables[missing.position];
        match &variable.kind {
            VariableKind::Number(scale) => {
                let Some(fitted) = self.equation(EquationTarget::Number(missing.position)) else { return };
                let normal =
                    (self.predictors[variable.predictors.start], self.predict(fitted), fitted.dispersion);
                self.redraw_number(missing, scale, normal, |scaled| scale.restore(scaled), explained);
            }
            VariableKind::Categories(categories) => {
                let (mut log_weights, mut log_none_later) = (vec![0.0; categories.len()], 0.0);
                for rank in (1..categories.len()).rev() {
                    let Some(fitted) = self.equation(EquationTarget::Category(missing.position, rank)) else {
                        return;
                    };
                    log_weights[rank] = log_none_later + log_probability(self.predict(fitted));
                    log_none_later += log_probability(-self.predict(fitted));
                }
                log_weights[0] = log_none_later;
                let before = self.cells[missing.position];
                for (log_weight, &category) in log_weights.iter_mut().zip(categories) {
                    self.set(missing.position, category as f32);
                    *log_weight += self.log_likelihood(explained);
                }
                let best = log_weights.iter().copied().fold(f64::NEG_INFINITY, f64::max);
                let rank = pick(
                    &Vec::from_iter(log_weights.iter().map(|log_weight| (log_weight - best).exp())),
                    self.random,
                );
                self.set(missing.position, if best.is_finite() { categories[rank] as f32 } else { before });
            }
        }
    }

    /// Redraws a number by Metropolis-Hastings. It works on the scale on which the number's equation is normal, where
    /// the number now stands at `current`. `unscale` leads from there to the column's units.
    fn redraw_number(
        &mut self,
        missing: &MissingCell,
        scale: &Scale,
        (mut current, mean, variance): (f64, f64, f64),
        unscale: impl Fn(f64) -> f64,
        explained: Option<(&SiteEquation, f64)>,
    ) {
        let selection =
            self.equation(EquationTarget::Missingness(missing.position)).filter(|_| missing.limit.is_none());
        let evidence = |row: &Self| {
            row.log_likelihood(explained)
                + selection.map_or(0.0, |fitted| log_probability(row.predict(fitted)))
        };
        let is_direct_draw = explained.is_none() && selection.is_none() && missing.limit.is_none();
        let (mut cell, mut log_evidence) = (self.cells[missing.position], evidence(self));
        for stride in PROPOSALS {
            let noise = variance.sqrt() * self.random.sample::<f64, _>(StandardNormal);
            let next = stride.map_or(mean + noise, |stride| current + stride * noise);
            let proposed = unscale(next) as f32;
            if !scale.is_inside(proposed.into())
                || missing.limit.is_some_and(|limit| (proposed < limit.value) != limit.is_below)
            {
                continue;
            }
            self.set(missing.position, proposed);
            let log_prior_ratio =
                stride.map_or(0.0, |_| 0.5 * ((current - mean).powi(2) - (next - mean).powi(2)) / variance);
            let next_evidence = evidence(self);
            if self.random.random::<f64>() < (next_evidence - log_evidence + log_prior_ratio).exp() {
                (current, cell, log_evidence) = (next, proposed, next_evidence);
                if is_direct_draw {
                    return;
                }
            }
        }
        self.set(missing.position, cell);
    }
}
