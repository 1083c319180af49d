//! The pooled evaluation, which both reports show.

mod accuracy;
mod coefficient_table;
mod regressions;
mod sensitivity;
mod subgroups;
mod text;
mod verdict;
mod wording;

pub(crate) use accuracy::{accuracy_section, site_accuracy_section};
pub use coefficient_table::regressions_csv;
pub(crate) use regressions::regression_section;
pub(crate) use subgroups::{route_section, subgroup_section};
pub use text::{answer_text, evaluation_text};
pub(crate) use verdict::{column_cautions, correction_sentence, findings, is_weak};
pub(crate) use wording::{
    disagreements, exactness_of_fit, mnar_sentences, privacy_statement, regression_title,
    reliability_sentences,
};
