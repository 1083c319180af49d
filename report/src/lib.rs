//! Accounts of a study for people to read, as text and as HTML. Not a stable interface.

mod page;
pub mod plot;
mod text;

pub use page::{page, plain_page};
pub use text::evaluation_text;

use htree_model::Accuracy;

fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}

fn coverage(accuracy: &Accuracy) -> String {
    accuracy.coverage.map_or("-".into(), percent)
}
