//! A planned regression from start to finish: the knots, the chains, the fits to every imputation, the fit that checks them, what follows from them,
//! and the pooled results with their warnings. A survival analysis is a Cox regression on its groups, whose curves follow from it.

mod comparison;
mod counts;
mod knots;
mod results;
mod second_fit;
mod site;
mod site_rows;
mod site_second_fit;
mod site_step;
mod spec;
mod state;
mod steps;
mod survival;
mod warnings;

pub(crate) use site::SiteRegression;
pub(crate) use spec::RegressionSpec;
pub(crate) use state::RegressionState;
pub(crate) use steps::RegressionSums;
