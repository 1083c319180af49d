//! One fit by maximum likelihood from sums: a site's derivatives, Newton's method on their total, and pooling the fits.

mod collinearity;
mod complete_cases;
mod covariance;
mod cox;
mod estimate;
mod likelihood;
mod pooling;
mod step_sums;

pub(crate) use estimate::Estimate;
pub(crate) use pooling::{noise, pool, within_variance};
pub(crate) use step_sums::{MAX_SUM, StepSums, meat_factors};

#[cfg(test)]
mod tests;
