//! The pooled evaluation of the model, which both reports show.

mod accuracy;
mod subgroups;
mod text;
mod verdict;

pub(crate) use accuracy::{accuracy_section, site_accuracy_section};
pub(crate) use subgroups::{route_section, subgroup_section};
pub use text::evaluation_text;
pub(crate) use verdict::{column_cautions, correction_sentence, findings, is_weak};
