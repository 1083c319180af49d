//! A linear or logistic regression from a few noisy sums: moments first, and then Newton steps in whitened terms.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::point::{COUNT, LARGEST_SQUARES, LAST_PARTS, Point, TAIL};
use crate::math::glm::Family;
use crate::math::symmetric::{map_eigenvalues, softly_above, unpacked};
use crate::math::triangle;
use crate::sums::Noisy;

pub(super) const DROWNED: &str = "The noise drowns this regression. More complete rows, a larger epsilon, or fewer terms and regressions would help, and so would grouping a rare label.";
const UNSETTLED: &str = "The fit did not settle in the few steps that a private study has; a term may separate the outcome. Use fewer terms.";

/// In standard deviations. Residuals are cut the less, the more patients there are: so far that the noise is this share of
/// the score's sampling error, or that of its variance.
const CUTS: [f64; 2] = [1.5, 8.0];
const NOISE_IN_THE_SCORE: f64 = 0.6;
const NOISE_IN_THE_VARIANCE: f64 = 0.12;
/// The tail index of the residuals lies within these, from a normal distribution's on. Its prior is the middle one, give or take as much.
const TAIL_INDICES: [f64; 3] = [0.12, 0.3, 0.7];
/// The least eigenvalue of the information must be so many times the noise in it.
const CLEAR: f64 = 3.0;
/// In whitened terms.
const LONGEST_STEP: f64 = 2.0;
const LONGEST_LAST_STEP: f64 = 0.75;
/// In standard deviations of the log odds: a start from least squares, and a step.
const WIDEST_START: f64 = 1.0;
const WIDEST_STEP: f64 = 1.5;
const LEAST_SHRINKING: f64 = 0.02;
/// The share of events is kept from zero and one by its noise, taken within these.
const MARGINS_OF_A_SHARE: [f64; 2] = [1e-4, 0.4];
/// A residual variance is kept above so many standard deviations of its noise.
const VARIANCE_FLOOR: f64 = 2.0;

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
}

/// The inverse root of a noisy matrix, whose entries have this `noise`.
fn inverse_root(matrix: DMatrix<f64>, noise: f64) -> DMatrix<f64> {
    let floor = noise * (matrix.nrows() as f64 / 2.0).sqrt() + f64::EPSILON;
    map_eigenvalues(matrix, |own| softly_above(own, floor).sqrt().recip())
}

impl Equation {
    /// It takes so many `sums`, of which the last has this noise.
    pub(super) fn new(family: Family, terms: usize, sums: usize, last_noise: f64) -> Self {
        let (coefficients, whitening) = (vec![0.0; terms], Vec::new());
        let point = Point {
            family,
            coefficients,
            whitening,
            deviation: 1.0,
            cut: CUTS[0],
            leverage: LARGEST_SQUARES,
            heaviest: 1.0,
            is_last: false,
        };
        Self { point, done: 0, sums, last_noise, patients: 0.0, mean: 0.0 }
    }

