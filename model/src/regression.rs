//! Linear and logistic regression from sums: each Newton step needs only score and information.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use crate::engine::dot;
use crate::sums::{Reader, triangle};

/// The kind of a regression.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Family {
    /// Of a number, by least squares.
    Linear,
    /// Of the log odds of a label.
    Logistic,
}

impl Family {
    /// As a plan spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Linear => "linear",
            Self::Logistic => "logistic",
        }
    }

    /// The expected outcome at linear predictor `eta`, and its slope there.
    pub(crate) fn response(self, eta: f64) -> (f64, f64) {
        match self {
            Self::Linear => (eta, 1.0),
            Self::Logistic => {
                let probability = 1.0 / (1.0 + (-eta).exp());
                (probability, probability * (1.0 - probability))
            }
        }
    }
}

/// The sums of one regression at its current coefficients.
pub(crate) struct Newton {
    pub(crate) rows: f64,
    pub(crate) squared_error: f64,
    pub(crate) score: DVector<f64>,
    pub(crate) information: DMatrix<f64>,
}

impl Newton {
    pub(crate) fn len(terms: usize) -> usize {
        2 + terms + triangle(terms)
    }

    pub(crate) fn add_row(
        sums: &mut [f64],
        family: Family,
        coefficients: &[f64],
        terms: &[f64],
        outcome: f64,
    ) {
        let (expected, weight) = family.response(dot(coefficients, terms));
        let error = outcome - expected;
        sums[0] += 1.0;
        sums[1] += error * error;
        let (score, information) = sums[2..].split_at_mut(terms.len());
        for (at, &term) in terms.iter().enumerate() {
            score[at] += error * term;
            for (sum, other) in information[triangle(at)..].iter_mut().zip(&terms[..=at]) {
                *sum += weight * term * other;
            }
        }
    }

    pub(crate) fn read(sums: &mut Reader, terms: usize) -> Self {
        Self {
            rows: sums.one(),
            squared_error: sums.one(),
            score: DVector::from_column_slice(sums.take(terms)),
            information: sums.symmetric(terms),
        }
    }
}

/// Terms whose coefficients share one zero-mean Gaussian prior.
#[derive(Clone, Copy)]
pub(crate) struct Block {
    pub(crate) terms: usize,
    /// The range in which the prior's precision, in rows' worth of information, is chosen.
    pub(crate) penalty: (f64, f64),
}

impl Block {
    pub(crate) fn shrunk_at_most(self, most: f64) -> Self {
        Self { penalty: (self.penalty.0.min(most), self.penalty.1.min(most)), ..self }
    }
}

/// A penalised regression.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Ridge {
    pub(crate) coefficients: Vec<f64>,
    /// The inverse of the penalised information. It serves evaluation, and is not handed out.
    #[serde(default)]
    pub(crate) inverse: Vec<f64>,
}

impl Ridge {
    /// Takes a Newton step, choosing each block's penalty to maximise the evidence (MacKay 1992).
    /// A block without signal is thereby switched off, however few the rows.
    pub(crate) fn step(&mut self, family: Family, newton: &Newton, blocks: &[Block]) -> Option<()> {
        let start = DVector::from_column_slice(&self.coefficients);
        let target = &newton.score + &newton.information * &start;
        let mut penalties: Vec<f64> =
            blocks.iter().map(|block| 1f64.clamp(block.penalty.0, block.penalty.1)).collect();
        for _ in 0..30 {
            let diagonal = blocks
                .iter()
                .zip(&penalties)
                .flat_map(|(block, &penalty)| std::iter::repeat_n(penalty, block.terms));
            let diagonal = DVector::from_iterator(start.len(), diagonal);
            let inverse = (&newton.information + DMatrix::from_diagonal(&diagonal)).cholesky()?.inverse();
            let coefficients = &inverse * &target;
            let determined = diagonal.component_mul(&inverse.diagonal()).map(|shrinkage| 1.0 - shrinkage);
            let change = &coefficients - &start;
            let squared_error = newton.squared_error - 2.0 * change.dot(&newton.score)
                + change.dot(&(&newton.information * &change));
            let noise = match family {
                Family::Linear => squared_error.max(1e-9) / (newton.rows - determined.sum()).max(1.0),
                Family::Logistic => 1.0,
            };
            let mut first = 0;
            for (block, penalty) in blocks.iter().zip(&mut penalties) {
                let size = coefficients.rows(first, block.terms).norm_squared();
                let best = noise * (determined.rows(first, block.terms).sum() + 1e-9) / (size + 1e-18);
                *penalty = best.max(block.penalty.0).min(block.penalty.1);
                first += block.terms;
            }
            *self =
                Self { coefficients: coefficients.as_slice().to_vec(), inverse: inverse.as_slice().to_vec() };
        }
        Some(())
    }

    /// The expected outcome. Given the `outcome` of a row that was fitted, it is the expectation
    /// had that row been left out: exactly for a linear regression, to one Newton step otherwise.
    pub(crate) fn predict(&self, family: Family, terms: &[f64], outcome: Option<f64>) -> f64 {
        let mut eta = dot(&self.coefficients, terms);
        if let Some(outcome) = outcome {
            let (expected, weight) = family.response(eta);
            let leverage: f64 = self
                .inverse
                .chunks_exact(terms.len())
                .zip(terms)
                .map(|(row, term)| term * dot(row, terms))
                .sum();
            eta -= leverage * (outcome - expected) / (1.0 - leverage * weight).max(1e-3);
        }
        family.response(eta).0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fit(family: Family, rows: &[([f64; 2], f64)], penalty: f64) -> Ridge {
        let mut ridge = Ridge { coefficients: vec![0.0; 2], inverse: Vec::new() };
        for _ in 0..10 {
            let mut sums = vec![0.0; Newton::len(2)];
            rows.iter().for_each(|(terms, outcome)| {
                Newton::add_row(&mut sums, family, &ridge.coefficients, terms, *outcome)
            });
            let block = Block { terms: 2, penalty: (penalty, penalty) };
            ridge.step(family, &Newton::read(&mut Reader(&sums), 2), &[block]).unwrap();
        }
        ridge
    }

    #[test]
    fn a_logistic_fit_gives_the_log_odds_ratio_of_a_two_by_two_table() {
        let cells = [(0.0, 0.0, 30), (0.0, 1.0, 10), (1.0, 0.0, 5), (1.0, 1.0, 15)];
        let rows: Vec<_> = cells.iter().flat_map(|&(x, y, count)| vec![([1.0, x], y); count]).collect();
        assert!((fit(Family::Logistic, &rows, 1e-9).coefficients[1] - 9f64.ln()).abs() < 1e-6);
    }

    #[test]
    fn leaving_a_row_out_equals_fitting_without_it() {
        let rows = [([1.0, 0.0], 0.3), ([1.0, 1.0], 1.1), ([1.0, 2.0], 2.6), ([1.0, 4.0], 3.0)];
        let left_out = fit(Family::Linear, &rows, 0.5).predict(Family::Linear, &rows[3].0, Some(rows[3].1));
        let without = fit(Family::Linear, &rows[..3], 0.5).predict(Family::Linear, &rows[3].0, None);
        assert!((left_out - without).abs() < 1e-9);
    }
}
