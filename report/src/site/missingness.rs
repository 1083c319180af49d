//! The pattern of a table's missing values.

use maud::{Markup, html};

use super::contents::SiteReport;
use crate::format::percent;
use crate::plot::{Axis, Plot, height_for_names, legend};

const MOST_COLUMNS: usize = 30;
/// The rows are drawn as this many stripes at most.
const MOST_STRIPES: usize = 400;
/// Half of a stripe's height, where columns lie 1 apart.
const HALF_STRIPE: f64 = 0.42;

/// Plots which cells are missing. `incomplete` holds each column's index and its count of missing values, the
/// emptiest first.
pub(super) fn section(report: &SiteReport, incomplete: &[(usize, u64)]) -> Markup {
    let shown = &incomplete[..incomplete.len().min(MOST_COLUMNS)];
    let mut patterns: Vec<Vec<bool>> = report
        .sample
        .iter()
        .map(|row| shown.iter().map(|&(column, _)| !row[column].is_nan()).collect())
        .collect();
    patterns.sort_unstable();
    let stripes: Vec<&Vec<bool>> =
        patterns.iter().step_by(patterns.len().div_ceil(MOST_STRIPES).max(1)).collect();
    let names = shown.iter().map(|&(column, missing)| {
        format!("{} {}", percent(missing as f64 / report.rows as f64), report.column(column).name())
    });
    let mut plot = Plot::new(
        Axis::linear("% of rows, sorted by their gaps", [0.0, 100.0]),
        Axis::names("", names),
        (900.0, height_for_names(shown.len())),
    );
    for line in 0..shown.len() {
        let (y, mut start) = ((line as f64 - HALF_STRIPE, line as f64 + HALF_STRIPE), 0.0);
        plot.bar("faint", (0.0, 100.0), y);
        for run in stripes.chunk_by(|a, b| a[line] == b[line]) {
            let width = 100.0 * run.len() as f64 / stripes.len() as f64;
            if !run[0][line] {
                plot.bar("c0", (start, start + width), y);
            }
            start += width;
        }
    }
    html! {
        @if !shown.is_empty() {
            h2 { "The pattern of gaps" }
            p.note {
                "Each column with gaps, and its share of them. Columns whose stripes line up go missing together."
                @if incomplete.len() > shown.len() { " Of " (incomplete.len()) " such columns, the emptiest are shown." }
            }
            (legend([("c0", "missing"), ("faint", "recorded")]))
            figure { (plot.finish("Which cells are missing")) }
        }
    }
}