    /// Starts from least squares.
    fn absorb_moments(&mut self, Noisy { cells, noise }: Noisy, heaviest: impl Fn(&Point) -> f64) {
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
                softly_above(moments[(size, size)] - coefficients.dot(&products), VARIANCE_FLOOR * noise)
                    .sqrt();
        } else {
            let least = noise.clamp(MARGINS_OF_A_SHARE[0], MARGINS_OF_A_SHARE[1]);
            self.mean = products[0].clamp(least, 1.0 - least);
            let variance = self.mean * (1.0 - self.mean);
            coefficients[0] -= self.mean;
            coefficients /= variance;
            // The further the slopes go, the less a straight line says of them.
            let spread = whitening.clone().try_inverse().map_or(0.0, |own| (own * &coefficients).norm());
            coefficients /= (spread / WIDEST_START).max(1.0);
            coefficients[0] += (self.mean / (1.0 - self.mean)).ln();
            whitening /= variance.sqrt();
        }
        (point.coefficients, point.whitening) = (coefficients.data.into(), whitening.data.into());
        point.heaviest = heaviest(point);
        self.choose_cut();
    }

    /// Cuts the residuals as little as the noise of the last sum allows.
    fn choose_cut(&mut self) {
        let point = &mut self.point;
        let [_, score, _, products] = LAST_PARTS.map(|own| self.last_noise / own.sqrt());
        let per_cut = point.heaviest * point.limits()[0] / point.cut;
        let longest = (NOISE_IN_THE_SCORE * self.patients.sqrt() / score)
            .min((NOISE_IN_THE_VARIANCE * self.patients / products).sqrt());
        point.cut = (longest / per_cut).clamp(CUTS[0], CUTS[1]);
        point.leverage = point.leverage.max(point.cut);
    }

    /// The residual that only as many patients exceed as the last score has noise, by Hill's estimate of the tail. What a cut
    /// there takes off a skewed outcome is small beside that noise, which the intervals hold.
    fn far_in_the_tail(&self, [share, beyond]: [f64; 2], noise: f64) -> f64 {
        let ([least, prior, most], share) = (TAIL_INDICES, share.max(f64::EPSILON));
        let trust = (1.0 + (noise / share / prior).powi(2)).recip();
        let index = (prior + trust * (beyond / share - prior)).clamp(least, most);
        TAIL * (share * self.patients / (self.last_noise / LAST_PARTS[1].sqrt())).max(1.0).powf(index)
    }

    /// After the last sum: the solution, with its sampling variance times `inflation`. `heaviest` gives the weight to make room for.
    pub(super) fn absorb(
        &mut self,
        total: Noisy,
        inflation: f64,
        heaviest: impl Fn(&Point) -> f64,
    ) -> Option<Result<Solution, &'static str>> {
        self.done += 1;
        if self.done == 1 {
            self.absorb_moments(total, heaviest);
            return None;
        }
        let size = self.point.size();
        let [of_residuals, units] = self.point.units().map(|own| own.map(|own| own / self.patients));
        let [of_score, of_information, of_products] = units;
        let (residuals, rest) = total.cells.split_at(of_residuals.len());
        let (score, matrices) = rest.split_at(size);
        let score = DVector::from_column_slice(score) * of_score;
        let information = unpacked(matrices, size) * of_information;
        if self.point.is_last {
            let products = unpacked(&matrices[triangle(size)..], size) * of_products;
            return Some(self.solve(
                score,
                information,
                products,
                units.map(|own| own * total.noise),
                inflation,
            ));
        }
        let root = inverse_root(information, total.noise * of_information);
        let (whitening, step) =
            (DMatrix::from_column_slice(size, size, &self.point.whitening), &root * &root * score);
        let change = &whitening * &step * self.point.deviation;
        let (mut left, mut longest) = (1.0, WIDEST_STEP * (self.mean * (1.0 - self.mean)).sqrt());
        if self.point.family == Family::Linear {
            let [squares, share, beyond] = std::array::from_fn(|nth| residuals[nth] * of_residuals[nth]);
            left = (squares - step.norm_squared())
                .max(VARIANCE_FLOOR * total.noise * of_residuals[0])
                .max(LEAST_SHRINKING)
                .sqrt();
            longest = LONGEST_STEP;
            if self.done + 1 == self.sums {
                let far = self.far_in_the_tail([share, beyond], total.noise * of_residuals[2]);
                self.point.cut = self.point.cut.max(far / left);
            }
        }
        let (point, shortened) = (&mut self.point, (step.norm() / longest).max(1.0));
        point.coefficients.iter_mut().zip(&change).for_each(|(own, change)| *own += change / shortened);
        (point.whitening, point.deviation) = ((whitening * root).data.into(), point.deviation * left);
        (point.heaviest, point.is_last) = (heaviest(point), self.done + 1 == self.sums);
        None
    }

    /// The last step, and a sandwich estimate of its variance. All sums are means over the patients.
    fn solve(
        &self,
        score: DVector<f64>,
        information: DMatrix<f64>,
        products: DMatrix<f64>,
        [in_score, in_information, in_products]: [f64; 3],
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
        let back = &whitening * inverse * point.deviation;
        let variance = sampling * inflation + DMatrix::identity(size, size) * noise;
        let coefficients =
            DVector::from_column_slice(&point.coefficients) + &whitening * step * point.deviation;
        // The variance is itself noisy, as if it came from fewer patients (Satterthwaite).
        let of_products = inflation * in_products / self.patients / (inflation * usual + noise);
        let doubt = (2.0 * in_information * size as f64 / information.trace()).powi(2) + of_products.powi(2);
        Ok(Solution {
            covariance: &back * variance * back.transpose(),
            degrees_of_freedom: (2.0 / doubt).min(self.patients).max(1.0),
            noise_ratio: noise / usual,
            coefficients: coefficients.data.into(),
        })
    }
}
