//! Redrawing the missing cells of one row from the joint model.

use rand::RngExt;
use rand_distr::{Gamma, Poisson, StandardNormal};

use super::site_equation::{SiteEquation, find, sequel_likelihood};
use crate::analysis::frame::MissingCell;
use crate::analysis::smcfcs::model::{EquationTarget, FcsModel, VariableKind};
use crate::data::Scale;
use crate::math::glm::{Family, log_probability};
use crate::math::random::{Random, pick};

/// A number takes one Metropolis-Hastings step for each of these. `None` proposes a fresh draw from its equation. The
/// others move it by so many of that equation's standard deviations, which finds a narrow peak.
const PROPOSALS: [Option<f64>; 6] = [None, None, Some(1.0), None, Some(0.3), Some(0.05)];
/// With no more dispersion than this, a count is drawn as a plain Poisson one.
const BARELY_DISPERSED: f64 = 1.001;

/// Redraws the missing cells of one row, and keeps its predictors up to date.
pub(crate) struct RowSampler<'a> {
    pub(crate) fcs: &'a FcsModel<'a>,
    pub(crate) equations: &'a [SiteEquation<'a>],
    /// For each column, the covariates whose likelihoods count in its draws.
    pub(crate) sequels: &'a [Vec<usize>],
    pub(crate) row: usize,
    pub(crate) cells: &'a mut [f32],
    pub(crate) predictors: &'a mut [f64],
    pub(crate) random: &'a mut Random,
}

impl<'a> RowSampler<'a> {
    fn equation(&self, target: EquationTarget) -> Option<&'a SiteEquation<'a>> {
        find(self.equations, target)
    }

    /// The row's linear predictor in an equation.
    fn predict(&self, fitted: &SiteEquation) -> f64 {
        fitted.predict(self.row, self.predictors)
    }

    /// Returns whether the `value` is possible.
    fn set(&mut self, position: usize, value: f32) -> bool {
        self.fcs.set(position, value, self.cells, self.predictors)
    }

    /// The log-likelihood of what follows the column at a `position`: its sequels, and the row's outcome if that is `explained`.
    fn log_likelihood(&self, position: usize, explained: Option<&SiteEquation>) -> f64 {
        let of_sequels = sequel_likelihood(
            self.fcs,
            (self.equations, &self.sequels[position]),
            self.row,
            (self.cells, self.predictors),
        );
        let Some((fitted, formula)) = explained.zip(self.fcs.formula) else { return of_sequels };
        let outcome = formula.response(self.cells);
        of_sequels
            + outcome
                .map_or(f64::NEG_INFINITY, |outcome| fitted.log_likelihood(outcome, self.predict(fitted)))
    }

    /// Redraws these cells, which are in the order of their positions: the covariates first, and then the outcome.
    pub(crate) fn redraw(&mut self, missing_cells: &[&MissingCell]) {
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
        let explained = (!is_unknown).then_some(outcome_equation);
        of_covariates.iter().for_each(|missing| self.redraw_covariate(missing, explained));
        let (outcome, predictor) = (&formula.outcome, self.predict(outcome_equation));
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
                (Family::Ordinal, _) => {
                    let (categories, shares) =
                        (&formula.outcome_categories, self.fcs.schema.columns[formula.columns[0]].shares());
                    let joined = &categories
                        [outcome_equation.cuts.draw(predictor, self.random.random(), categories.len())];
                    let commonest = joined.iter().max_by(|&&a, &&b| shares[a].total_cmp(&shares[b]));
                    commonest
                        .into_iter()
                        .for_each(|&category| _ = self.set(missing.position, category as f32));
                }
                (_, VariableKind::Categories(categories)) => {
                    let categories =
                        if outcome.category.is_some() { &formula.outcome_categories } else { categories };
                    let probability = outcome_equation.equation.family.response(predictor).0;
                    let holds = self.random.random::<f64>() < probability;
                    self.set(missing.position, categories[usize::from(holds)] as f32);
                }
                _ if is_unknown => {
                    let count = self.draw_count(
                        outcome.unit * predictor.exp(),
                        outcome_equation.dispersion * outcome.unit,
                    );
                    count.into_iter().for_each(|count| _ = self.set(missing.position, count as f32));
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

    fn redraw_covariate(&mut self, missing: &MissingCell, explained: Option<&SiteEquation>) {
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
                    let is_possible = self.set(missing.position, category as f32);
                    *log_weight += if is_possible {
                        self.log_likelihood(missing.position, explained)
                    } else {
                        f64::NEG_INFINITY
                    };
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
        explained: Option<&SiteEquation>,
    ) {
        let selection =
            self.equation(EquationTarget::Missingness(missing.position)).filter(|_| missing.limit.is_none());
        let evidence = |row: &Self| {
            row.log_likelihood(missing.position, explained)
                + selection.map_or(0.0, |fitted| log_probability(row.predict(fitted)))
        };
        let is_direct_draw = explained.is_none()
            && selection.is_none()
            && missing.limit.is_none()
            && self.sequels[missing.position].is_empty();
        let (mut cell, mut log_evidence) = (self.cells[missing.position], evidence(self));
        for stride in PROPOSALS {
            let noise = variance.sqrt() * self.random.sample::<f64, _>(StandardNormal);
            let next = stride.map_or(mean + noise, |stride| current + stride * noise);
            let proposed = unscale(next) as f32;
            if !scale.is_inside(proposed.into())
                || missing.limit.is_some_and(|limit| (proposed < limit.value) != limit.is_below)
                || !self.set(missing.position, proposed)
            {
                continue;
            }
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
