//! Redrawing the gaps of one row.

use rand::RngExt;
use rand_distr::{Gamma, Poisson, StandardNormal};

use super::equation::{Equation, Target};
use super::scheme::{Kind, Scheme};
use crate::analysis::sample::Gap;
use crate::data::Scale;
use crate::math::glm::Family;
use crate::math::random::{Random, pick};

/// A number takes a step of Metropolis and Hastings for each of these: `None` proposes a fresh draw from its own
/// equation, and otherwise it moves by so many of that one's standard deviations, which finds a narrow peak.
const PROPOSALS: [Option<f64>; 6] = [None, None, Some(1.0), None, Some(0.3), Some(0.05)];
/// With no more dispersion than this, a count is drawn as a plain Poisson one.
const BARELY_DISPERSED: f64 = 1.001;

/// An equation with the parameters of one sweep, at one site.
pub(super) struct Fitted<'e> {
    pub(super) equation: &'e Equation,
    pub(super) coefficients: Vec<f64>,
    pub(super) dispersion: f64,
    /// What the site adds to the linear predictor of each row that takes part.
    pub(super) offsets: Vec<f64>,
}

pub(super) struct Row<'a> {
    pub(super) scheme: &'a Scheme<'a>,
    pub(super) equations: &'a [Fitted<'a>],
    /// Among the rows that take part.
    pub(super) number: usize,
    pub(super) cells: &'a mut [f32],
    pub(super) predictors: &'a mut [f64],
    pub(super) random: &'a mut Random,
}

/// The logarithm of the chance that goes with these log odds.
fn log_chance(log_odds: f64) -> f64 {
    log_odds.min(0.0) - (-log_odds.abs()).exp().ln_1p()
}

impl<'a> Row<'a> {
    fn equation(&self, target: Target) -> Option<&'a Fitted<'a>> {
        self.equations.iter().find(|own| own.equation.target == target)
    }

    fn predict(&self, own: &Fitted) -> f64 {
        let terms = own.equation.predictors.iter().zip(&own.coefficients);
        own.offsets[self.number]
            + terms.map(|(&predictor, coefficient)| self.predictors[predictor] * coefficient).sum::<f64>()
    }

    fn set(&mut self, place: usize, value: f32) {
        self.cells[place] = value;
        self.scheme.variables[place].write(value, self.predictors);
        if !self.scheme.is_auxiliary(place) {
            self.scheme.write_terms(self.cells, self.predictors);
        }
    }

    /// Up to a constant: that of the outcome, if there is one to explain.
    fn log_likelihood(&self, explained: Option<(&Fitted, f64)>) -> f64 {
        let Some((own, outcome)) = explained else { return 0.0 };
        let predictor = self.predict(own);
        match own.equation.family {
            Family::Linear => -0.5 * (outcome - predictor).powi(2) / own.dispersion,
            Family::Logistic => log_chance(if outcome > 0.0 { predictor } else { -predictor }),
            // Before a site's first event the hazard is zero, and its logarithm is not finite.
            _ if outcome == 0.0 => -predictor.exp() / own.dispersion,
            _ => (outcome * predictor - predictor.exp()) / own.dispersion,
        }
    }

    /// `gaps` are in the order of their places.
    pub(super) fn redraw(&mut self, gaps: &[&Gap]) {
        let (of_outcome, of_covariates) =
            gaps.split_at(gaps.partition_point(|gap| gap.place < self.scheme.responses()));
        let Some((formula, own)) = self.scheme.formula.zip(self.equation(Target::Outcome)) else {
            if self.scheme.formula.is_none() {
                of_covariates.iter().for_each(|gap| self.redraw_covariate(gap, None));
            }
            return;
        };
        // An outcome of which nothing is known says nothing of the rest.
        let is_blank = of_outcome
            .iter()
            .any(|gap| gap.limit.is_none() && self.equation(Target::Gap(gap.place)).is_none());
        let explained = formula.observe(self.cells).filter(|_| !is_blank).map(|row| (own, row.outcome));
        of_covariates.iter().for_each(|gap| self.redraw_covariate(gap, explained));
        let (outcome, predictor) = (formula.outcome, self.predict(own));
        for &gap in of_outcome {
            match (formula.family, &self.scheme.variables[gap.place].kind) {
                (Family::Linear, Kind::Number(scale)) => {
                    let now = outcome.value(self.cells);
                    let value = |own: f64| outcome.centre + outcome.unit * own;
                    self.redraw_number(gap, scale, (now, predictor, own.dispersion), value, None);
                }
                (_, Kind::Labels(labels)) => {
                    let chance = formula.family.response(predictor).0;
                    let holds = self.random.random::<f64>() < chance;
                    self.set(gap.place, labels[usize::from(holds)] as f32);
                }
                _ if is_blank => {
                    let count = self.count(outcome.unit * predictor.exp(), own.dispersion * outcome.unit);
                    count.into_iter().for_each(|count| self.set(gap.place, count as f32));
                }
                _ => {}
            }
        }
    }

