//! The coordinator's step for one equation: a Newton step, and a draw from the posterior about it.

use nalgebra::{Cholesky, DMatrix, DVector, Dyn};
use rand::RngExt;
use rand_distr::{ChiSquared, StandardNormal};

use super::equation::{ChainEquation, EquationTarget};
use super::local_frame::LocalFrame;
use crate::analysis::estimation::start_cuts;
use crate::math::glm::{Block, Family, Newton, Penalty, Ridge};
use crate::math::random::Random;

/// No slope of a non-linear equation moves by more than this, or than its own size, in one step.
const MAX_STEP: f64 = 1.5;
/// In one step, a number's precision falls by at most half, and at most doubles.
const PRECISION_STEP: [f64; 2] = [0.5, 1.0];
/// Telling auxiliaries can leave a count less variance than a Poisson count has, down to this share of it.
const LEAST_DISPERSION: f64 = 0.25;
/// A slope of the chance of being validated gets at most this precision, and does so unless it is about 1.7 standard errors from zero.
const FIRMEST_PRECISION: f64 = 1e5;
const SURCHARGE: f64 = 2.0;
const MIN_VARIANCE: f64 = 1e-8;
/// However few rows a direct equation has, its residual variance is taken to be at most this many times too small.
const MAX_OVERFIT: f64 = 2.0;

pub(crate) fn standard_normals(count: usize, random: &mut Random) -> DVector<f64> {
    DVector::from_fn(count, |_, _| random.sample(StandardNormal))
}

/// Turns a Newton step, `change`, into the best one that goes at least as far as `least` in some `direction`. `factor` is the information's.
pub(crate) fn keep_above(
    change: &mut DVector<f64>,
    direction: &DVector<f64>,
    least: f64,
    factor: &Cholesky<f64, Dyn>,
) {
    let shortfall = least - direction.dot(change);
    if shortfall > 0.0 {
        let response = factor.solve(direction);
        *change += &response * (shortfall / direction.dot(&response));
    }
}

/// A number's `unknowns`, and then those of its `reference` fit.
fn joined(unknowns: &DVector<f64>, reference: &[f64]) -> DVector<f64> {
    [unknowns.as_slice(), reference].concat().into()
}

/// Shortens a `change` in a non-linear equation's `coefficients` that goes too far.
fn limit(change: &mut DVector<f64>, coefficients: &DVector<f64>) {
    let excess =
        change.iter().zip(coefficients).skip(1).map(|(change, now)| change.abs() / now.abs().max(MAX_STEP));
    *change /= excess.fold(1.0, f64::max);
}

impl ChainEquation {
    /// The equation's next parameters: after a Newton step, and with `random` a posterior draw about that. They stay as they are if
    /// the sites sent nothing. A direct equation keeps its randomness in the chain's `perturbations`.
    pub(crate) fn step(
        &self,
        parameters: &[f32],
        newton: Newton,
        perturbations: &mut [f32],
        random: Option<&mut Random>,
    ) -> Vec<f32> {
        let (unknowns, dispersion) = self.read(parameters);
        let next = match self.direct {
            _ if newton.rows < self.len() as f64 + 1.0 => None,
            None if self.family == Family::Ordinal => self.ordinal_step(unknowns, newton, random),
            None => self.joint_step(unknowns.into(), newton, random),
            Some(_) if matches!(self.target, EquationTarget::Recorded(_)) && self.lead().is_some() => {
                self.selective_step(unknowns, &newton)
            }
            Some(_) if self.has_precision() && dispersion == 0.0 => self.least_squares(newton),
            Some(_) => {
                let perturbation = &mut perturbations[self.parameters()][..self.unknowns()];
                self.direct_step((unknowns.into(), self.frame(parameters)), newton, perturbation, random)
            }
        };
        next.map(|(unknowns, dispersion)| {
            Vec::from_iter(unknowns.iter().chain([&dispersion]).map(|&value| value as f32))
        })
        .filter(|next| next.iter().all(|parameter| parameter.is_finite()))
        .unwrap_or_else(|| parameters[self.parameters()].to_vec())
    }

