//! A planned regression from start to finish: the chains, the fits to every imputation, the fit that checks them, and the pooled results with
//! their warnings.

mod comparison;
mod counts;
mod missing_check;
mod results;
mod second_fit;
mod site;
mod site_rows;
mod site_second_fit;
mod site_step;
mod spec;
mod stage;
mod state;
mod warnings;

pub(crate) use missing_check::{MissingCheck, MissingCheckRequest};
pub(crate) use stage::{AnsweredAnalyses, Regressions};
