//! What one patient adds to a sum of a private regression.
//!
//! Clipping a row's score would bias the fit, as when events are rare. So a row is weighted down by its terms alone,
//! far enough for any outcome to fit (Mallows). A linear residual is cut alike on both sides (Huber), far out in its
//! tail.

use serde::{Deserialize, Serialize};

use crate::math::glm::Family;
use crate::math::kernels::dot;
use crate::math::symmetric::add_outer;
use crate::math::triangle;
use crate::sums::clipping;

/// The shares of a step's budget that go to the residuals, the score, the information, and the scores' products.
const LINEAR_SHARES: [f64; 4] = [0.4, 0.35, 0.25, 0.0];
const LOGISTIC_SHARES: [f64; 4] = [0.0, 0.6, 0.4, 0.0];
pub(super) const LAST_SHARES: [f64; 4] = [0.0, 0.55, 0.15, 0.3];
/// The share of the moments' budget that goes to the count of patients.
pub(super) const COUNT_SHARE: f64 = 0.05;
/// The largest squared length of a row's terms, as a multiple of its usual value.
pub(super) const MAX_SQUARES: f64 = 2.5;
/// The largest squared length of a row's whitened terms, as a multiple of its usual value, where its residual is at the
/// cut.
const MAX_SQUARES_AT_THE_CUT: f64 = 1.5;
/// Where the residuals' tail begins, in standard deviations.
pub(super) const TAIL_START: f64 = 2.0;
/// The cap and the share of the residuals' budget, for three statistics of a residual: its square, whether it lies in
/// the tail, and the logarithm of how far.
const RESIDUAL_STATISTICS: [(f64, f64); 3] = [(6.0, 0.15), (1.0, 0.25), (1.5, 0.6)];

/// One complete row of a private regression.
pub(super) struct WeightedRow {
    pub(super) terms: Vec<f64>,
    pub(super) outcome: f64,
    pub(super) weight: f64,
}

/// The coefficients at which a sum is taken, and the bounds on what a row may add to it.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Iterate {
    pub(super) family: Family,
    pub(super) coefficients: Vec<f64>,
    /// The matrix that takes the terms to ones with unit information, column by column. It is empty for the first sum,
    /// of moments.
    pub(super) whitening: Vec<f64>,
    /// The standard deviation of a linear regression's residuals.
    #[serde(rename = "deviation")]
    pub(super) residual_sd: f64,
    /// Residuals are cut at so many standard deviations.
    pub(super) cut: f64,
    /// The most information that a row may bring, as a multiple of the usual.
    pub(super) leverage: f64,
    #[serde(rename = "heaviest")]
    pub(super) max_weight: f64,
    /// Whether this is the last sum, which holds the scores' products too.
    pub(super) is_last: bool,
}

impl Iterate {
    /// The number of terms.
    pub(super) fn size(&self) -> usize {
        self.coefficients.len()
    }

    /// Whether this can be an iterate of so many `terms`.
    pub(super) fn fits(&self, terms: usize) -> bool {
        self.size() == terms && [0, terms * terms].contains(&self.whitening.len())
    }

    /// The length of the sum.
    pub(super) fn len(&self) -> usize {
        let size = self.size();
        match self.whitening.is_empty() {
            true => 1 + triangle(size + 1),
            false => RESIDUAL_STATISTICS.len() + size + triangle(size) * (1 + usize::from(self.is_last)),
        }
    }

    /// A row's expected outcome, and its derivative by the linear predictor.
    pub(super) fn response(&self, terms: &[f64]) -> (f64, f64) {
        self.family.response(dot(&self.coefficients, terms))
    }

    /// The largest length of a row's unweighted score, and its largest information.
    pub(super) fn limits(&self) -> [f64; 2] {
        let size = self.size() as f64;
        [self.cut * (MAX_SQUARES_AT_THE_CUT * size).sqrt(), size * self.leverage]
    }

    /// The divisors that bring a patient's vector to unit length: those of the three statistics of the residuals, and
    /// those of the score, the information and the products.
    pub(super) fn units(&self) -> [[f64; 3]; 2] {
        let [score, information] = self.limits();
        let score = score * self.max_weight;
        let [residuals_share, score_share, information_share, products_share] = match self.family {
            _ if self.is_last => LAST_SHARES,
            Family::Linear => LINEAR_SHARES,
            _ => LOGISTIC_SHARES,
        };
        let rest = [(score, score_share), (information, information_share), (score * score, products_share)];
        [RESIDUAL_STATISTICS.map(|(bound, share)| (bound, share * residuals_share)), rest]
            .map(|parts| parts.map(|(bound, share)| bound / share.sqrt()))
    }

    fn write_moments(&self, rows: &[&WeightedRow], share: f64, out: &mut [f64]) {
        out[0] = COUNT_SHARE.sqrt();
        for row in rows {
            let values = [&row.terms[..], &[row.outcome]].concat();
            let max_squares = MAX_SQUARES * values.len() as f64;
            add_outer(
                &mut out[1..],
                &values,
                share * clipping(dot(&values, &values) / max_squares).powi(2) * (1.0 - COUNT_SHARE).sqrt()
                    / max_squares,
            );
        }
    }

    /// Writes one patient's vector, from their complete `rows`. All their `eligible_rows` together count as one row.
    pub(super) fn write(&self, rows: &[&WeightedRow], eligible_rows: usize, out: &mut [f64]) {
        let share = (eligible_rows as f64).recip();
        match rows {
            [] => return,
            _ if self.whitening.is_empty() => return self.write_moments(rows, share, out),
            _ => {}
        }
        let (size, [max_score, max_information]) = (self.size(), self.limits());
        let [residual_units, [score_unit, information_unit, products_unit]] = self.units();
        let (residuals, rest) = out.split_at_mut(RESIDUAL_STATISTICS.len());
        let (score, rest) = rest.split_at_mut(size);
        let (information, products) = rest.split_at_mut(triangle(size));
        for WeightedRow { terms, outcome, weight } in rows {
            let whitened =
                Vec::from_iter(self.whitening.chunks_exact(size).map(|direction| dot(direction, terms)));
            let (expected, slope) = self.response(terms);
            let (residual, length) =
                ((outcome - expected) / self.residual_sd, dot(&whitened, &whitened).sqrt());
            let max_residual =
                if self.family == Family::Linear { self.cut } else { expected.max(1.0 - expected) };
            let mallows = (max_score / (length * max_residual))
                .min(max_information / (slope * length * length))
                .min(1.0);
            let (weight, cut) = (weight * mallows * share, residual.min(max_residual).max(-max_residual));
            score.iter_mut().zip(&whitened).for_each(|(cell, term)| *cell += weight * cut * term);
            // A heavy row's information is cut to length, which only widens the intervals.
            let information_weight = f64::from(cut == residual)
                * (weight * slope).min(share * max_information / (length * length));
            add_outer(information, &whitened, information_weight / information_unit);
            let beyond = (residual.abs() / TAIL_START).ln().max(0.0);
            for (nth, value) in [residual * residual, f64::from(beyond > 0.0), beyond].into_iter().enumerate()
            {
                residuals[nth] +=
                    value.min(RESIDUAL_STATISTICS[nth].0) / rows.len() as f64 / residual_units[nth];
            }
        }
        if self.is_last {
            add_outer(products, score, products_unit.recip());
        }
        score.iter_mut().for_each(|cell| *cell /= score_unit);
    }
}
