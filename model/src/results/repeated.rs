//! Rubin's rules for several estimates at once: their covariance, their combinations and their joint tests.

use nalgebra::{DMatrix, DVector};

use super::coefficient::Coefficient;
use super::statistic::{Statistic, StatisticKind};

/// The share of missing information is estimated from few imputations, and dividing by what it leaves would magnify its error. So it is taken
/// to be at most this, which makes a test conservative where more is missing.
const MAX_MISSING_SHARE: f64 = 2.0 / 3.0;

/// Some estimates and their covariance, from each imputation.
pub(crate) struct Repeated {
    estimates: Vec<DVector<f64>>,
    covariances: Vec<DMatrix<f64>>,
    /// The degrees of freedom that one fit has. They may be infinite.
    pub(crate) complete_degrees: f64,
}

/// What a joint test needs of some terms' estimates.
struct Standardised {
    /// The quadratic form of the mean estimates, for each degree of freedom.
    distance: f64,
    /// The variance between the imputations over that within them, on average over the terms.
    between: f64,
}

/// The share of the information of complete data that is observed, where the imputations scatter by so much of a complete fit's variance (Louis, 1982).
pub(crate) fn observed_share(between_over_within: f64) -> f64 {
    1.0 - between_over_within.clamp(0.0, MAX_MISSING_SHARE)
}

/// The second degrees of freedom of the test D1, for so many `terms` and imputations less one. Those of Reiter (2007) allow for a
/// small sample, and where they do not exist those of Li, Raghunathan and Rubin (1991) stand in.
fn denominator_degrees(terms: f64, spare_draws: f64, increase: f64, complete: f64) -> f64 {
    let t = terms * spare_draws;
    if t <= 4.0 {
        return (t * (1.0 + terms.recip()) * (1.0 + increase.recip()).powi(2) / 2.0).min(complete);
    }
    let (a, v) = (increase * t / (t - 2.0), complete * (complete + 1.0) / (complete + 3.0));
    let (c1, c2) = (v - 2.0 * (1.0 + a), v - 4.0 * (1.0 + a));
    if !(c2 > 0.0 && c2.is_finite()) {
        return (4.0 + (t - 4.0) * (1.0 + a.recip()).powi(2)).min(complete);
    }
    let parts = [
        c1 / ((1.0 + a).powi(2) * c2),
        8.0 * c1 / ((1.0 + a) * c2.powi(2)),
        4.0 / ((1.0 + a) * c2),
        4.0 / (c2 * c1),
        16.0 * c1 / c2.powi(3),
        8.0 / c2.powi(2),
    ];
    4.0 + (c2.recip() + a * a * parts.iter().sum::<f64>() / (t - 4.0)).recip()
}

impl Repeated {
    /// There must be at least one of the `results`.
    pub(crate) fn new(results: Vec<(DVector<f64>, DMatrix<f64>)>, complete_degrees: f64) -> Self {
        let (estimates, covariances) = results.into_iter().unzip();
        Self { estimates, covariances, complete_degrees }
    }

    fn count(&self) -> f64 {
        self.estimates.len() as f64
    }

    fn mean(&self) -> DVector<f64> {
        self.estimates.iter().sum::<DVector<f64>>() / self.count()
    }

    fn within(&self) -> DMatrix<f64> {
        self.covariances.iter().sum::<DMatrix<f64>>() / self.count()
    }

    fn between(&self) -> DMatrix<f64> {
        let mean = self.mean();
        let squares =
            self.estimates.iter().map(|estimate| (estimate - &mean) * (estimate - &mean).transpose());
        squares.sum::<DMatrix<f64>>() / (self.count() - 1.0).max(1.0)
    }

    /// Raises each term's variance by what `added` gives for it, and keeps the correlations.
    fn widened(mut self, added: impl Fn(usize) -> f64) -> Self {
        for covariance in &mut self.covariances {
            let factor = |term: usize, _| match covariance[(term, term)] {
                variance if variance > 0.0 => (1.0 + added(term) / variance).sqrt(),
                _ => 0.0,
            };
            let factors = DVector::from_fn(covariance.nrows(), factor);
            covariance.component_mul_assign(&(&factors * factors.transpose()));
        }
        self
    }

    /// Adds the part of the secret weights' variance that Rubin's rules would miss. A fresh factor scatters the imputations by as much as the
    /// lasting one moves them all, so their variance between imputations may hold it already.
    pub(crate) fn with_noise(self, noise: impl Fn(usize) -> f64) -> Self {
        let between = self.between();
        self.widened(|term| (noise(term) - between[(term, term)]).max(0.0))
    }

    /// The total covariance.
    pub(crate) fn covariance(&self) -> DMatrix<f64> {
        self.within() + self.between() * (1.0 + self.count().recip())
    }

