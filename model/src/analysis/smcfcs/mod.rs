//! Substantive-model-compatible fully conditional specification (Bartlett, Seaman, White and Carpenter, 2015):
//! imputations that agree with a regression, by chained equations.
//!
//! A covariate's missing value is drawn from its regression on the other covariates, times the likelihood of the row's
//! outcome under the planned regression. Each imputation has a chain of its own, which starts from the model's
//! imputation. A sweep is one sum: the sites send every equation's Newton step, the coordinator draws its coefficients,
//! and the sites redraw their missing values. Where the plan says that a value itself makes it likelier to be missing,
//! a further equation says how much.

mod auxiliaries;
mod chains;
mod completed_frame;
mod equation;
mod fcs_model;
mod row_sampler;
mod sampler;

pub(crate) use auxiliaries::choose_auxiliaries;
pub(crate) use chains::{ChainSums, Chains};
pub(crate) use fcs_model::FcsModel;
pub(crate) use sampler::ChainSampler;
