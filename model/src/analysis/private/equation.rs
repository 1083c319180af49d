//! A linear or logistic regression from a few noisy sums: moments first, and then Newton steps in whitened terms.
//!
//! Cutting a row's score to length would bias the fit, as when events are rare. So a row is weighted down by its terms alone,
//! far enough for any outcome to fit (Mallows), and a linear residual is cut alike on both sides (Huber).

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use crate::math::glm::Family;
use crate::math::kernels::dot;
use crate::math::symmetric::{add_outer, map_eigenvalues, softly_above, unpacked};
use crate::math::triangle;
use crate::sums::{Noisy, clipping};

pub(super) const DROWNED: &str = "The noise drowns this regression. More complete rows, a larger epsilon, or fewer terms and regressions would help, and so would grouping a rare label.";
const UNSETTLED: &str = "The fit did not settle in the few steps that a private study has; a term may separate the outcome. Use fewer terms.";

/// The shares of a step's budget: for the residuals' size, the score, the information, and the scores' products.
const EARLY_PARTS: [f64; 4] = [0.04, 0.56, 0.4, 0.0];
const LAST_PARTS: [f64; 4] = [0.0, 0.55, 0.15, 0.3];
/// Of the first sum's, for the count of patients.
const COUNT: f64 = 0.05;
/// Over their usual values: the squared length of a row's terms, and a squared residual.
const LARGEST_SQUARES: f64 = 2.5;
const LARGEST_RESIDUAL: f64 = 6.0;
/// In standard deviations. Residuals are cut the less, the more patients there are: so far that the noise is this share of
/// the score's sampling error, or that of its variance.
const CUTS: [f64; 2] = [1.5, 8.0];
const NOISE_IN_THE_SCORE: f64 = 0.6;
const NOISE_IN_THE_VARIANCE: f64 = 0.12;
/// The least eigenvalue of the information must be so many times the noise in it.
const CLEAR: f64 = 3.0;
/// In whitened terms.
const LONGEST_STEP: f64 = 2.0;
const LONGEST_LAST_STEP: f64 = 0.75;
const LEAST_SHRINKING: f64 = 0.02;

pub(super) struct Observed {
    pub(super) terms: Vec<f64>,
    pub(super) outcome: f64,
    pub(super) weight: f64,
}

/// Where a sum is taken.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Point {
    family: Family,
    coefficients: Vec<f64>,
    /// Takes the terms to ones with unit information, column by column. It is empty for the moments.
    whitening: Vec<f64>,
    /// A linear residual's standard deviation, and at how many of those it is cut.
    deviation: f64,
    cut: f64,
    heaviest: f64,
    is_last: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Equation {
    pub(super) point: Point,
    pub(super) done: usize,
    sums: usize,
    last_noise: f64,
    pub(super) patients: f64,
    /// The outcome's.
    pub(super) mean: f64,
}

pub(super) struct Solution {
    pub(super) coefficients: Vec<f64>,
    pub(super) covariance: DMatrix<f64>,
    pub(super) degrees_of_freedom: f64,
    /// The variance of the score's noise, over that from sampling.
    pub(super) noise_ratio: f64,
    /// About the standard deviation of a logistic regression's log odds.
    pub(super) spread: f64,
}

impl Point {
    fn size(&self) -> usize {
        self.coefficients.len()
    }

    pub(super) fn fits(&self, terms: usize) -> bool {
        self.size() == terms && [0, terms * terms].contains(&self.whitening.len())
    }

    pub(super) fn len(&self) -> usize {
        let size = self.size();
        1 + if self.whitening.is_empty() {
            triangle(size + 1)
        } else {
            size + triangle(size) * (1 + usize::from(self.is_last))
        }
    }

    /// The longest that a row's unweighted score may be, and its information.
    fn limits(&self) -> [f64; 2] {
        let size = self.size() as f64;
        [self.cut * (1.5 * size).sqrt(), size * LARGEST_SQUARES.max(self.cut)]
    }

    /// What each part of a step is divided by.
    fn units(&self) -> [f64; 4] {
        let ([score, information], parts) = (
            self.limits().map(|own| own * self.heaviest),
            if self.is_last { LAST_PARTS } else { EARLY_PARTS },
        );
        let longest = [LARGEST_RESIDUAL, score, information, score * score];
        std::array::from_fn(|part| longest[part] / parts[part].sqrt())
    }

    fn unit_of_moments(&self) -> f64 {
        LARGEST_SQUARES * (self.size() + 1) as f64 / (1.0 - COUNT).sqrt()
    }

