//! A numeric correction's slopes within each component of the mixture.
//!
//! What the other columns say of the true value differs between subgroups. The mixture learns it from the noisy surrogate, and in a small
//! subgroup badly. A few dozen gold values say as much as hundreds of surrogates, so each component regresses the calibration's errors on
//! the numbers. Those are whitened by the component's own covariance, and so no cross-products need be sent.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use crate::disclosure::Guarded;
use crate::math::kernels::dot;
use crate::mixture::Component;
use crate::sums::sum;

/// A component with fewer validation rows gets no slopes.
const FEWEST_ROWS: f64 = 20.0;
/// No row is taken to decide more than this share of its own prediction.
const MOST_LEVERAGE: f64 = 0.5;

/// What is added to the correction of one component's patients.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct ComponentSlopes {
    intercept: f64,
    /// One for each continuous covariate, or none.
    slopes: Vec<f64>,
    /// The share of its own error that a typical validation row gets back from them.
    leverage: f64,
}

/// A validation row, as one component sees it.
pub(super) struct SlopeRow<'r> {
    pub(super) covariates: &'r [f64],
    /// The calibration's error.
    pub(super) error: f64,
    /// The component's responsibility for it.
    pub(super) share: f64,
    pub(super) secret: f64,
}

sum! {
    /// One component's sums, where e is a row's error and u its whitened numbers. Rows count by their responsibility.
    pub(crate) struct SlopeSums {
        rows: f64,
        /// Σ e·u
        score: Vec<f64>,
        /// Σ |e·u|², which is what chance makes of the score's squared length.
        noise: f64,
        /// Σ |u|²
        size: f64,
    }
}

impl SlopeSums {
    /// The sums of no rows, where so many covariates are `numbers`.
    pub(crate) fn zero(numbers: usize) -> Self {
        Self { rows: 0.0, score: vec![0.0; numbers], noise: 0.0, size: 0.0 }
    }

    /// The sums of a `component`, in which so many covariates are `numbers`, over a site's validation `rows`.
    pub(super) fn of<'r>(
        component: &Component,
        numbers: usize,
        rows: impl Iterator<Item = SlopeRow<'r>>,
    ) -> Guarded<Self> {
        let mut sums = Guarded::empty(Self::zero(numbers));
        let Some((mean, whitening)) = whitening(component, numbers) else { return sums };
        for SlopeRow { covariates, error, share, secret } in rows {
            let whitened = &whitening * (DVector::from_column_slice(&covariates[..numbers]) - &mean);
            let (weight, size) = (share * secret, whitened.norm_squared());
            let (noise, score) = ((weight * error).powi(2) * size, (whitened * (weight * error)).data.into());
            sums.add_counts(&Self { rows: weight, ..Self::zero(numbers) });
            sums.add_patient(&Self { rows: 0.0, score, noise, size: weight * size }, share, noise);
        }
        sums
    }
}

/// The mean of a component's `numbers`, and the matrix that whitens them.
fn whitening(component: &Component, numbers: usize) -> Option<(DVector<f64>, DMatrix<f64>)> {
    let size = component.mean.len();
    let covariance = DMatrix::from_row_slice(size, size, &component.covariance).resize(numbers, numbers, 0.0);
    let inverse_factor =
        covariance.cholesky()?.l().solve_lower_triangular(&DMatrix::identity(numbers, numbers))?;
    Some((DVector::from_column_slice(&component.mean[..numbers]), inverse_factor))
}

impl ComponentSlopes {
    /// The slopes of the errors, shrunk as James and Stein (1961) do.
    pub(super) fn new(component: &Component, sums: &SlopeSums) -> Option<Self> {
        let (numbers, score) = (sums.score.len(), DVector::from_column_slice(&sums.score));
        let kept = Some(1.0 - sums.noise / score.norm_squared())
            .filter(|&kept| kept > 0.0 && sums.rows >= FEWEST_ROWS)?;
        // Each whitened number has about this much information.
        let information = (sums.size / numbers as f64).max(sums.rows);
        let (mean, whitening) = whitening(component, numbers)?;
        let slopes = whitening.transpose() * score * (kept.min(1.0) / information);
        let leverage = (kept * sums.size / sums.rows / information).clamp(0.0, MOST_LEVERAGE);
        Some(Self { intercept: -slopes.dot(&mean), slopes: slopes.data.into(), leverage })
    }

    /// What they add for a row with these `covariates`, which has this `share` in the component. Given the `error` that a validation row
    /// has without them, it is what they would add had that row been left out.
    pub(super) fn predict(&self, covariates: &[f64], share: f64, error: Option<f64>) -> f64 {
        let fitted = self.intercept + dot(&self.slopes, &covariates[..self.slopes.len()]);
        share * (fitted - error.map_or(0.0, |error| self.leverage * share * error))
    }

    pub(super) fn fits(&self, numbers: usize) -> bool {
        [0, numbers].contains(&self.slopes.len())
            && self.slopes.iter().chain([&self.intercept]).all(|coefficient| coefficient.is_finite())
            && (0.0..=MOST_LEVERAGE).contains(&self.leverage)
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;
    use rand_distr::StandardNormal;

    use super::*;
    use crate::math::random::Seed;
    use crate::mixture::ComponentSearch;

    /// The mean squared error that the slopes leave, in new rows and in the left-out validation rows, where the errors have the
    /// variance 1 and a part of size `slope` that the first of 20 numbers explains.
    fn errors_left(slope: f64) -> [f64; 2] {
        let (component, mut random, mut left) =
            (ComponentSearch::start(20).remove(0), Seed(1).stream(), [0.0; 2]);
        for _ in 0..200 {
            let mut row = |_| {
                let numbers: [f64; 20] = std::array::from_fn(|_| random.sample(StandardNormal));
                (numbers, slope * numbers[0] + random.sample::<f64, _>(StandardNormal))
            };
            let [new, validated] = [(); 2].map(|()| Vec::from_iter((0..100).map(&mut row)));
            let rows = validated.iter().map(|(covariates, error)| SlopeRow {
                covariates,
                error: *error,
                share: 1.0,
                secret: 1.0,
            });
            let slopes =
                ComponentSlopes::new(&component, &SlopeSums::of(&component, 20, rows)).unwrap_or_default();
            for ((left, rows), is_fitted) in left.iter_mut().zip([&new, &validated]).zip([false, true]) {
                let square = |(numbers, error): &([f64; 20], f64)| {
                    (error - slopes.predict(numbers, 1.0, is_fitted.then_some(*error))).powi(2)
                };
                *left += rows.iter().map(square).sum::<f64>() / 20_000.0;
            }
        }
        left
    }

    #[test]
    fn slopes_take_most_of_a_real_error_away_and_add_little_where_there_is_none() {
        let ([with, left_out], [without, _]) = (errors_left(1.0), errors_left(0.0));
        assert!(
            with < 1.4 && (left_out / with - 1.0).abs() < 0.1 && without < 1.04,
            "{with}, {left_out}, {without}"
        );
    }
}
