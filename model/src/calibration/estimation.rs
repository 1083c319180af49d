//! Estimates a calibration from sums over its validation rows.

use super::component_slopes::{ComponentSlopes, SlopeRow, SlopeSums};
use super::evidence::CalibrationBasis;
use super::parameters::Calibration;
use super::terms::FIRST_COVARIATE;
use super::validation_rows::ValidationRows;
use crate::disclosure::{Blurred, Guarded, Partition, Support, disclosable};
use crate::math::glm::{Family, Newton, Ridge};
use crate::math::kernels::dot;
use crate::mixture::Component;
use crate::sums::{NewtonSums, sum};

/// A number's surrogate is often right as it stands, and among several blocks of terms some would improve on it by chance. With this
/// surcharge, a single term needs two standard errors.
const SURCHARGE: f64 = 3.0;
/// A component's residual variance is shrunk towards the overall one, which weighs as much as this many rows.
const PRIOR_ROWS: f64 = 3.0;
/// However many rows a refit has, its priors may keep this much weight.
const LEAST_PENALTY_CAP: f64 = 0.25;
/// Where there are hardly more rows than coefficients, a refit's variance is raised by at most this factor.
const LARGEST_INFLATION: f64 = 3.0;
/// A model whose variance is zero would be refused as damaged.
const LEAST_VARIANCE: f64 = 1e-12;

disclosable! {
    /// What a site sends for one Newton step of a calibration.
    pub(crate) struct CalibrationSums {
        regressions: Vec<Guarded<NewtonSums>>,
        /// For a categorical gold, the counts of the validation rows whose values are withheld, by the
        /// surrogate's category and the gold's. Without them the surrogate would seem better than it is.
        counted: Vec<Vec<Blurred<f64>>>,
    }
}

sum! {
    /// The count and the sum of squares of the residuals in one mixture component. Rows are weighted by their
    /// responsibility.
    #[derive(Default)]
    pub(crate) struct ResidualSums {
        pub(crate) rows: f64,
        pub(crate) squares: f64,
    }
}

impl ResidualSums {
    /// Shares out one patient's squared error among the components, by their weight in each and their `secret` one.
    pub(crate) fn add_patient(
        components: &mut Partition<Self>,
        weights: impl Iterator<Item = f64>,
        secret: f64,
        squared_error: f64,
    ) {
        for (component, rows) in components.cells.iter_mut().zip(weights) {
            component.add_counts(&Self { rows: secret * rows, squares: 0.0 });
            component.add_patient(
                &Self { rows: 0.0, squares: secret * rows * squared_error },
                rows,
                rows * squared_error,
            );
        }
    }
}

impl Calibration {
    pub(crate) fn zero_sums(&self, basis: CalibrationBasis) -> CalibrationSums {
        let zero = |ridge: &Ridge| Guarded::empty(NewtonSums::zero(ridge.coefficients.len()));
        let counted = self
            .matching_categories(basis)
            .iter()
            .map(|_| vec![Blurred::default(); self.regressions.len()])
            .collect();
        CalibrationSums { regressions: self.regressions.iter().map(zero).collect(), counted }
    }

    pub(crate) fn zero_residuals(&self) -> Partition<ResidualSums> {
        Partition::empty(self.variances.len())
    }

    /// One site's sums for a Newton step from the current coefficients.
    pub(crate) fn sums(&self, basis: CalibrationBasis, validated: &ValidationRows) -> CalibrationSums {
        let (family, mut sums) = (self.family(basis.layout), self.zero_sums(basis));
        for ((regression, ridge), sums) in self.regressions.iter().enumerate().zip(&mut sums.regressions) {
            let (mut total, mut support) = (NewtonSums::zero(ridge.coefficients.len()), Support::default());
            for row in &validated.admitted {
                let mut terms = row.terms.clone();
                let outcome = self.specialise_terms(basis, regression, row.surrogate, row.truth, &mut terms);
                let weight =
                    total.add_row(family, &ridge.coefficients, &terms, outcome, row.secret * row.copies);
                support.add_patient(weight / row.secret);
            }
            *sums = Guarded::resting_on(total, support);
        }
        for row in &validated.counted {
            if let Some(counts) = sums.counted.get_mut(row.surrogate as usize) {
                counts[row.truth as usize].add_patient(row.copies);
            }
        }
        sums
    }

    /// One site's residuals of a numeric gold, at the current coefficients.
    pub(crate) fn residuals(&self, validated: &ValidationRows) -> Partition<ResidualSums> {
        let mut residuals = self.zero_residuals();
        for validation_row in &validated.admitted {
            let error = validation_row.truth - dot(&self.regressions[0].coefficients, &validation_row.terms);
            let weights =
                validation_row.memberships.iter().map(|membership| membership * validation_row.copies);
            ResidualSums::add_patient(&mut residuals, weights, validation_row.secret, error * error);
        }
        residuals
    }