    fn write_moments(&self, rows: &[Observed], out: &mut [f64]) {
        out[0] = COUNT.sqrt();
        for row in rows {
            let all = [&row.terms[..], &[row.outcome]].concat();
            let factor = clipping(dot(&all, &all) / (LARGEST_SQUARES * all.len() as f64)).powi(2);
            add_outer(&mut out[1..], &all, factor / rows.len() as f64 / self.unit_of_moments());
        }
    }

    /// One patient's vector. Their `rows` together count as one.
    pub(super) fn write(&self, rows: &[Observed], out: &mut [f64]) {
        match rows {
            [] => return,
            _ if self.whitening.is_empty() => return self.write_moments(rows, out),
            _ => {}
        }
        let (size, [longest, most], [of_size, of_score, of_information, of_products]) =
            (self.size(), self.limits(), self.units());
        let (information, products) = out[1 + size..].split_at_mut(triangle(size));
        let (mut score, mut squares) = (vec![0.0; size], 0.0);
        for Observed { terms, outcome, weight } in rows {
            let whitened = Vec::from_iter(self.whitening.chunks_exact(size).map(|own| dot(own, terms)));
            let (expected, slope) = self.family.response(dot(&self.coefficients, terms));
            let (residual, length) =
                ((outcome - expected) / self.deviation, dot(&whitened, &whitened).sqrt());
            let reach = if self.family == Family::Linear { self.cut } else { expected.max(1.0 - expected) };
            let mallows = (longest / (length * reach)).min(most / (slope * length * length)).min(1.0);
            let weight = weight * mallows / rows.len() as f64;
            let cut = residual.min(reach).max(-reach);
            score.iter_mut().zip(&whitened).for_each(|(cell, term)| *cell += weight * cut * term);
            add_outer(information, &whitened, f64::from(cut == residual) * weight * slope / of_information);
            squares += (residual * residual).min(LARGEST_RESIDUAL) / rows.len() as f64;
        }
        if self.is_last {
            add_outer(products, &score, of_products.recip());
        }
        out[0] = squares / of_size;
        out[1..].iter_mut().zip(score).for_each(|(cell, score)| *cell = score / of_score);
    }
}

/// The inverse root of a noisy matrix, whose entries have this `noise`.
fn inverse_root(matrix: DMatrix<f64>, noise: f64) -> DMatrix<f64> {
    let floor = noise * (matrix.nrows() as f64 / 2.0).sqrt() + f64::EPSILON;
    map_eigenvalues(matrix, |own| softly_above(own, floor).sqrt().recip())
}

impl Equation {
    /// It takes so many `sums`, of which the last has this noise. No row's weight exceeds the `heaviest`.
    pub(super) fn new(family: Family, terms: usize, sums: usize, heaviest: f64, last_noise: f64) -> Self {
        let (coefficients, whitening) = (vec![0.0; terms], Vec::new());
        let point =
            Point { family, coefficients, whitening, deviation: 1.0, cut: CUTS[0], heaviest, is_last: false };
        Self { point, done: 0, sums, last_noise, patients: 0.0, mean: 0.0 }
    }

    /// Starts from least squares.
    fn absorb_moments(&mut self, Noisy { cells, noise }: Noisy) {
        let (size, point) = (self.point.size(), &mut self.point);
        let moments = unpacked(&cells[1..], size + 1);
        self.patients = (cells[0] / COUNT.sqrt()).max(1.0);
        let total = moments[(0, 0)].max(noise);
        let (moments, noise) = (moments / total, noise / total);
        let (root, products) = (
            inverse_root(moments.view((0, 0), (size, size)).into(), noise),
            moments.view((0, size), (size, 1)),
        );
        let mut coefficients = &root * &root * products;
        let mut whitening = root;
        if point.family == Family::Linear {
            point.deviation =
                softly_above(moments[(size, size)] - coefficients.dot(&products), 2.0 * noise).sqrt();
        } else {
            let least = noise.clamp(1e-4, 0.4);
            self.mean = products[0].clamp(least, 1.0 - least);
            let variance = self.mean * (1.0 - self.mean);
            coefficients[0] -= self.mean;
            coefficients /= variance;
            // The further the slopes go, the less a straight line says of them.
            coefficients /= (whitening.clone().try_inverse().map_or(0.0, |own| (own * &coefficients).norm())
                / LONGEST_STEP)
                .max(1.0);
            coefficients[0] += (self.mean / (1.0 - self.mean)).ln();
            whitening /= variance.sqrt();
        }
        (point.coefficients, point.whitening) = (coefficients.data.into(), whitening.data.into());

        let ([_, score, _, products], per_cut) = (
            LAST_PARTS.map(|own| self.last_noise / own.sqrt()),
            point.heaviest * point.limits()[0] / point.cut,
        );
        let longest = (NOISE_IN_THE_SCORE * self.patients.sqrt() / score)
            .min((NOISE_IN_THE_VARIANCE * self.patients / products).sqrt());
        point.cut = (longest / per_cut).clamp(CUTS[0], CUTS[1]);
    }

