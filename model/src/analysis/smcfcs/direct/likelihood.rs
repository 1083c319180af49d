//! The likelihood of a direct equation at one site.
//!
//! A value `y` has a density in proportion to `exp(y × predictors × coefficients − precision × y² / 2)`, times the likelihood of the
//! outcome under the planned regression. That *tilt* keeps the draws compatible with curves, products and hazards. The free
//! coefficients let the surrogate's errors differ, and make the draws match the recorded values' totals even where the model is wrong.
//! A category is the same with `y` at 0 or 1.

use nalgebra::{DMatrix, DVector};

use crate::analysis::design::{Design, weighted_products};
use crate::analysis::smcfcs::model::{ChainEquation, LocalFrame, keep_above, standard_normals};
use crate::math::glm::Newton;
use crate::math::random::Random;

/// The precisions of the priors on a site's departures, in local coordinates: in the intercept, in the surrogate's slope,
/// and in a number's precision, as a share of it.
const INTERCEPT_PRECISION: f64 = 1.0;
const SLOPE_PRECISION: f64 = 4.0;
const PRECISION_PRECISION: f64 = 4.0;
/// A site's precision may be less than the common one by this share, beyond which its lattices would be too short.
const LARGEST_FALL: f64 = 0.85;
/// Newton's method finds the departures in at most so many steps, of at most this size.
const MAX_STEPS: usize = 20;
const MAX_CHANGE: f64 = 1.0;
const STEP_TOLERANCE: f64 = 1e-2;

/// The values that each of a design's rows could have had, in [local coordinates](LocalFrame).
#[derive(Default)]
pub(crate) struct Supports {
    /// Each value, with its log density under the common coefficients.
    pub(crate) points: Vec<[f64; 2]>,
    /// For each row, where its points end, and the value that it has.
    pub(crate) rows: Vec<(usize, f64)>,
}

/// The residuals of a row's two statistics, `y` and `−y² / 2`, and their covariance.
#[derive(Clone, Copy, Default)]
struct RowMoments {
    residuals: [f64; 2],
    variances: [f64; 2],
    covariance: f64,
}

impl RowMoments {
    /// The moments over some `points`, once the two statistics' coefficients have changed by `change`.
    fn of(points: &[[f64; 2]], observed: f64, change: [f64; 2]) -> Self {
        let height = |&[value, height]: &[f64; 2]| height + value * (change[0] - 0.5 * change[1] * value);
        let (highest, mut sums) = (points.iter().map(height).fold(f64::MIN, f64::max), [0.0; 6]);
        for point in points {
            let (linear, square) = (point[0] - observed, -0.5 * (point[0] * point[0] - observed * observed));
            let (weight, powers) = (
                (height(point) - highest).exp(),
                [1.0, linear, square, linear * linear, square * square, linear * square],
            );
            sums.iter_mut().zip(powers).for_each(|(sum, power)| *sum += weight * power);
        }
        let [_, linear, square, linears, squares, both] =
            sums.map(|sum| sum / sums[0].max(f64::MIN_POSITIVE));
        Self {
            residuals: [-linear, -square],
            variances: [linears - linear * linear, squares - square * square],
            covariance: both - linear * square,
        }
    }
}

pub(crate) struct DirectLikelihood<'d> {
    equation: &'d ChainEquation,
    design: &'d Design,
    supports: Supports,
    /// The directions in which the site may depart from the common unknowns, as `[unknowns, departures]`.
    directions: DMatrix<f64>,
    precisions: DVector<f64>,
    /// How each departure moves the coefficient of `y` in each row, as `[departures, rows]`.
    slopes: DMatrix<f64>,
    /// How far the coefficient of `−y² / 2` may fall.
    largest_fall: f64,
}

impl<'d> DirectLikelihood<'d> {
    /// The common `unknowns` and their frame are those of the `supports`. Unless the site `has_records`, only its intercept departs.
    pub(crate) fn new(
        equation: &'d ChainEquation,
        design: &'d Design,
        supports: Supports,
        (unknowns, LocalFrame { reference, variance }): (&[f64], &LocalFrame),
        has_records: bool,
    ) -> Self {
        let unit = |place: usize| DVector::from_fn(unknowns.len(), |other, _| f64::from(other == place));
        let mut departures = vec![(unit(0), INTERCEPT_PRECISION)];
        if let Some(lead) = equation.lead().filter(|_| has_records) {
            departures.push((unit(lead), SLOPE_PRECISION));
            // A noisier surrogate loses weight along with the precision, and the other predictors keep theirs.
            let change = |place: usize, _| match place {
                _ if place == equation.len() => 1.0,
                _ if place == 0 || place == lead => 0.0,
                _ => -variance.sqrt() * reference[place],
            };
            departures.extend(
                equation
                    .has_precision()
                    .then(|| (DVector::from_fn(unknowns.len(), change), PRECISION_PRECISION)),
            );
        }
        let (directions, precisions): (Vec<_>, Vec<_>) = departures.into_iter().unzip();
        let directions = DMatrix::from_columns(&directions);
        let slopes = directions.rows(0, equation.len()).tr_mul(&design.terms);
        let largest_fall = LARGEST_FALL
            * unknowns.get(equation.len()).map_or(1.0, |precision| (precision * variance).clamp(0.0, 1.0));
        Self { largest_fall, equation, design, supports, directions, precisions: precisions.into(), slopes }
    }

