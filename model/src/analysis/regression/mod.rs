//! A planned regression from start to finish: the chains, the fits to every imputation, and the pooled results with
//! their warnings.

mod counts;
mod site;
mod spec;
mod stage;
mod state;
mod warnings;

pub(crate) use stage::Regressions;
