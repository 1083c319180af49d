//! Substantive-model-compatible fully conditional specification (Bartlett, Seaman, White and Carpenter, 2015):
//! imputations that agree with a regression, by chained equations.
//!
//! A covariate's missing value is drawn from its regression on the other covariates, times the likelihood of the row's
//! outcome under the planned regression. Each imputation has a chain of its own, which starts from the model's
//! imputation. A sweep is one sum: the sites send every equation's Newton step, the coordinator draws its coefficients,
//! and the sites redraw their missing values. Where the plan says that a value itself makes it likelier to be missing,
//! a further equation says how much.
//!
//! A gold or patient-level column has a direct equation instead, which is fitted to its recorded values alone (`direct/`). Further
//! equations estimate each row's chance of being validated or complete, for the weighted fit that checks the imputations.

mod auxiliaries;
mod chains;
mod counts;
mod direct;
mod frame_equations;
mod joint;
mod model;
mod sampler;
mod sweep;

pub(crate) use auxiliaries::{choose_auxiliaries, surrogates};
pub(crate) use chains::{ChainSums, Chains};
pub(crate) use model::{FcsModel, FcsPurpose};
pub(crate) use sampler::ChainSampler;