    /// With this `mean`, and so many times the variance of a Poisson count.
    fn count(&mut self, mean: f64, dispersion: f64) -> Option<f64> {
        let rate = Gamma::new(mean / (dispersion - 1.0), dispersion - 1.0)
            .ok()
            .filter(|_| dispersion > BARELY_DISPERSED);
        let rate = rate.map_or(mean, |own| self.random.sample(own));
        Some(self.random.sample(Poisson::new(rate.max(f64::MIN_POSITIVE)).ok()?))
    }

    fn redraw_covariate(&mut self, gap: &Gap, explained: Option<(&Fitted, f64)>) {
        let variable = &self.scheme.variables[gap.place];
        match &variable.kind {
            Kind::Number(scale) => {
                let Some(own) = self.equation(Target::Number(gap.place)) else { return };
                let normal = (self.predictors[variable.predictors.start], self.predict(own), own.dispersion);
                self.redraw_number(gap, scale, normal, |own| scale.restore(own), explained);
            }
            Kind::Labels(labels) => {
                let (mut logs, mut rest) = (vec![0.0; labels.len()], 0.0);
                for rank in (1..labels.len()).rev() {
                    let Some(own) = self.equation(Target::Label(gap.place, rank)) else { return };
                    logs[rank] = rest + log_chance(self.predict(own));
                    rest += log_chance(-self.predict(own));
                }
                logs[0] = rest;
                let before = self.cells[gap.place];
                for (log, &label) in logs.iter_mut().zip(labels) {
                    self.set(gap.place, label as f32);
                    *log += self.log_likelihood(explained);
                }
                let best = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
                let rank = pick(&Vec::from_iter(logs.iter().map(|log| (log - best).exp())), self.random);
                self.set(gap.place, if best.is_finite() { labels[rank] as f32 } else { before });
            }
        }
    }

    /// On a scale on which it stands at `now` and its equation is normal, and from which `value` leads to its column's units.
    fn redraw_number(
        &mut self,
        gap: &Gap,
        scale: &Scale,
        (mut now, mean, variance): (f64, f64, f64),
        value: impl Fn(f64) -> f64,
        explained: Option<(&Fitted, f64)>,
    ) {
        let selection = self.equation(Target::Gap(gap.place)).filter(|_| gap.limit.is_none());
        let evidence = |row: &Self| {
            row.log_likelihood(explained) + selection.map_or(0.0, |own| log_chance(row.predict(own)))
        };
        let is_plain = explained.is_none() && selection.is_none() && gap.limit.is_none();
        let (mut cell, mut log_evidence) = (self.cells[gap.place], evidence(self));
        for stride in PROPOSALS {
            let noise = variance.sqrt() * self.random.sample::<f64, _>(StandardNormal);
            let next = stride.map_or(mean + noise, |stride| now + stride * noise);
            let own = value(next) as f32;
            if !scale.is_inside(own.into())
                || gap.limit.is_some_and(|limit| (own < limit.value) != limit.is_below)
            {
                continue;
            }
            self.set(gap.place, own);
            let by_equation =
                stride.map_or(0.0, |_| 0.5 * ((now - mean).powi(2) - (next - mean).powi(2)) / variance);
            let next_evidence = evidence(self);
            if self.random.random::<f64>() < (next_evidence - log_evidence + by_equation).exp() {
                (now, cell, log_evidence) = (next, own, next_evidence);
                if is_plain {
                    return;
                }
            }
        }
        self.set(gap.place, cell);
    }
}
