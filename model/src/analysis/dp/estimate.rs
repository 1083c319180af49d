//! A linear or logistic regression from a few noisy sums: moments first, and then Newton steps in whitened terms.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::iterate::{COUNT_SHARE, Iterate, LAST_SHARES, MAX_SQUARES, TAIL_START};
use crate::math::glm::Family;
use crate::math::symmetric::{map_eigenvalues, soft_floor, unpacked};
use crate::math::triangle;
use crate::sums::NoisyTotal;

pub(super) const DROWNED: &str = "The noise drowns this regression. More complete rows, a larger epsilon, or fewer terms and regressions would help, and so would grouping a rare label.";
const UNSETTLED: &str = "The fit did not settle in the few steps that a private study has; a term may separate the outcome. Use fewer terms.";

/// The range of the cut of the residuals, in standard deviations. The more patients there are, the less is cut.
const CUT_RANGE: [f64; 2] = [1.5, 8.0];
/// The cut is as wide as keeps the noise within these shares of the score's sampling error, and of its variance.
const NOISE_IN_THE_SCORE: f64 = 0.6;
const NOISE_IN_THE_VARIANCE: f64 = 0.12;
/// The least, the prior and the greatest tail index of the residuals. The least is a normal distribution's, and the
/// prior's standard deviation equals its mean.
const TAIL_INDICES: [f64; 3] = [0.12, 0.3, 0.7];
/// The least eigenvalue of the information must be so many times the noise in it.
const NOISE_MARGIN: f64 = 3.0;
/// The longest step of a linear regression, and the longest last step of any, in whitened terms.
const MAX_LINEAR_STEP: f64 = 2.0;
const MAX_LAST_STEP: f64 = 0.75;
/// The widest start from least squares, and the widest step, in standard deviations of the log odds.
const MAX_LOGISTIC_START: f64 = 1.0;
const MAX_LOGISTIC_STEP: f64 = 1.5;
/// One step shrinks the residual variance to no less than this share.
const MIN_VARIANCE_RATIO: f64 = 0.02;
/// The share of events is kept from zero and one by its noise, taken within these.
const SHARE_MARGINS: [f64; 2] = [1e-4, 0.4];
/// A residual variance is kept above so many standard deviations of its noise.
const VARIANCE_FLOOR: f64 = 2.0;

/// One fit in progress, from a fixed number of noisy sums.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct NoisyEstimate {
    #[serde(rename = "point")]
    pub(super) iterate: Iterate,
    /// The number of sums that have been absorbed.
    pub(super) done: usize,
    /// The number of sums in all.
    sums: usize,
    /// The standard deviation of the noise in the last sum.
    last_noise: f64,
    pub(super) patients: f64,
    /// The share of rows with an event, in a logistic regression.
    pub(super) mean: f64,
}

/// A finished fit, on the scale of the terms.
pub(super) struct NoisySolution {
    pub(super) coefficients: Vec<f64>,
    pub(super) covariance: DMatrix<f64>,
    pub(super) degrees_of_freedom: f64,
    /// The variance of the score's noise, over that from sampling.
    pub(super) noise_ratio: f64,
}

/// The inverse root of a noisy matrix, whose entries have this `noise`.
fn inverse_root(matrix: DMatrix<f64>, noise: f64) -> DMatrix<f64> {
    let floor = noise * (matrix.nrows() as f64 / 2.0).sqrt() + f64::EPSILON;
    map_eigenvalues(matrix, |eigenvalue| soft_floor(eigenvalue, floor).sqrt().recip())
}

impl NoisyEstimate {
    /// Starts a fit that takes so many `sums`, of which the last has this noise.
    pub(super) fn new(family: Family, terms: usize, sums: usize, last_noise: f64) -> Self {
        let (coefficients, whitening) = (vec![0.0; terms], Vec::new());
        let iterate = Iterate {
            family,
            coefficients,
            whitening,
            residual_sd: 1.0,
            cut: CUT_RANGE[0],
            leverage: MAX_SQUARES,
            max_weight: 1.0,
            is_last: false,
        };
        Self { iterate, done: 0, sums, last_noise, patients: 0.0, mean: 0.0 }
    }

