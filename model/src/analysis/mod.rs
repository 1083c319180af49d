//! Analyses of the completed rows of all sites, fitted from sums and pooled over imputations.
//!
//! Each folder imports only from those before it in this list. The first three are parts for any kind of analysis, and `mnar`,
//! `regression` and `dp` each have a stage.
//!
//! - `frame`: a site's columns for one analysis, and their imputations.
//! - `design`: formulas and design matrices.
//! - `estimation`: one fit by maximum likelihood, from sums.
//! - `smcfcs`: chained equations that redraw the imputations to agree with a regression.
//! - `mnar`: the selection model and the sensitivity analysis, for values that are missing not at random.
//! - `two_phase`: raking, what validation can identify, and whom to validate next.
//! - `regression`: a planned regression from start to finish, at the coordinator and at a site.
//! - `dp`: a regression under differential privacy, which uses no imputations.

mod design;
mod dp;
mod estimation;
mod frame;
mod mnar;
mod plan;
mod regression;
mod smcfcs;
mod two_phase;

pub(crate) use dp::{NoisyRegression, PrivateRegressionRequest};
pub(crate) use mnar::ShiftEstimation;
pub(crate) use plan::{analysed_columns, check_known_to_model, check_regressions, planned_shifts};
pub(crate) use regression::{AnsweredAnalyses, MissingCheck, MissingCheckRequest, Regressions};
