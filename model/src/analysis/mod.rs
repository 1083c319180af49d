//! Analyses of the completed rows of all sites, fitted from sums and pooled over imputations.
//!
//! Each folder imports only from those before it in this list. The first four are parts for any kind of analysis.
//!
//! - `results`: what the user gets, and Rubin's rules.
//! - `frame`: a site's columns for one analysis, and their imputations.
//! - `design`: formulas, design matrices, and the rows that may be used.
//! - `estimation`: one fit by maximum likelihood, from sums.
//! - `smcfcs`: chained equations that redraw the imputations to agree with a regression.
//! - `mnar`: the selection model and the sensitivity analysis, for values that are missing not at random.
//! - `regression`: a planned regression from start to finish, at the coordinator and at a site.
//! - `dp`: a regression under differential privacy, which uses no imputations.

mod design;
mod dp;
mod estimation;
mod frame;
mod mnar;
mod regression;
mod results;
mod smcfcs;

pub(crate) use design::Formula;
pub(crate) use mnar::{ChainShift, SelectionSums};
pub use results::{Analysis, Coefficient, Fitted, Sensitivity, TermSensitivity};
pub(crate) use smcfcs::{Chains, choose_auxiliaries};

pub(crate) use regression::RegressionState as Analysing; // ALIAS

pub(crate) use regression::RegressionSums as AnalysisSums; // ALIAS

pub(crate) use regression::RegressionSpec as Blueprint; // ALIAS

pub(crate) use regression::SiteRegression as LocalAnalysis; // ALIAS

pub(crate) use smcfcs::FcsModel as Scheme; // ALIAS

pub(crate) use frame::InitialImputations as Gathering; // ALIAS

pub(crate) use frame::SiteContext as Home; // ALIAS

pub(crate) use dp::PrivateRegression as PrivateFit; // ALIAS

pub(crate) use dp::PrivateRegressionRequest as PrivateRequest; // ALIAS

pub(crate) use mnar::SiteSelectionModel as LocalSelection; // ALIAS

pub(crate) use mnar::SHIFT_MULTIPLES as MULTIPLES; // ALIAS
