//! A report as one HTML file that loads nothing.

use htree_model::Evaluation;
use maud::{DOCTYPE, html};

/// A page with a summary and the evaluation.
pub fn page(title: &str, summary: &str, evaluation: &Evaluation) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head { meta charset="utf-8"; title { (title) } }
            body { h1 { (title) } pre { (summary) } pre { (crate::evaluation_text(evaluation)) } }
        }
    };
    page.into_string()
}