    /// A linear `combination` of the estimates, pooled; `None` if it is not finite.
    pub(crate) fn combination(&self, name: &str, combination: &DVector<f64>) -> Option<Coefficient> {
        let draw = |(estimate, covariance): (&DVector<f64>, &DMatrix<f64>)| {
            (combination.dot(estimate), combination.dot(&(covariance * combination)).max(0.0))
        };
        Coefficient::pooled(
            name,
            &Vec::from_iter(self.estimates.iter().zip(&self.covariances).map(draw)),
            self.complete_degrees,
        )
        .ok()
    }

    /// The estimate of one `term`, pooled; `None` if it is not finite.
    pub(crate) fn coefficient(&self, name: &str, term: usize) -> Option<Coefficient> {
        let draws = self
            .estimates
            .iter()
            .zip(&self.covariances)
            .map(|(estimate, covariance)| (estimate[term], covariance[(term, term)].max(0.0)));
        Coefficient::pooled(name, &Vec::from_iter(draws), self.complete_degrees).ok()
    }

    /// There is none without `terms`, or if their covariance is singular.
    fn standardised(&self, terms: &[usize]) -> Option<Standardised> {
        let within = self.within();
        let units =
            DVector::from_iterator(terms.len(), terms.iter().map(|&term| within[(term, term)].sqrt()));
        let scaled = |matrix: DMatrix<f64>| {
            matrix.select_rows(terms).select_columns(terms).component_div(&(&units * units.transpose()))
        };
        let (mean, between) = (self.mean().select_rows(terms).component_div(&units), scaled(self.between()));
        let (inverse, count) =
            (scaled(within).cholesky().filter(|_| !terms.is_empty())?.inverse(), terms.len() as f64);
        Some(Standardised {
            distance: mean.dot(&(&inverse * &mean)) / count,
            between: (between * inverse).trace() / count,
        })
    }

    /// The test that these `terms` are all zero. For one it is the test of its coefficient, and for several the test D1.
    pub(crate) fn wald_test(&self, kind: StatisticKind, name: &str, terms: &[usize]) -> Option<Statistic> {
        if let [term] = *terms {
            let Coefficient { estimate, standard_error, degrees_of_freedom, .. } =
                self.coefficient(name, term)?;
            return Statistic::test(
                kind,
                name,
                (estimate / standard_error).powi(2),
                (1.0, degrees_of_freedom),
            );
        }
        let (Standardised { distance, between }, count) = (self.standardised(terms)?, terms.len() as f64);
        let increase = between * (1.0 + self.count().recip());
        let denominator = match self.estimates.len() {
            1 => self.complete_degrees,
            _ => denominator_degrees(count, self.count() - 1.0, increase, self.complete_degrees),
        };
        Statistic::test(kind, name, distance / (1.0 + increase), (count, denominator))
    }

    /// The test that the scores of these `terms` are zero, where the imputations took that for granted. Imputed values then say nothing against it,
    /// so their scatter is taken from the variance, where Rubin's rules would add it. The secret weights add this `noise`, as a share of that variance.
    pub(crate) fn score_test(
        &self,
        kind: StatisticKind,
        name: &str,
        terms: &[usize],
        noise: f64,
    ) -> Option<Statistic> {
        let (Standardised { distance, between }, count, draws) =
            (self.standardised(terms)?, terms.len() as f64, self.count());
        let missing = 1.0 - observed_share(between - noise);
        let variance = 1.0 - missing + noise + between / draws;
        // By Satterthwaite's rule, since the missing share is itself estimated.
        let denominator =
            if missing > 0.0 { count * (draws - 1.0) * (variance / missing).powi(2) } else { f64::INFINITY };
        Statistic::test(kind, name, distance / variance, (count, denominator))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values come from mitml 0.4, which mice's `D1` calls.
    #[test]
    fn a_joint_test_is_that_of_mice() {
        let result = |draw: i32| {
            let wobble = f64::from(draw * draw % 5) / 10.0;
            let estimates = DVector::from_vec(vec![0.5 + wobble, -0.3 + f64::from(draw) / 20.0]);
            (estimates, DMatrix::from_row_slice(2, 2, &[0.09 + wobble / 10.0, 0.02, 0.02, 0.04]))
        };
        for (complete, expected) in [
            (40.0, [2.221642096, 21.053956445, 0.133223902]),
            (f64::INFINITY, [2.221642096, 66.044032787, 0.116472495]),
        ] {
            let test = Repeated::new((1..=6).map(result).collect(), complete)
                .wald_test(StatisticKind::Wald, "x", &[0, 1])
                .unwrap();
            let found = [test.value, test.denominator_degrees.unwrap(), test.p_value.unwrap()];
            assert!(
                found.iter().zip(expected).all(|(found, expected)| (found / expected - 1.0).abs() < 1e-7),
                "{found:?}"
            );
        }
    }
}
