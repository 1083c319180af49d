//! One fit by maximum likelihood from sums: a site's derivatives, Newton's method on their total, and pooling the fits.

mod collinearity;
mod contrasts;
mod covariance;
mod cox;
mod estimate;
mod likelihood;
mod local_fit;
mod ordinal;
mod pooling;
mod step_sums;

pub(crate) use collinearity::{first_collinear, pin};
pub(crate) use estimate::Estimate;
pub(crate) use ordinal::{Cuts, start_cuts};
pub(crate) use pooling::{PooledFit, noise, pool, pool_sampled, within_variance};
pub(crate) use step_sums::{StepSums, meat, meat_factors};

#[cfg(test)]
mod tests;