    /// Takes the first sum, of moments, and starts from least squares.
    fn absorb_moments(
        &mut self,
        NoisyTotal { cells, noise }: NoisyTotal,
        max_weight: impl Fn(&Iterate) -> f64,
    ) {
        let (size, iterate) = (self.iterate.size(), &mut self.iterate);
        let moments = unpacked(&cells[1..], size + 1);
        self.patients = (cells[0] / COUNT_SHARE.sqrt()).max(1.0);
        let total = moments[(0, 0)].max(noise);
        let (moments, noise) = (moments / total, noise / total);
        let (root, products) = (
            inverse_root(moments.view((0, 0), (size, size)).into(), noise),
            moments.view((0, size), (size, 1)),
        );
        let mut coefficients = &root * &root * products;
        let mut whitening = root;
        if iterate.family == Family::Linear {
            iterate.residual_sd =
                soft_floor(moments[(size, size)] - coefficients.dot(&products), VARIANCE_FLOOR * noise)
                    .sqrt();
        } else {
            let margin = noise.clamp(SHARE_MARGINS[0], SHARE_MARGINS[1]);
            self.mean = products[0].clamp(margin, 1.0 - margin);
            let variance = self.mean * (1.0 - self.mean);
            coefficients[0] -= self.mean;
            coefficients /= variance;
            // The further the slopes go, the less a straight line says of them.
            let spread =
                whitening.clone().try_inverse().map_or(0.0, |inverse| (inverse * &coefficients).norm());
            coefficients /= (spread / MAX_LOGISTIC_START).max(1.0);
            coefficients[0] += (self.mean / (1.0 - self.mean)).ln();
            whitening /= variance.sqrt();
        }
        (iterate.coefficients, iterate.whitening) = (coefficients.data.into(), whitening.data.into());
        iterate.max_weight = max_weight(iterate);
        self.choose_cut();
    }

    /// Cuts the residuals as little as the noise of the last sum allows.
    fn choose_cut(&mut self) {
        let iterate = &mut self.iterate;
        let [_, score_noise, _, products_noise] = LAST_SHARES.map(|share| self.last_noise / share.sqrt());
        let per_cut = iterate.max_weight * iterate.limits()[0] / iterate.cut;
        let longest = (NOISE_IN_THE_SCORE * self.patients.sqrt() / score_noise)
            .min((NOISE_IN_THE_VARIANCE * self.patients / products_noise).sqrt());
        iterate.cut = (longest / per_cut).clamp(CUT_RANGE[0], CUT_RANGE[1]);
        iterate.leverage = iterate.leverage.max(iterate.cut);
    }

    /// The residual that only as many patients exceed as the last score has noise, by Hill's estimate of the tail
    /// index. What a cut there takes off a skewed outcome is small beside that noise, which the intervals allow for.
    fn tail_cut(&self, [share, beyond]: [f64; 2], noise: f64) -> f64 {
        let ([least, prior, most], share) = (TAIL_INDICES, share.max(f64::EPSILON));
        let trust = (1.0 + (noise / share / prior).powi(2)).recip();
        let index = (prior + trust * (beyond / share - prior)).clamp(least, most);
        TAIL_START * (share * self.patients / (self.last_noise / LAST_SHARES[1].sqrt())).max(1.0).powf(index)
    }

