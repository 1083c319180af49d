//! Regressions on the completed rows of all sites, fitted from sums and pooled over draws.
//!
//! - What is fitted: `terms` and `formula` bind a planned regression to the columns, and `blueprint` adds its variants.
//! - One fit: `design` and `cox` give the likelihood, `step` a site's sums, and `estimate` Newton's method on their total.
//! - A site's half: `sample` and `gathering` hold its draws, `screening` chooses its rows, and `local` answers.
//! - The coordinator's half: `analysing` drives all fits; `rubin`, `sensitivity` and `cautions` make the `results`.
//! - `chain` redraws gaps to agree with a regression, and `selection` uses such chains to estimate a shift.
//! - Without draws: `complete_rows` fits tables that are at hand, and `private` fits under noise.

mod analysing;
mod blueprint;
mod cautions;
mod chain;
mod complete_rows;
mod cox;
mod design;
mod estimate;
mod formula;
mod gathering;
mod home;
mod local;
mod private;
mod results;
mod rubin;
mod sample;
mod screening;
mod selection;
mod sensitivity;
mod step;
mod terms;

pub(crate) use analysing::{Analysing, AnalysisSums};
pub(crate) use blueprint::Blueprint;
pub(crate) use chain::{Chains, Scheme, choose_auxiliaries};
pub(crate) use formula::Formula;
pub(crate) use gathering::Gathering;
pub(crate) use home::Home;
pub(crate) use local::LocalAnalysis;
pub(crate) use private::{PrivateFit, PrivateRequest};
pub use results::{Analysis, Coefficient, Fitted};
pub(crate) use selection::{ChainShift, LocalSelection, SelectionSums};
pub(crate) use sensitivity::MULTIPLES;
pub use sensitivity::{Sensitivity, TermSensitivity};

use estimate::Estimate;
use step::StepSums;

#[cfg(test)]
mod tests;
