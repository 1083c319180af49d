//! A site's completed rows, and draws from the joint model of the covariates and the outcome.

mod completed_frame;
mod row_sampler;
mod site_equation;

pub(super) use completed_frame::CompletedFrame;
pub(super) use row_sampler::RowSampler;
pub(super) use site_equation::{SiteEquation, find, sequel_likelihood};
