//! The pooled evaluation, which both reports show.

mod accuracy;
mod regressions;
mod subgroups;
mod text;
mod verdict;

pub(crate) use accuracy::accuracy;
pub(crate) use regressions::regressions;
pub(crate) use subgroups::subgroups;
pub use text::text;
pub(crate) use verdict::Verdict;
