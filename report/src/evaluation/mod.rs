//! The pooled evaluation, which both reports show.

mod accuracy;
mod regressions;
mod subgroups;
mod text;
mod verdict;

pub(crate) use accuracy::{accuracy, site_accuracy};
pub(crate) use regressions::regressions;
pub(crate) use subgroups::subgroups;
pub use text::text;
pub(crate) use verdict::Verdict;
pub use verdict::site_findings;

use htree_model::{Evaluation, Fitted};

use crate::listing;

/// What stands in place of the figures of columns that could not be measured.
fn withheld_columns(evaluation: &Evaluation) -> Option<String> {
    let names = &evaluation.withheld;
    (!names.is_empty()).then(|| {
        format!("No error is given where no site had enough patients to measure it on: {}.", listing(names))
    })
}

/// The same for a regression's terms.
fn withheld_terms(Fitted { withheld, .. }: &Fitted) -> Option<String> {
    (!withheld.is_empty()).then(|| {
        format!(
            "No coefficient is given where no site had enough patients with the label: {}.",
            listing(withheld)
        )
    })
}
