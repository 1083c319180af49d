//! A plot as a figure of a paper: with a caption, and a link that saves it as an SVG file.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use maud::{Markup, html};

use crate::plot::Plot;

/// A `name` as that of a file, on any system.
fn file_name(name: &str) -> String {
    let words = name.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty());
    format!("{}.svg", Vec::from_iter(words).join("-"))
}

/// The `plot` with its `caption`. The file that it is saved as has this `name`, and travels inside the page.
pub(crate) fn figure(plot: &Plot, name: &str, caption: &str) -> Markup {
    let address = format!("data:image/svg+xml;base64,{}", STANDARD.encode(plot.file(caption)));
    html! { figure { (plot.finish(caption)) p.note { (caption) ". " a.save download=(file_name(name)) href=(address) { "Save as SVG" } } } }
}
