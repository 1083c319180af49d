//! Moving a patient's numbers part of the way to a draw from a component, which changes neither its mean nor its covariance.

use nalgebra::DMatrix;

use crate::math::kernels::dot;

/// The size of the noise, in standard deviations. Over five patients and two steps, that is as much as two
/// whole patients.
const BLUR: f64 = 0.45;

/// The part of a number's residual that the blur keeps.
pub(super) fn kept() -> f64 {
    (1.0 - BLUR * BLUR).sqrt()
}

/// The blur of one component. A patient's residual and the draw both have the covariance of the numbers given
/// the categories.
pub(super) struct Blur {
    /// These have a column for each number: its change as a linear function of the row's deviation, and of
    /// standard normal noise.
    of_deviation: DMatrix<f64>,
    of_noise: DMatrix<f64>,
}

impl Blur {
    /// The blur for a component with this `precision` matrix, whose first so many covariates are `numbers`.
    pub(super) fn new(precision: &DMatrix<f64>, numbers: usize) -> Option<Self> {
        let factor = precision.view_range(..numbers, ..numbers).into_owned().cholesky()?;
        let mut root = DMatrix::identity(numbers, numbers);
        factor.l_dirty().solve_lower_triangular_mut(&mut root);
        let residual = precision.columns_range(..numbers) * (root.transpose() * &root);
        Some(Self { of_deviation: residual * (kept() - 1.0), of_noise: root * BLUR })
    }

    #[inline(always)]
    pub(super) fn apply(&self, deviation: &[f64], noise: &[f64], blurred: &mut [f64]) {
        let (size, numbers) = self.of_deviation.shape();
        blurred.copy_from_slice(deviation);
        for (number, cell) in blurred[..numbers].iter_mut().enumerate() {
            *cell += dot(&self.of_deviation.as_slice()[number * size..][..size], &deviation[..size])
                + dot(&self.of_noise.as_slice()[number * numbers..][..numbers], noise);
        }
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::DVector;
    use rand::RngExt;
    use rand_distr::StandardNormal;

    use super::*;
    use crate::math::random::Seed;

    #[test]
    fn numbers_move_and_categories_stay_and_the_covariance_is_kept() {
        const ROWS: usize = 100_000;
        let root = DMatrix::from_row_slice(3, 3, &[1.0, 0.0, 0.5, -0.8, 0.6, 0.3, 0.0, 0.0, 1.0]);
        let (covariance, mut random) = (&root * root.transpose(), Seed(1).stream());
        let blur = Blur::new(&covariance.clone().try_inverse().unwrap(), 2).unwrap();
        let (mut found, mut moved) = (DMatrix::zeros(3, 3), DVector::zeros(3));
        for _ in 0..ROWS {
            let row = &root * DVector::from_fn(3, |_, _| random.sample::<f64, _>(StandardNormal));
            let mut blurred = DVector::zeros(3);
            blur.apply(
                row.as_slice(),
                &[(); 2].map(|()| random.sample(StandardNormal)),
                blurred.as_mut_slice(),
            );
            found += &blurred * blurred.transpose() / ROWS as f64;
            moved += (blurred - row).abs() / ROWS as f64;
        }
        assert!((found - covariance).amax() < 0.02);
        assert!(moved[0] > 0.2 && moved[1] > 0.2 && moved[2] == 0.0, "{moved}");
    }
}