    /// Takes the next `total`. After the last, it returns the solution, with its sampling variance times `inflation`.
    /// `max_weight` gives the weight that the clipping must leave room for.
    pub(super) fn absorb(
        &mut self,
        total: NoisyTotal,
        inflation: f64,
        max_weight: impl Fn(&Iterate) -> f64,
    ) -> Option<Result<NoisySolution, &'static str>> {
        self.done += 1;
        if self.done == 1 {
            self.absorb_moments(total, max_weight);
            return None;
        }
        let size = self.iterate.size();
        let [residual_units, units] =
            self.iterate.units().map(|units| units.map(|unit| unit / self.patients));
        let [score_unit, information_unit, products_unit] = units;
        let (residuals, rest) = total.cells.split_at(residual_units.len());
        let (score, matrices) = rest.split_at(size);
        let score = DVector::from_column_slice(score) * score_unit;
        let information = unpacked(matrices, size) * information_unit;
        if self.iterate.is_last {
            let products = unpacked(&matrices[triangle(size)..], size) * products_unit;
            return Some(self.solve(
                score,
                information,
                products,
                units.map(|unit| unit * total.noise),
                inflation,
            ));
        }
        let root = inverse_root(information, total.noise * information_unit);
        let (whitening, step) =
            (DMatrix::from_column_slice(size, size, &self.iterate.whitening), &root * &root * score);
        let change = &whitening * &step * self.iterate.residual_sd;
        let (mut spread_ratio, mut max_step) =
            (1.0, MAX_LOGISTIC_STEP * (self.mean * (1.0 - self.mean)).sqrt());
        if self.iterate.family == Family::Linear {
            let [squares, share, beyond] = std::array::from_fn(|nth| residuals[nth] * residual_units[nth]);
            spread_ratio = (squares - step.norm_squared())
                .max(VARIANCE_FLOOR * total.noise * residual_units[0])
                .max(MIN_VARIANCE_RATIO)
                .sqrt();
            max_step = MAX_LINEAR_STEP;
            if self.done + 1 == self.sums {
                let tail_cut = self.tail_cut([share, beyond], total.noise * residual_units[2]);
                self.iterate.cut = self.iterate.cut.max(tail_cut / spread_ratio);
            }
        }
        let (iterate, shortened) = (&mut self.iterate, (step.norm() / max_step).max(1.0));
        iterate
            .coefficients
            .iter_mut()
            .zip(&change)
            .for_each(|(coefficient, change)| *coefficient += change / shortened);
        (iterate.whitening, iterate.residual_sd) =
            ((whitening * root).data.into(), iterate.residual_sd * spread_ratio);
        (iterate.max_weight, iterate.is_last) = (max_weight(iterate), self.done + 1 == self.sums);
        None
    }

    /// The last step, and a sandwich estimate of its variance. All sums are means over the patients.
    fn solve(
        &self,
        score: DVector<f64>,
        information: DMatrix<f64>,
        products: DMatrix<f64>,
        [score_noise, information_noise, products_noise]: [f64; 3],
        inflation: f64,
    ) -> Result<NoisySolution, &'static str> {
        let (iterate, size) = (&self.iterate, self.iterate.size());
        let least_eigenvalue = information.symmetric_eigenvalues().min();
        let inverse = information
            .clone()
            .try_inverse()
            .filter(|_| least_eigenvalue > NOISE_MARGIN * information_noise)
            .ok_or(DROWNED)?;
        let step = &inverse * score;
        if step.norm() > MAX_LAST_STEP + NOISE_MARGIN * score_noise * inverse.norm() {
            return Err(UNSETTLED);
        }
        let sampling =
            map_eigenvalues(products, |eigenvalue| soft_floor(eigenvalue, products_noise)) / self.patients;
        let (mean_sampling, noise) =
            (sampling.trace() / size as f64, score_noise.powi(2) + (information_noise * step.norm()).powi(2));
        let whitening = DMatrix::from_column_slice(size, size, &iterate.whitening);
        let unwhiten = &whitening * inverse * iterate.residual_sd;
        let variance = sampling * inflation + DMatrix::identity(size, size) * noise;
        let coefficients =
            DVector::from_column_slice(&iterate.coefficients) + &whitening * step * iterate.residual_sd;
        // The variance is itself noisy, as if it came from fewer patients (Satterthwaite).
        let products_error = inflation * products_noise / self.patients / (inflation * mean_sampling + noise);
        let relative_variance =
            (2.0 * information_noise * size as f64 / information.trace()).powi(2) + products_error.powi(2);
        Ok(NoisySolution {
            covariance: &unwhiten * variance * unwhiten.transpose(),
            degrees_of_freedom: (2.0 / relative_variance).min(self.patients).max(1.0),
            noise_ratio: noise / mean_sampling,
            coefficients: coefficients.data.into(),
        })
    }
}
