//! Analyses of the completed rows of all sites, fitted from sums and pooled over imputations.
//!
//! Each folder imports only from those before it in this list. The first four are parts for any kind of analysis.
//!
//! - `frame`: a site's columns for one analysis, and their imputations.
//! - `design`: formulas and design matrices.
//! - `summaries`: pooled histograms, quantiles, means and life tables, and the flow of patients.
//! - `estimation`: one fit by maximum likelihood from sums, and its tests and contrasts.
//! - `smcfcs`: chained equations that redraw the imputations to agree with a regression.
//! - `mnar`: the selection model and the sensitivity analysis, for values that are missing not at random.
//! - `two_phase`: raking, what validation can identify, and whom to validate next.
//! - `post_estimation`: what needs further sums after a fit, such as survival curves and average effects.
//! - `regression`: a planned regression from start to finish, at the coordinator and at a site.
//! - `table`: the same for a table of the patients' characteristics.
//! - `stages`: the stages that take all of a plan's analyses side by side.
//! - `dp`: a regression under differential privacy, which uses no imputations.

mod design;
mod dp;
mod estimation;
mod frame;
mod mnar;
mod plan;
mod post_estimation;
mod regression;
mod smcfcs;
mod stages;
mod summaries;
mod table;
mod two_phase;

pub(crate) use dp::{NoisyRegression, PrivateRegressionRequest};
pub(crate) use mnar::ShiftEstimation;
pub(crate) use plan::{analysed_columns, check_analyses, check_known_to_model, planned_shifts};
pub(crate) use stages::{Analyses, AnsweredAnalyses, MissingCheck, MissingCheckRequest};
