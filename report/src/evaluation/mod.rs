//! The pooled evaluation, which both reports show.

mod accuracy;
mod coefficients;
mod regressions;
mod sensitivity;
mod subgroups;
mod text;
mod verdict;
mod wording;

pub(crate) use accuracy::{accuracy, site_accuracy};
pub use coefficients::regressions_csv;
pub(crate) use regressions::regressions;
pub(crate) use subgroups::{routes, subgroups};
pub use text::text;
pub(crate) use verdict::{correction, doubts, findings, is_weak};
pub(crate) use wording::{method, privacy, shifts};
