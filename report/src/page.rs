//! A report as one HTML file that loads nothing and runs nothing.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use crate::plot::PLOT_STYLE;

const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

/// A whole page. With `reload_seconds`, a browser fetches it again after so many seconds.
pub fn page(title: &str, subtitle: &str, reload_seconds: Option<u32>, content: &Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy" content=(CONTENT_SECURITY_POLICY);
                @if let Some(seconds) = reload_seconds { meta http-equiv="refresh" content=(seconds); }
                title { (title) }
                style { (PreEscaped(include_str!("style.css"))) (PreEscaped(PLOT_STYLE)) }
            }
            body { header { h1 { (title) } p { (subtitle) } } main { (content) } }
        }
    };
    page.into_string()
}

/// A row of headline figures, each with what it counts.
pub(crate) fn tiles(tiles: &[(String, &str)]) -> Markup {
    html! { div.tiles { @for (figure, meaning) in tiles { div { b { (figure) } (meaning) } } } }
}

/// A box of things to look at, or nothing if there are none.
pub(crate) fn cautions(heading: &str, cautions: &[String]) -> Markup {
    html! { @if !cautions.is_empty() { div.box.caution { p { b { (heading) } } ul { @for caution in cautions { li { (caution) } } } } } }
}

/// The notes that stand beside one result, or nothing if there are none.
pub(crate) fn notes<S: AsRef<str>>(notes: &[S]) -> Markup {
    html! { @if !notes.is_empty() { div.box.caution { @for note in notes { p { (note.as_ref()) } } } } }
}
