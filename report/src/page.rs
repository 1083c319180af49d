//! A report as one HTML file that loads nothing and runs nothing.

use maud::{DOCTYPE, Markup, PreEscaped, html};

const NOTHING_BUT_STYLE: &str = "default-src 'none'; style-src 'unsafe-inline'";

/// A whole page. With `reload`, a browser fetches it again after so many seconds.
pub fn page(title: &str, subtitle: &str, reload: Option<u32>, content: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(NOTHING_BUT_STYLE);
                @if let Some(seconds) = reload { meta http-equiv="refresh" content=(seconds); }
                title { (title) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body { header { h1 { (title) } p { (subtitle) } } main { (content) } }
        }
    };
    page.into_string()
}

/// A page with a summary and the evaluation.
pub fn plain_page(title: &str, summary: &str, evaluation: &htree_model::Evaluation) -> String {
    page(title, "", None, &html! { pre { (summary) } pre { (crate::evaluation_text(evaluation)) } })
}
