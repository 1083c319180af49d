//! A planned regression from start to finish: the chains, the fits to every imputation, and the pooled results with
//! their warnings.

mod admission;
mod site;
mod spec;
mod state;
mod warnings;

pub(crate) use site::SiteRegression;
pub(crate) use spec::RegressionSpec;
pub(crate) use state::{RegressionState, RegressionSums};
