//! Shrinking stacking weights, which few cells estimate badly, in a hierarchical normal model: the fields' weights scatter
//! about a common one, and that about a prior mean.

/// A least-squares estimate of one field's weight.
#[derive(Clone, Copy)]
pub(crate) struct WeightEstimate {
    pub(crate) weight: f64,
    pub(crate) variance: f64,
}

pub(crate) struct WeightPrior {
    /// The prior mean of the common weight.
    pub(crate) mean: f64,
    /// The prior variance of the common weight.
    pub(crate) variance: f64,
    /// The variance of a field's weight about the common one.
    pub(crate) scatter: f64,
    /// This is added to the variance of every estimate, in case one is zero.
    pub(crate) jitter: f64,
}

impl WeightPrior {
    /// The posterior mean of the weight that the fields with these `estimates` have in common.
    pub(crate) fn common_weight(&self, estimates: impl Iterator<Item = WeightEstimate>) -> f64 {
        let scattered = estimates
            .map(|estimate| WeightEstimate { variance: estimate.variance + self.scatter, ..estimate });
        self.posterior_mean((self.mean, self.variance), scattered)
    }

    /// The posterior mean of one field's weight, given the `common` one.
    pub(crate) fn field_weight(&self, common: f64, estimate: Option<WeightEstimate>) -> f64 {
        self.posterior_mean((common, self.scatter), estimate.into_iter())
    }

    fn posterior_mean(
        &self,
        (mean, variance): (f64, f64),
        estimates: impl Iterator<Item = WeightEstimate>,
    ) -> f64 {
        let (mut weighted_sum, mut total_precision) = (mean / variance, 1.0 / variance);
        for estimate in estimates {
            let precision = 1.0 / (estimate.variance + self.jitter);
            weighted_sum += estimate.weight * precision;
            total_precision += precision;
        }
        (weighted_sum / total_precision).clamp(0.0, 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_weight_is_the_mean_of_prior_and_estimates_by_their_precisions() {
        let prior = WeightPrior { mean: 0.5, variance: 0.1, scatter: 0.05, jitter: 0.0 };
        let estimate = |weight, variance| WeightEstimate { weight, variance };
        // The precisions are 10 for the prior, and 10 and 5 for the estimates.
        let common = prior.common_weight([estimate(0.8, 0.05), estimate(0.2, 0.15)].into_iter());
        assert!((common - 0.56).abs() < 1e-12, "{common}");
        assert!((prior.field_weight(0.56, Some(estimate(0.8, 0.05))) - 0.68).abs() < 1e-12);
        assert!((prior.field_weight(0.56, None) - 0.56).abs() < 1e-12);
        assert_eq!(prior.field_weight(0.56, Some(estimate(7.0, 1e-6))), 1.0);
    }
}