    /// After the last sum: the solution, with its sampling variance times `inflation`.
    pub(super) fn absorb(&mut self, total: Noisy, inflation: f64) -> Option<Result<Solution, &'static str>> {
        self.done += 1;
        if self.done == 1 {
            self.absorb_moments(total);
            return None;
        }
        let (size, units) = (self.point.size(), self.point.units().map(|own| own / self.patients));
        let ([of_size, of_score, of_information, _], (score, matrices)) =
            (units, total.cells[1..].split_at(size));
        let (score, information) =
            (DVector::from_column_slice(score) * of_score, unpacked(matrices, size) * of_information);
        if self.point.is_last {
            let products = unpacked(&matrices[triangle(size)..], size) * units[3];
            return Some(self.solve(
                score,
                information,
                products,
                units.map(|own| own * total.noise),
                inflation,
            ));
        }
        let (point, root) = (&mut self.point, inverse_root(information, total.noise * of_information));
        let (whitening, step) =
            (DMatrix::from_column_slice(size, size, &point.whitening), &root * &root * score);
        let change = &whitening * &step * point.deviation;
        let mut left = 1.0;
        if point.family == Family::Linear {
            left = (total.cells[0] * of_size - step.norm_squared())
                .max(2.0 * total.noise * of_size)
                .max(LEAST_SHRINKING)
                .sqrt();
        }
        let shortened = (step.norm() / LONGEST_STEP).max(1.0);
        point.coefficients.iter_mut().zip(&change).for_each(|(own, change)| *own += change / shortened);
        (point.whitening, point.deviation) = ((whitening * root).data.into(), point.deviation * left);
        point.is_last = self.done + 1 == self.sums;
        None
    }

    /// The last step, and a sandwich estimate of its variance. All sums are means over the patients.
    fn solve(
        &self,
        score: DVector<f64>,
        information: DMatrix<f64>,
        products: DMatrix<f64>,
        [_, in_score, in_information, in_products]: [f64; 4],
        inflation: f64,
    ) -> Result<Solution, &'static str> {
        let (point, size) = (&self.point, self.point.size());
        let least = information.symmetric_eigenvalues().min();
        let inverse =
            information.clone().try_inverse().filter(|_| least > CLEAR * in_information).ok_or(DROWNED)?;
        let step = &inverse * score;
        if step.norm() > LONGEST_LAST_STEP + CLEAR * in_score * inverse.norm() {
            return Err(UNSETTLED);
        }
        let sampling = map_eigenvalues(products, |own| softly_above(own, in_products)) / self.patients;
        let (usual, noise) =
            (sampling.trace() / size as f64, in_score.powi(2) + (in_information * step.norm()).powi(2));
        let whitening = DMatrix::from_column_slice(size, size, &point.whitening);
        let (back, variance) = (
            &whitening * inverse * point.deviation,
            sampling * inflation + DMatrix::identity(size, size) * noise,
        );
        let coefficients =
            DVector::from_column_slice(&point.coefficients) + &whitening * step * point.deviation;
        // The variance is itself noisy, as if it came from fewer patients (Satterthwaite).
        let of_products = inflation * in_products / self.patients / (inflation * usual + noise);
        let doubt = (2.0 * in_information * size as f64 / information.trace()).powi(2) + of_products.powi(2);

        let mut slopes = coefficients.clone();
        slopes[0] = 0.0;
        let moments = (&whitening * whitening.transpose()).try_inverse().ok_or(DROWNED)?;
        let moments = &moments / moments[(0, 0)];
        Ok(Solution {
            covariance: &back * variance * back.transpose(),
            degrees_of_freedom: (2.0 / doubt).min(self.patients).max(1.0),
            noise_ratio: noise / usual,
            spread: (slopes.dot(&(&moments * &slopes)) - slopes.dot(&moments.column(0)).powi(2))
                .max(0.0)
                .sqrt(),
            coefficients: coefficients.data.into(),
        })
    }
}
