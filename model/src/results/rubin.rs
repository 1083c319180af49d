//! Rubin's rules (1987), with the degrees of freedom of Barnard and Rubin (1999).

use statrs::distribution::{ContinuousCDF, StudentsT};

use super::coefficient::Coefficient;
use super::statistic::{MANY_DEGREES, upper_tail};
use crate::error::Error;
use crate::math::Z95;

/// Stands for infinitely many degrees of freedom.
const MAX_DEGREES: f64 = 1e12;

/// A 95% interval of a t distribution with these `degrees` of freedom reaches so many standard errors to either side.
pub(crate) fn t_quantile(degrees: f64) -> f64 {
    let student = StudentsT::new(0.0, 1.0, degrees).ok().filter(|_| degrees < MANY_DEGREES);
    student.map_or(Z95, |student| student.inverse_cdf(0.975))
}

impl Coefficient {
    /// Pools one term by Rubin's rules. `draws` holds each draw's estimate and its variance. `complete` is the degrees of
    /// freedom of one fit, such as its rows less its coefficients, and may be infinite.
    ///
    /// ```
    /// let pooled = htree_model::Coefficient::pooled("dose", &[(1.0, 0.04), (1.4, 0.05), (0.9, 0.06)], 200.0)?;
    /// assert!((pooled.estimate - 1.1).abs() < 1e-9 && pooled.standard_error > 0.05f64.sqrt());
    /// # Ok::<(), htree_model::Error>(())
    /// ```
    pub fn pooled(term: &str, draws: &[(f64, f64)], complete: f64) -> Result<Self, Error> {
        let is_sound =
            |&(estimate, variance): &(f64, f64)| (estimate.powi(2) + variance).is_finite() && variance >= 0.0;
        if !(complete > 0.0 && !draws.is_empty() && draws.iter().all(is_sound)) {
            return Err(Error::Unusable(format!(
                "{term:?} cannot be pooled; give at least one finite estimate, no negative variance, and positive degrees of freedom"
            )));
        }
        let (count, complete) = (draws.len() as f64, complete.min(MAX_DEGREES));
        let (estimate, within) =
            draws.iter().fold((0.0, 0.0), |(mean, mean_variance), (estimate, variance)| {
                (mean + estimate / count, mean_variance + variance / count)
            });
        let (mut total, mut degrees_of_freedom, mut missing_information) = (within, complete, 0.0);
        if draws.len() > 1 {
            let between = (1.0 + 1.0 / count)
                * draws.iter().map(|(drawn, _)| (drawn - estimate).powi(2)).sum::<f64>()
                / (count - 1.0);
            total += between;
            let share = between / total.max(f64::MIN_POSITIVE);
            let observed = (complete + 1.0) / (complete + 3.0) * complete * (1.0 - share);
            degrees_of_freedom = (share * share / (count - 1.0) + observed.recip()).recip().max(1.0);
            missing_information = share + (1.0 - share) * 2.0 / (degrees_of_freedom + 3.0);
        }
        let half_width = t_quantile(degrees_of_freedom) * total.sqrt();
        Ok(Self {
            term: term.to_owned(),
            estimate,
            standard_error: total.sqrt(),
            degrees_of_freedom,
            interval: (estimate - half_width, estimate + half_width),
            missing_information,
            p_value: upper_tail(estimate * estimate / total, 1.0, degrees_of_freedom),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// The expected values come from mice's `pool.scalar`.
    #[test]
    fn rubins_rules_are_those_of_mice() {
        let pooled =
            Coefficient::pooled("x", &[(1.0, 0.04), (1.4, 0.05), (0.9, 0.045), (1.3, 0.055)], 27.0).unwrap();
        let found = [
            pooled.estimate,
            pooled.standard_error,
            pooled.degrees_of_freedom,
            pooled.missing_information,
            pooled.interval.1,
        ];
        let expected = [1.15, 0.343996124, 4.580945678, 0.704490857, 2.059163241];
        assert!(
            found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 1e-8),
            "{pooled:?}"
        );
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn pooling_never_narrows_an_interval(draws in prop::collection::vec((-1e3..1e3f64, 0.0..10.0f64), 2..30), complete in 10.0..1e7f64) {
            let pooled = Coefficient::pooled("x", &draws, complete).unwrap();
            let within = draws.iter().map(|(_, variance)| variance).sum::<f64>() / draws.len() as f64;
            prop_assert!(pooled.interval.1 - pooled.estimate >= 1.959 * within.sqrt() && pooled.interval.1.is_finite());
            prop_assert!((0.0..=1.0).contains(&pooled.missing_information) && pooled.degrees_of_freedom <= complete);
        }
    }
}
