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

/// A row of headline figures, each with what it counts.
pub(crate) fn tiles(tiles: &[(String, &str)]) -> Markup {
    html! { div.tiles { @for (figure, meaning) in tiles { div { b { (figure) } (meaning) } } } }
}

/// A box of things to look at, or nothing if there are none.
pub(crate) fn cautions(heading: &str, items: &[String]) -> Markup {
    html! { @if !items.is_empty() { div.box.caution { p { b { (heading) } } ul { @for item in items { li { (item) } } } } } }
}

/// The height of a plot with a line for each of so many names.
pub(crate) fn height(names: usize) -> f64 {
    48.0 + 17.0 * names as f64
}