    fn joint_step(
        &self,
        mut coefficients: DVector<f64>,
        mut newton: Newton,
        random: Option<&mut Random>,
    ) -> Option<(DVector<f64>, f64)> {
        let residual_degrees = newton.rows - coefficients.len() as f64;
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
            Family::Poisson => {
                (newton.squared_error / residual_degrees).max(LEAST_DISPERSION * self.min_dispersion)
            }
            Family::Logistic | Family::Cox | Family::Ordinal => 1.0,
        };
        if self.family != Family::Linear {
            limit(&mut change, &coefficients);
        }
        coefficients += change;
        if let Some(random) = random {
            if self.family == Family::Linear {
                dispersion *= residual_degrees / random.sample(ChiSquared::new(residual_degrees).ok()?);
            }
            let noise = standard_normals(coefficients.len(), random);
            coefficients += factor.l().tr_solve_lower_triangular(&noise)? * dispersion.sqrt();
        }
        if self.sign.is_some_and(|sign| sign * coefficients[1] < 0.0) {
            coefficients[1] = 0.0;
        }
        Some((coefficients, dispersion))
    }

    /// The first step finds the cuts that are in use. The later ones keep those in order, and the others at zero.
    fn ordinal_step(
        &self,
        mut coefficients: Vec<f64>,
        newton: Newton,
        random: Option<&mut Random>,
    ) -> Option<(DVector<f64>, f64)> {
        let (used, unused): (Vec<usize>, Vec<usize>) =
            self.cuts.clone().partition(|&cut| coefficients[cut] != 0.0);
        if used.is_empty() {
            start_cuts(&mut coefficients, self.cuts.clone(), &newton);
            return Some((coefficients.into(), 1.0));
        }
        let (mut next, dispersion) = self.joint_step(coefficients.into(), newton, random)?;
        unused.into_iter().chain([0]).for_each(|term| next[term] = 0.0);
        let mut intercepts = Vec::from_iter(used.iter().map(|&cut| next[cut]));
        intercepts.sort_unstable_by(|a, b| b.total_cmp(a));
        used.into_iter().zip(intercepts).for_each(|(cut, intercept)| next[cut] = intercept);
        Some((next, dispersion))
    }

    /// A step for the chance of being validated, in which each coefficient is shrunk by its own evidence. Rows are picked by a few columns,
    /// and chance slopes for the others would only make the weights noisy. Raking makes up for a small slope that is lost.
    fn selective_step(&self, coefficients: Vec<f64>, newton: &Newton) -> Option<(DVector<f64>, f64)> {
        let block = |place: usize| {
            let least = self.precision(place);
            Block {
                terms: 1,
                penalty: Penalty { least, most: if place == 0 { least } else { FIRMEST_PRECISION } },
            }
        };
        let (before, mut ridge) =
            (DVector::from_column_slice(&coefficients), Ridge { coefficients, inverse: Vec::new() });
        ridge.sceptical_step(self.family, newton, &Vec::from_iter((0..self.len()).map(block)), SURCHARGE)?;
        let mut change = DVector::from_vec(ridge.coefficients) - &before;
        limit(&mut change, &before);
        Some((before + change, 1.0))
    }

    /// The start of a number's direct equation, from the sums of a plain linear regression.
    fn least_squares(
        &self,
        Newton { rows, squared_error, score, information }: Newton,
    ) -> Option<(DVector<f64>, f64)> {
        let terms = self.len();
        let (score, information) =
            (score.remove_row(terms), information.remove_row(terms).remove_column(terms));
        let newton = Newton { rows, squared_error, score, information };
        let (coefficients, variance) = self.joint_step(DVector::zeros(terms), newton, None)?;
        let unknowns = coefficients.push(1.0) / variance;
        Some((joined(&unknowns, unknowns.as_slice()), variance))
    }

    /// A step towards the root of the score plus a random `perturbation`, which is drawn once for the chain (Hu and Kalbfleisch, 2000).
    /// Over the chains, the imputations then match the validated rows' totals on average. Normal draws about the mode would not: they
    /// pull every probability towards a half. A latent column's values change at each sweep, and so must its perturbation.
    fn direct_step(
        &self,
        (unknowns, frame): (DVector<f64>, LocalFrame),
        Newton { rows, squared_error, score, information }: Newton,
        perturbation: &mut [f32],
        random: Option<&mut Random>,
    ) -> Option<(DVector<f64>, f64)> {
        let (local, variance, is_warming_up) =
            (frame.to_unknowns(unknowns.len()), frame.variance, random.is_none());
        let precision =
            |place: usize, _| if place < self.len() { variance * self.precision(place) } else { 0.0 };
        let precisions = DVector::from_fn(unknowns.len(), precision);
        let factor =
            (information + local.tr_mul(&(DMatrix::from_diagonal(&precisions) * &local))).cholesky()?;
        if let Some(random) =
            random.filter(|_| self.is_latent() || perturbation.iter().all(|&part| part == 0.0))
        {
            let overfit =
                if self.has_precision() { (rows / (rows - self.len() as f64)).min(MAX_OVERFIT) } else { 1.0 };
            let noise = factor.l() * standard_normals(unknowns.len(), random) * overfit.sqrt();
            let natural = local.tr_solve_upper_triangular(&noise)?;
            perturbation.iter_mut().zip(&natural).for_each(|(part, &noise)| *part = noise as f32);
        }
        let perturbation =
            DVector::from_iterator(unknowns.len(), perturbation.iter().map(|&part| f64::from(part)));
        let mut change =
            factor.solve(&(score + local.tr_mul(&(perturbation - precisions.component_mul(&unknowns)))));
        if !self.has_precision() {
            limit(&mut change, &unknowns);
            return Some((unknowns + change, 1.0));
        }
        // The tilt need not fall off in the tails, so the equation's own precision must stay positive.
        let (last, local_variance) = (self.len(), squared_error / rows);
        keep_above(
            &mut change,
            &DVector::from_fn(last + 1, |place, _| f64::from(place == last)),
            -PRECISION_STEP[0] * unknowns[last] * variance,
            &factor,
        );
        let growth = change[last] * local_variance;
        let excess = (growth.abs() / PRECISION_STEP[usize::from(growth > 0.0)]).max(1.0);
        let unknowns = unknowns + local * change / excess;
        Some(match is_warming_up {
            true => (
                joined(&unknowns, unknowns.as_slice()),
                (variance * local_variance / (1.0 + growth / excess)).max(MIN_VARIANCE),
            ),
            false => (joined(&unknowns, &frame.reference), variance),
        })
    }
}
