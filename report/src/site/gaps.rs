//! The pattern of a table's gaps.

use maud::{Markup, html};

use super::SiteReport;
use crate::page::height;
use crate::percent;
use crate::plot::{Axis, Plot, legend};

const MOST_COLUMNS: usize = 30;
/// The rows are drawn as this many stripes at most.
const STRIPES: usize = 400;

/// `gappy` holds the columns with gaps, the emptiest first.
pub(super) fn section(report: &SiteReport, gappy: &[(usize, u64)]) -> Markup {
    let shown = &gappy[..gappy.len().min(MOST_COLUMNS)];
    let mut patterns: Vec<Vec<bool>> =
        report.sample.iter().map(|row| shown.iter().map(|&(at, _)| !row[at].is_nan()).collect()).collect();
    patterns.sort_unstable();
    let stripes: Vec<&Vec<bool>> = patterns.iter().step_by(patterns.len().div_ceil(STRIPES).max(1)).collect();
    let names = shown.iter().map(|&(at, gaps)| {
        format!("{} {}", percent(gaps as f64 / report.rows as f64), report.column(at).name())
    });
    let mut plot = Plot::new(
        Axis::linear("% of rows, sorted by their gaps", [0.0, 100.0]),
        Axis::names("", names),
        (900.0, height(shown.len())),
    );
    for at in 0..shown.len() {
        let (y, mut before) = ((at as f64 - 0.42, at as f64 + 0.42), 0.0);
        plot.bar("faint", (0.0, 100.0), y);
        for run in stripes.chunk_by(|a, b| a[at] == b[at]) {
            let width = 100.0 * run.len() as f64 / stripes.len() as f64;
            if !run[0][at] {
                plot.bar("c0", (before, before + width), y);
            }
            before += width;
        }
    }
    html! {
        @if !shown.is_empty() {
            h2 { "The pattern of gaps" }
            p.note {
                "Each column with gaps, and its share of them. Columns whose stripes line up go missing together."
                @if gappy.len() > shown.len() { " Of " (gappy.len()) " such columns, the emptiest are shown." }
            }
            (legend([("c0", "missing"), ("faint", "recorded")]))
            figure { (plot.finish("Which cells are missing")) }
        }
    }
}