    /// How each departure moves the coefficient of `−y² / 2`.
    fn curvatures(&self) -> DVector<f64> {
        let of = |departure: usize, _| {
            self.directions.get((self.equation.len(), departure)).copied().unwrap_or(0.0)
        };
        DVector::from_fn(self.precisions.len(), of)
    }

    fn moments(&self, departures: &DVector<f64>) -> impl Iterator<Item = RowMoments> {
        let (slopes, curvature, mut start) =
            (self.slopes.tr_mul(departures), self.curvatures().dot(departures), 0);
        self.supports.rows.iter().enumerate().map(move |(row, &(end, observed))| {
            let points = &self.supports.points[std::mem::replace(&mut start, end)..end];
            RowMoments::of(points, observed, [slopes[row], curvature])
        })
    }

    /// The score and the information of the `departures`, with their prior.
    fn derivatives(&self, departures: &DVector<f64>) -> (DVector<f64>, DMatrix<f64>) {
        let (mut score, mut information) =
            (-self.precisions.component_mul(departures), DMatrix::from_diagonal(&self.precisions));
        let (curvatures, count) = (self.curvatures(), departures.len());
        for ((moments, slopes), observation) in self
            .moments(departures)
            .zip(self.slopes.as_slice().chunks_exact(count))
            .zip(&self.design.observations)
        {
            let RowMoments { residuals, variances, covariance } = moments;
            for one in 0..count {
                let (slope, curvature) =
                    (observation.weight * slopes[one], observation.weight * curvatures[one]);
                score[one] += slope * residuals[0] + curvature * residuals[1];
                for other in 0..count {
                    information[(one, other)] += slopes[other]
                        * (slope * variances[0] + curvature * covariance)
                        + curvatures[other] * (slope * covariance + curvature * variances[1]);
                }
            }
        }
        (score, information)
    }

    /// The root of the departures' score plus a `perturbation`, with the information there.
    fn solve(
        &self,
        mut departures: DVector<f64>,
        perturbation: &DVector<f64>,
    ) -> (DVector<f64>, DMatrix<f64>) {
        let curvatures = self.curvatures();
        for step in 1.. {
            let (score, information) = self.derivatives(&departures);
            let Some(factor) = information.clone().cholesky() else { return (departures, information) };
            let mut change = factor.solve(&(score + perturbation));
            // The precision may fall only half of the way to its least in one step.
            keep_above(
                &mut change,
                &curvatures,
                -0.5 * (curvatures.dot(&departures) + self.largest_fall),
                &factor,
            );
            departures += &change / (change.amax() / MAX_CHANGE).max(1.0);
            if change.amax() < STEP_TOLERANCE || step == MAX_STEPS {
                return (departures, information);
            }
        }
        unreachable!("the loop returns at its last step")
    }

    /// The site's departure from the common unknowns, in local coordinates: the likeliest one, or with `random` a draw.
    pub(crate) fn departure(&self, random: Option<&mut Random>) -> DVector<f64> {
        let zero = DVector::zeros(self.precisions.len());
        let (mut departures, information) = self.solve(zero.clone(), &zero);
        if let Some((random, factor)) = random.zip(information.cholesky()) {
            departures = self.solve(departures, &(factor.l() * standard_normals(zero.len(), random))).0;
        }
        &self.directions * departures
    }

    /// The score and the information of the common unknowns, in local coordinates, profiled over the site's departures. The squared
    /// error is the total of the rows' variances.
    pub(crate) fn newton(&self) -> Newton {
        let (design, zero) = (self.design, DVector::zeros(self.precisions.len()));
        let moments = Vec::from_iter(self.moments(&self.solve(zero.clone(), &zero).0));
        let weights = Vec::from_iter(design.observations.iter().map(|observation| observation.weight));
        let weighted = |weights: &[f64], part: fn(&RowMoments) -> f64| {
            DVector::from_iterator(
                weights.len(),
                weights.iter().zip(&moments).map(|(weight, row)| weight * part(row)),
            )
        };
        let squared_error = weighted(&weights, |row| row.variances[0]).sum();
        // The entry for a pair of categories would give the variance of a patient who is alone in it, so they count with the mean one.
        let mean_variance = squared_error / weights.iter().sum::<f64>();
        let shown = |(index, (&weight, row)): (usize, (&f64, &RowMoments))| match design
            .weighting
            .thin_pair_factor(design.patient(index))
        {
            Some(_) => weight * mean_variance / row.variances[0].max(f64::EPSILON),
            None => weight,
        };
        let shown = Vec::from_iter(weights.iter().zip(&moments).enumerate().map(shown));
        let mut score = &design.terms * weighted(&weights, |row| row.residuals[0]);
        let mut information =
            weighted_products(&design.terms, weighted(&shown, |row| row.variances[0]).as_slice());
        if self.equation.has_precision() {
            let last = self.equation.len();
            let border = (&design.terms * weighted(&shown, |row| row.covariance))
                .push(weighted(&shown, |row| row.variances[1]).sum());
            score = score.push(weighted(&weights, |row| row.residuals[1]).sum());
            information = information.resize(last + 1, last + 1, 0.0);
            information.set_column(last, &border);
            information.set_row(last, &border.transpose());
        }
        let with_departures = &information * &self.directions;
        let of_departures =
            self.directions.tr_mul(&with_departures) + DMatrix::from_diagonal(&self.precisions);
        if let Some(factor) = of_departures.cholesky() {
            information -= &with_departures * factor.solve(&with_departures.transpose());
        }
        Newton { rows: design.blurred_count(|_| true), squared_error, score, information }
    }
}
