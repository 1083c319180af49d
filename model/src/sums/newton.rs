//! The sums behind one Newton step of a regression.

use nalgebra::DVector;

use super::{Symmetric, sum};
use crate::math::glm::{Family, Newton};
use crate::math::kernels::dot;

sum! {
    /// A regression's score and information at its current coefficients, with its rows and squared error.
    pub(crate) struct NewtonSums {
        pub(crate) rows: f64,
        pub(crate) squared_error: f64,
        score: Vec<f64>,
        information: Symmetric,
    }
}

impl NewtonSums {
    pub(crate) fn zero(terms: usize) -> Self {
        Self { rows: 0.0, squared_error: 0.0, score: vec![0.0; terms], information: Symmetric::zero(terms) }
    }

    /// Adds a row that counts `copies` times, and returns its weight in the information.
    pub(crate) fn add_row(
        &mut self,
        family: Family,
        coefficients: &[f64],
        terms: &[f64],
        outcome: f64,
        copies: f64,
    ) -> f64 {
        let (expected, slope) = family.response(dot(coefficients, terms));
        let (error, weight) = (outcome - expected, copies * slope);
        self.rows += copies;
        self.squared_error += copies * error * error;
        for ((score, row), &term) in self.score.iter_mut().zip(self.information.rows_mut()).zip(terms) {
            *score += copies * error * term;
            row.iter_mut().zip(terms).for_each(|(sum, other_term)| *sum += weight * term * other_term);
        }
        weight
    }

    pub(crate) fn newton(&self) -> Newton {
        Newton {
            rows: self.rows,
            squared_error: self.squared_error,
            score: DVector::from_column_slice(&self.score),
            information: self.information.matrix(),
        }
    }
}

impl From<&Newton> for NewtonSums {
    fn from(Newton { rows, squared_error, score, information }: &Newton) -> Self {
        Self {
            rows: *rows,
            squared_error: *squared_error,
            score: score.as_slice().to_vec(),
            information: Symmetric::lower_of(information),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::math::glm::{Block, Penalty, Ridge};

    fn fit(family: Family, rows: &[([f64; 2], f64)], penalty: f64) -> Ridge {
        let mut ridge = Ridge { coefficients: vec![0.0; 2], inverse: Vec::new() };
        for _ in 0..10 {
            let mut sums = NewtonSums::zero(2);
            rows.iter().for_each(|(terms, outcome)| {
                _ = sums.add_row(family, &ridge.coefficients, terms, *outcome, 1.0)
            });
            let block = Block { terms: 2, penalty: Penalty { least: penalty, most: penalty } };
            ridge.step(family, &sums.newton(), &[block]).unwrap();
        }
        ridge
    }

    #[test]
    fn a_logistic_fit_gives_the_log_odds_ratio_of_a_two_by_two_table() {
        let cells = [(0.0, 0.0, 30), (0.0, 1.0, 10), (1.0, 0.0, 5), (1.0, 1.0, 15)];
        let rows: Vec<_> = cells
            .iter()
            .flat_map(|&(exposure, outcome, count)| vec![([1.0, exposure], outcome); count])
            .collect();
        assert!((fit(Family::Logistic, &rows, 1e-9).coefficients[1] - 9f64.ln()).abs() < 1e-6);
    }

    #[test]
    fn leaving_a_row_out_equals_fitting_without_it() {
        let rows = [([1.0, 0.0], 0.3), ([1.0, 1.0], 1.1), ([1.0, 4.0], 3.0), ([1.0, 2.0], 2.6)];
        let left_out = fit(Family::Linear, &rows, 0.5).predict(Family::Linear, &rows[3].0, Some(rows[3].1));
        let without = fit(Family::Linear, &rows[..3], 0.5).predict(Family::Linear, &rows[3].0, None);
        assert!((left_out - without).abs() < 1e-9);
    }
}
