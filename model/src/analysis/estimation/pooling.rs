//! Pooling a regression's estimates over the imputations.

use nalgebra::{DMatrix, DVector};

use super::estimate::Estimate;
use crate::analysis::design::Formula;
use crate::math::glm::Family;
use crate::results::{Fitted, Repeated};

/// The variance that the secret weights add to a `term`'s coefficient, on average over the `estimates`.
pub(crate) fn noise(estimates: &[Estimate], term: usize) -> f64 {
    estimates.iter().map(|estimate| estimate.noise(term)).sum::<f64>() / estimates.len().max(1) as f64
}

/// The variance of a `term`'s coefficient in one completed table, on average over the `estimates`.
pub(crate) fn within_variance(formula: &Formula, estimates: &[Estimate], term: usize) -> Option<f64> {
    estimates
        .iter()
        .map(|estimate| Some(estimate.result(formula).ok()?.1[(term, term)] / estimates.len() as f64))
        .sum()
}

/// A regression's fits to all imputations, in the columns' original units.
pub(crate) struct PooledFit<'a> {
    pub(crate) formula: &'a Formula,
    pub(crate) fits: Repeated,
    /// The terms that have no coefficient.
    pub(crate) lacking: Vec<usize>,
}

impl<'a> PooledFit<'a> {
    /// The `estimates` with the degrees of freedom of a t distribution. If one of them failed, so does this: the rest would be a biased choice.
    fn with_t(formula: &'a Formula, estimates: &'a [Estimate]) -> Result<Self, &'a str> {
        let first = estimates.first().ok_or("The fit was not made.")?;
        let results =
            estimates.iter().map(|estimate| estimate.result(formula)).collect::<Result<Vec<_>, _>>()?;
        if estimates.iter().any(|estimate| estimate.references != first.references) {
            return Err(
                "A column's reference is so rare that some draws lack it; name a common category under `reference`.",
            );
        }
        let degrees = first.statistics.degrees_of_freedom.unwrap_or(first.rows - formula.len() as f64);
        let fits = Repeated::new(results, degrees).with_noise(|term| noise(estimates, term));
        Ok(Self { formula, fits, lacking: estimates.iter().flat_map(Estimate::lacking).collect() })
    }

    /// The `estimates` of all imputations. A single fit that is not linear is referred to the normal distribution, as in R.
    pub(crate) fn new(formula: &'a Formula, estimates: &'a [Estimate]) -> Result<Self, &'a str> {
        let mut pooled = Self::with_t(formula, estimates)?;
        if estimates.len() == 1 && formula.family != Family::Linear {
            pooled.fits.complete_degrees = f64::INFINITY;
        }
        Ok(pooled)
    }

    /// A single fit, with these `degrees` of freedom.
    pub(crate) fn single(formula: &'a Formula, result: (DVector<f64>, DMatrix<f64>), degrees: f64) -> Self {
        Self { formula, fits: Repeated::new(vec![result], degrees), lacking: Vec::new() }
    }

    /// The terms that the results list. The cuts of an ordinal outcome come last.
    fn listed(&self) -> impl Iterator<Item = usize> {
        let formula = self.formula;
        let intercept = (!formula.is_by_site() && formula.family != Family::Ordinal).then_some(0);
        intercept.into_iter().chain(formula.slopes()).chain(formula.cuts().filter(|_| !formula.is_by_site()))
    }

    /// Its coefficients and their covariance.
    pub(crate) fn fitted(&self) -> Result<Fitted, &'static str> {
        let terms = Vec::from_iter(self.listed().filter(|term| !self.lacking.contains(term)));
        let coefficients =
            terms.iter().map(|&term| self.fits.coefficient(&self.formula.terms[term].name, term));
        let coefficients = coefficients
            .collect::<Option<_>>()
            .ok_or("A coefficient is not finite; give its column another unit.")?;
        let total = self.fits.covariance();
        let covariance =
            terms.iter().map(|&row| terms.iter().map(|&column| total[(row, column)]).collect()).collect();
        Ok(Fitted { coefficients, covariance, ..Fitted::default() })
    }
}

/// What the results say of some `estimates`, which have been `pooled` like this.
fn describe(estimates: &[Estimate], pooled: Result<PooledFit, &str>) -> Fitted {
    let Some(first) = estimates.first() else { return Fitted::default() };
    let described = pooled.and_then(|pooled| {
        let names = |holds: &dyn Fn(usize) -> bool| {
            pooled
                .listed()
                .filter(|&term| holds(term))
                .map(|term| pooled.formula.terms[term].name.clone())
                .collect()
        };
        let is_separated = |term: usize| estimates.iter().any(|estimate| estimate.separated.contains(&term));
        Ok(Fitted {
            events: pooled.formula.has_events().then_some(first.statistics.events as u64),
            references: names(&|term| first.references.contains(&term)),
            withheld: names(&|term| pooled.lacking.contains(&term) && !first.references.contains(&term)),
            separated: names(&|term| is_separated(term) && !pooled.lacking.contains(&term)),
            ..pooled.fitted()?
        })
    });
    Fitted { rows: first.rows as u64, ..described.unwrap_or_else(Fitted::failed) }
}

/// Pools the estimates of all imputations.
pub(crate) fn pool(formula: &Formula, estimates: &[Estimate]) -> Fitted {
    describe(estimates, PooledFit::new(formula, estimates))
}

/// Pools the estimates from a weighted sample of the rows. Their intervals always come from a t distribution, as in R's survey package.
pub(crate) fn pool_sampled(formula: &Formula, estimates: &[Estimate]) -> Fitted {
    describe(estimates, PooledFit::with_t(formula, estimates))
}