    /// One site's sums for a numeric gold's slopes within each of these `components`, in which so many covariates are `numbers`.
    pub(crate) fn slope_sums(
        &self,
        components: &[Component],
        numbers: usize,
        validated: &ValidationRows,
    ) -> Vec<Guarded<SlopeSums>> {
        let of_component = |(nth, component): (usize, &Component)| {
            let rows = validated.admitted.iter().map(|row| SlopeRow {
                covariates: &row.terms[FIRST_COVARIATE..],
                error: row.truth - dot(&self.regressions[0].coefficients, &row.terms),
                share: row.memberships[nth],
                secret: row.secret,
            });
            SlopeSums::of(component, numbers, rows)
        };
        components.iter().enumerate().map(of_component).collect()
    }

    pub(crate) fn fit_slopes(&mut self, components: &[Component], sums: &[Guarded<SlopeSums>]) {
        let slopes =
            components.iter().zip(sums).map(|(component, sums)| ComponentSlopes::new(component, sums));
        self.component_slopes = slopes.map(Option::unwrap_or_default).collect();
    }

    /// The score and information of one regression. The rows that were only counted are taken to be average
    /// in every other term.
    fn newton(&self, basis: CalibrationBasis, sums: &CalibrationSums, regression: usize) -> Newton {
        let (mut total, coefficients) =
            ((*sums.regressions[regression]).clone(), &self.regressions[regression].coefficients);
        for (surrogate, counts) in sums.counted.iter().enumerate() {
            let mut terms = self.average_terms(basis, surrogate);
            for (truth, count) in
                counts.iter().map(|count| **count).enumerate().filter(|&(_, count)| count > 0.0)
            {
                let outcome =
                    self.specialise_terms(basis, regression, surrogate as f64, truth as f64, &mut terms);
                total.add_row(self.family(basis.layout), coefficients, &terms, outcome, count);
            }
        }
        total.newton()
    }

    /// Takes a Newton step. Returns `None` if the sums cannot come from any rows.
    pub(crate) fn step(&mut self, basis: CalibrationBasis, sums: &CalibrationSums) -> Option<()> {
        let (family, blocks) = (self.family(basis.layout), self.blocks(basis));
        let surcharge = if family == Family::Linear { SURCHARGE } else { 0.0 };
        (0..self.regressions.len()).try_for_each(|regression| {
            let newton = self.newton(basis, sums, regression);
            self.regressions[regression].sceptical_step(family, &newton, &blocks, surcharge)
        })
    }

    /// Takes a Newton step on the sums of a bootstrap sample, and sets the variances too. Returns `None` if
    /// the sums cannot come from any rows.
    pub(crate) fn refit(
        &mut self,
        basis: CalibrationBasis,
        sums: &CalibrationSums,
        residuals: &Partition<ResidualSums>,
    ) -> Option<()> {
        let (family, blocks) = (self.family(basis.layout), self.blocks(basis));
        let mut degrees_of_freedom = 0.0;
        for regression in 0..self.regressions.len() {
            let (newton, ridge) = (self.newton(basis, sums, regression), &mut self.regressions[regression]);
            let terms = ridge.coefficients.len();
            // Shrinkage improves a single imputation but biases an analysis, so it is used only as rows run
            // short.
            let cap = ((terms * terms) as f64 / newton.rows.max(1.0)).max(LEAST_PENALTY_CAP);
            ridge.step(family, &newton, &blocks.map(|block| block.shrunk_at_most(cap)))?;
            // The trace of the hat matrix (Hastie, Tibshirani and Friedman, 2009, section 3.4.1).
            degrees_of_freedom = dot(&std::mem::take(&mut ridge.inverse), newton.information.as_slice());
        }
        let rows: f64 = residuals.cells.iter().map(|component| component.rows).sum();
        if rows > 2.0 * PRIOR_ROWS {
            let squares: f64 = residuals.cells.iter().map(|component| component.squares).sum();
            self.set_variances(residuals, squares / rows, bootstrap_inflation(rows, degrees_of_freedom));
        }
        Some(())
    }

    /// Sets each component's variance from its `residuals`, shrunk towards the `overall` mean squared error.
    pub(crate) fn set_variances(
        &mut self,
        residuals: &Partition<ResidualSums>,
        overall: f64,
        inflation: f64,
    ) {
        for (variance, component) in self.variances.iter_mut().zip(&residuals.cells) {
            let ResidualSums { rows, squares } = **component;
            *variance =
                (inflation * (squares + PRIOR_ROWS * overall) / (rows + PRIOR_ROWS)).max(LEAST_VARIANCE);
        }
    }
}

/// The factor that makes the residual variance of a fit to a bootstrap sample unbiased.
///
/// A fit of p coefficients to n rows leaves a share 1 − p/n of the true variance. A bootstrap sample takes
/// those rows for its population (Efron and Tibshirani, 1993, chapter 9), so a fit to it leaves that share of
/// that share: to first order, 1 − 2p/n.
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
