//! Fitting a calibration from sums over its validation rows.

use super::{Basis, Calibration, Evidence};
use crate::math::kernels::dot;
use crate::mixture::MixturePredictor;
use crate::sums::{NewtonSums, sum};

/// A component's residual variance leans on that of all by this many rows.
const PRIOR_ROWS: f64 = 3.0;
/// However many rows a refit has, its priors may keep this much weight.
const LIGHTEST_CAP: f64 = 0.25;
/// Where there are hardly more rows than coefficients, a refit's variance is raised by at most this factor.
const LARGEST_INFLATION: f64 = 3.0;

sum! {
    pub(crate) struct CalibrationSums {
        regressions: Vec<NewtonSums>,
    }
}

sum! {
    /// The errors in one mixture component. Rows are weighted by their responsibility.
    #[derive(Default)]
    pub(crate) struct Residuals {
        rows: f64,
        pub(crate) squares: f64,
    }
}

impl Residuals {
    /// Shares out one row's squared error among the components.
    pub(crate) fn add_row(components: &mut [Self], mixture: &MixturePredictor, squared_error: f64) {
        for (own, weight) in components.iter_mut().zip(mixture.memberships()) {
            own.rows += weight;
            own.squares += weight * squared_error;
        }
    }
}

impl Calibration {
    pub(crate) fn zero_sums(&self) -> CalibrationSums {
        CalibrationSums {
            regressions: self
                .regressions
                .iter()
                .map(|ridge| NewtonSums::zero(ridge.coefficients.len()))
                .collect(),
        }
    }

    pub(crate) fn zero_residuals(&self) -> Vec<Residuals> {
        vec![Residuals::default(); self.variances.len()]
    }

    /// Adds a row to `sums` if it is a validation row, and then returns its squared error in the first regression.
    pub(crate) fn add_row(
        &self,
        evidence: &Evidence,
        terms: &mut Vec<f64>,
        sums: &mut CalibrationSums,
    ) -> Option<f64> {
        let cell = evidence.example.seen(evidence.layout.fields[self.field].surrogate()?.field)?;
        let NewtonSums { rows, squared_error, .. } = sums.regressions[0];
        self.observe(evidence, cell.into(), terms, |regression, own| {
            if let Some(outcome) = own.outcome {
                let (family, coefficients) =
                    (self.family(evidence.layout), &self.regressions[regression].coefficients);
                sums.regressions[regression].add_row(family, coefficients, own.terms, outcome);
            }
        });
        (sums.regressions[0].rows > rows).then(|| sums.regressions[0].squared_error - squared_error)
    }

    /// Takes a Newton step. `None` if the sums cannot come from any rows.
    pub(crate) fn step(&mut self, basis: Basis, sums: &CalibrationSums) -> Option<()> {
        let (family, blocks) = (self.family(basis.layout), self.blocks(basis));
        self.regressions
            .iter_mut()
            .zip(&sums.regressions)
            .try_for_each(|(ridge, sums)| ridge.step(family, &sums.newton(), &blocks))
    }

    /// The same on a bootstrap sample, which sets the variances too.
    pub(crate) fn refit(
        &mut self,
        basis: Basis,
        sums: &CalibrationSums,
        residuals: &[Residuals],
    ) -> Option<()> {
        let (family, blocks) = (self.family(basis.layout), self.blocks(basis));
        let mut degrees_of_freedom = 0.0;
        for (ridge, sums) in self.regressions.iter_mut().zip(&sums.regressions) {
            let (terms, newton) = (ridge.coefficients.len(), sums.newton());
            // Shrinkage sharpens a best guess but biases an analysis, so it is used only as rows run short.
            let cap = ((terms * terms) as f64 / newton.rows.max(1.0)).max(LIGHTEST_CAP);
            ridge.step(family, &newton, &blocks.map(|block| block.shrunk_at_most(cap)))?;
            // The trace of the hat matrix (Hastie, Tibshirani and Friedman, 2009, section 3.4.1).
            degrees_of_freedom = dot(&std::mem::take(&mut ridge.inverse), newton.information.as_slice());
        }
        let rows: f64 = residuals.iter().map(|own| own.rows).sum();
        if rows > 2.0 * PRIOR_ROWS {
            let squares: f64 = residuals.iter().map(|own| own.squares).sum();
            self.set_variances(residuals, squares / rows, bootstrap_inflation(rows, degrees_of_freedom));
        }
        Some(())
    }

    /// From each component's residuals, and the mean squared error of all.
    pub(crate) fn set_variances(&mut self, residuals: &[Residuals], overall: f64, inflation: f64) {
        for (variance, Residuals { rows, squares }) in self.variances.iter_mut().zip(residuals) {
            *variance = (inflation * (squares + PRIOR_ROWS * overall) / (rows + PRIOR_ROWS)).max(1e-12);
        }
    }
}

/// What makes the residual variance of a fit to a bootstrap sample unbiased.
///
/// A fit of p coefficients to n rows leaves a share 1 − p/n of the true variance. A bootstrap sample takes those
/// rows for its population (Efron and Tibshirani, 1993, chapter 9), so a fit to it leaves that share of that
/// share: to first order, 1 − 2p/n.
fn bootstrap_inflation(rows: f64, degrees_of_freedom: f64) -> f64 {
    rows / (rows - 2.0 * degrees_of_freedom).max(rows / LARGEST_INFLATION)
}

#[cfg(test)]
mod tests {
    use nalgebra::{DMatrix, DVector};
    use rand::RngExt;
    use rand_distr::StandardNormal;

    use super::bootstrap_inflation;
    use crate::math::random::Seed;

    #[test]
    fn the_inflated_variance_of_a_bootstrap_fit_is_the_true_one() {
        let (rows, terms, samples, mut random) = (100, 8, 2000, Seed(1).stream());
        let mut variance = 0.0;
        for _ in 0..samples {
            let table = DMatrix::<f64>::from_fn(rows, terms + 1, |_, _| random.sample(StandardNormal));
            let sample = table.select_rows(&Vec::from_iter((0..rows).map(|_| random.random_range(0..rows))));
            let (x, y) = (sample.columns(0, terms), DVector::from(sample.column(terms)));
            let coefficients = (x.transpose() * x).cholesky().unwrap().solve(&(x.transpose() * &y));
            variance += (y - x * coefficients).norm_squared() / (rows * samples) as f64;
        }
        let inflated = variance * bootstrap_inflation(rows as f64, terms as f64);
        assert!(variance < 0.87 && (inflated - 1.0).abs() < 0.025, "{variance}, {inflated}");
    }
}
