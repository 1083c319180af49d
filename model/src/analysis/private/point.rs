//! What one patient adds to a sum of a private regression.
//!
//! Cutting a row's score to length would bias the fit, as when events are rare. So a row is weighted down by its terms alone,
//! far enough for any outcome to fit (Mallows). A linear residual is cut alike on both sides (Huber), far out in its tail.

use serde::{Deserialize, Serialize};

use crate::math::glm::Family;
use crate::math::kernels::dot;
use crate::math::symmetric::add_outer;
use crate::math::triangle;
use crate::sums::clipping;

/// The shares of a step's budget: for the residuals, the score, the information, and the scores' products.
const LINEAR_PARTS: [f64; 4] = [0.4, 0.35, 0.25, 0.0];
const LOGISTIC_PARTS: [f64; 4] = [0.0, 0.6, 0.4, 0.0];
pub(super) const LAST_PARTS: [f64; 4] = [0.0, 0.55, 0.15, 0.3];
/// Of the first sum's, for the count of patients.
pub(super) const COUNT: f64 = 0.05;
/// Over its usual value, the squared length of a row's terms.
pub(super) const LARGEST_SQUARES: f64 = 2.5;
/// The same for the whitened terms, where a row's residual is at the cut.
const LARGEST_SQUARES_AT_THE_CUT: f64 = 1.5;
/// In standard deviations, where a residual's tail begins.
pub(super) const TAIL: f64 = 2.0;
/// Of a residual, its square, whether it lies in the tail, and the logarithm of how far: the most that each counts for, and its share of their budget.
const RESIDUALS: [(f64, f64); 3] = [(6.0, 0.15), (1.0, 0.25), (1.5, 0.6)];

pub(super) struct Observed {
    pub(super) terms: Vec<f64>,
    pub(super) outcome: f64,
    pub(super) weight: f64,
}

/// Where a sum is taken.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Point {
    pub(super) family: Family,
    pub(super) coefficients: Vec<f64>,
    /// Takes the terms to ones with unit information, column by column. It is empty for the moments.
    pub(super) whitening: Vec<f64>,
    /// A linear residual's standard deviation, and at how many of those it is cut.
    pub(super) deviation: f64,
    pub(super) cut: f64,
    /// The most information that a row may bring, over the usual.
    pub(super) leverage: f64,
    pub(super) heaviest: f64,
    pub(super) is_last: bool,
}

impl Point {
    pub(super) fn size(&self) -> usize {
        self.coefficients.len()
    }

    pub(super) fn fits(&self, terms: usize) -> bool {
        self.size() == terms && [0, terms * terms].contains(&self.whitening.len())
    }

    pub(super) fn len(&self) -> usize {
        let size = self.size();
        match self.whitening.is_empty() {
            true => 1 + triangle(size + 1),
            false => RESIDUALS.len() + size + triangle(size) * (1 + usize::from(self.is_last)),
        }
    }

    /// The expected outcome, and its slope.
    pub(super) fn response(&self, terms: &[f64]) -> (f64, f64) {
        self.family.response(dot(&self.coefficients, terms))
    }

    /// The longest that a row's unweighted score may be, and its information.
    pub(super) fn limits(&self) -> [f64; 2] {
        let size = self.size() as f64;
        [self.cut * (LARGEST_SQUARES_AT_THE_CUT * size).sqrt(), size * self.leverage]
    }

    /// What the residuals' cells are divided by, and the score, the information and the products.
    pub(super) fn units(&self) -> [[f64; 3]; 2] {
        let [score, information] = self.limits();
        let score = score * self.heaviest;
        let [of_residuals, of_score, of_information, of_products] = match self.family {
            _ if self.is_last => LAST_PARTS,
            Family::Linear => LINEAR_PARTS,
            _ => LOGISTIC_PARTS,
        };
        let rest = [(score, of_score), (information, of_information), (score * score, of_products)];
        [RESIDUALS.map(|(most, share)| (most, share * of_residuals)), rest]
            .map(|own| own.map(|(most, share)| most / share.sqrt()))
    }

    fn write_moments(&self, rows: &[&Observed], share: f64, out: &mut [f64]) {
        out[0] = COUNT.sqrt();
        for row in rows {
            let all = [&row.terms[..], &[row.outcome]].concat();
            let longest = LARGEST_SQUARES * all.len() as f64;
            add_outer(
                &mut out[1..],
                &all,
                share * clipping(dot(&all, &all) / longest).powi(2) * (1.0 - COUNT).sqrt() / longest,
            );
        }
    }

    /// One patient's vector, from their complete `rows`. `all` of their rows together count as one.
    pub(super) fn write(&self, rows: &[&Observed], all: usize, out: &mut [f64]) {
        let share = (all as f64).recip();
        match rows {
            [] => return,
            _ if self.whitening.is_empty() => return self.write_moments(rows, share, out),
            _ => {}
        }
        let (size, [longest, most]) = (self.size(), self.limits());
        let [of_residuals, [of_score, of_information, of_products]] = self.units();
        let (residuals, rest) = out.split_at_mut(RESIDUALS.len());
        let (score, rest) = rest.split_at_mut(size);
        let (information, products) = rest.split_at_mut(triangle(size));
        for Observed { terms, outcome, weight } in rows {
            let whitened = Vec::from_iter(self.whitening.chunks_exact(size).map(|own| dot(own, terms)));
            let (expected, slope) = self.response(terms);
            let (residual, length) =
                ((outcome - expected) / self.deviation, dot(&whitened, &whitened).sqrt());
            let reach = if self.family == Family::Linear { self.cut } else { expected.max(1.0 - expected) };
            let mallows = (longest / (length * reach)).min(most / (slope * length * length)).min(1.0);
            let (weight, cut) = (weight * mallows * share, residual.min(reach).max(-reach));
            score.iter_mut().zip(&whitened).for_each(|(cell, term)| *cell += weight * cut * term);
            // A heavy row's information is cut to length, which only widens the intervals.
            let informs = f64::from(cut == residual) * (weight * slope).min(share * most / (length * length));
            add_outer(information, &whitened, informs / of_information);
            let beyond = (residual.abs() / TAIL).ln().max(0.0);
            for (nth, value) in [residual * residual, f64::from(beyond > 0.0), beyond].into_iter().enumerate()
            {
                residuals[nth] += value.min(RESIDUALS[nth].0) / rows.len() as f64 / of_residuals[nth];
            }
        }
        if self.is_last {
            add_outer(products, score, of_products.recip());
        }
        score.iter_mut().for_each(|cell| *cell /= of_score);
    }
}
