//! Recorded against imputed values, column by column.

use htree_model::Completion;
use maud::{Markup, html};

use super::contents::{SiteReport, imputed_value};
use crate::plot::{Axis, Plot, legend};

const MOST_COLUMNS: usize = 12;
const MOST_CATEGORIES: usize = 6;
/// One value in so many, at each end, does not stretch a histogram.
const TAIL_ONE_IN: usize = 200;
const BINS: usize = 20;
/// The room between two bars, as a share of a bin.
const BIN_GAP: f64 = 0.06;
/// The thickness of each of a category's two bars, where categories lie 1 apart.
const CATEGORY_BAR: f64 = 0.38;
const SIZE: (f64, f64) = (215.0, 125.0);
/// The classes of recorded and of imputed values.
const CLASSES: [&str; 2] = ["grey light", "c0"];

fn percentage(values: &[f64], holds: impl Fn(f64) -> bool) -> f64 {
    100.0 * values.iter().filter(|&&value| holds(value)).count() as f64 / values.len().max(1) as f64
}

/// Histograms of a continuous column. `samples` holds its recorded values and its imputed ones.
fn histograms(samples: &[Vec<f64>; 2]) -> Markup {
    let mut sorted = samples.concat();
    sorted.sort_by(f64::total_cmp);
    // The outermost values join the end bins, so that one mistake cannot squash the picture.
    let [low, high] =
        [sorted.len() / TAIL_ONE_IN, sorted.len().saturating_sub(1 + sorted.len() / TAIL_ONE_IN)]
            .map(|rank| sorted.get(rank).copied().unwrap_or(0.0));
    let is_whole = sorted.iter().all(|value| value.fract() == 0.0);
    let width = ((high - low) / BINS as f64).max(1e-9 * high.abs()).max(f64::MIN_POSITIVE);
    let (low, width) = if is_whole { (low - 0.5, width.ceil()) } else { (low, width) };
    let bins = (((high - low) / width).ceil() as usize).clamp(1, BINS + 1);
    let shares = samples.each_ref().map(|values| {
        (0..bins)
            .map(|bin| percentage(values, |value| (((value - low) / width) as usize).min(bins - 1) == bin))
            .collect::<Vec<_>>()
    });
    let edge = |bin: usize| low + width * bin as f64;
    let mut plot = Plot::new(
        Axis::linear("", [low, edge(bins)]),
        Axis::linear("", shares.concat().into_iter().chain([0.0])).without_ticks(),
        SIZE,
    );
    let [recorded, filled] = shares.map(|shares| shares.into_iter().enumerate());
    recorded.for_each(|(bin, share)| {
        plot.bar(CLASSES[0], (edge(bin), edge(bin + 1) - BIN_GAP * width), (0.0, share))
    });
    plot.line(CLASSES[1], filled.flat_map(|(bin, share)| [(edge(bin), share), (edge(bin + 1), share)]));
    plot.finish("Histograms of recorded and filled values")
}

/// Bars for a column's commonest categories. `samples` holds its recorded values and its imputed ones.
fn category_bars(samples: &[Vec<f64>; 2], names: &[String]) -> Markup {
    let shares = |category: usize| {
        (
            &names[category],
            samples.each_ref().map(|values| percentage(values, |value| value as usize == category)),
        )
    };
    let mut categories: Vec<_> = (0..names.len()).map(shares).collect();
    categories.sort_by(|a, b| (b.1[0] + b.1[1]).total_cmp(&(a.1[0] + a.1[1])));
    categories.truncate(MOST_CATEGORIES);
    let mut plot = Plot::new(
        Axis::linear("% of values", [0.0, 100.0]),
        Axis::names("", categories.iter().map(|(name, _)| name)),
        SIZE,
    );
    for (y, (_, shares)) in (0..).map(f64::from).zip(categories) {
        plot.bar(CLASSES[0], (0.0, shares[0]), (y - CATEGORY_BAR, y));
        plot.bar(CLASSES[1], (0.0, shares[1]), (y, y + CATEGORY_BAR));
    }
    plot.finish("The shares of recorded and filled labels")
}

/// A plot for each of the first `imputed` columns, which come with their counts of missing values, the emptiest
/// first.
pub(super) fn section(report: &SiteReport, imputed: &[(usize, u64)], completions: &[Completion]) -> Markup {
    let plot = |column: usize| {
        let recorded = report.sample.iter().map(|row| f64::from(row[column])).filter(|cell| !cell.is_nan());
        let samples = [
            recorded.collect(),
            completions.iter().filter_map(|completion| imputed_value(completion, column)).collect(),
        ];
        report
            .column(column)
            .labels()
            .map_or_else(|| histograms(&samples), |names| category_bars(&samples, names))
    };
    html! {
        @if !imputed.is_empty() {
            h2 { "Recorded and filled values" }
            p.note {
                "Best guesses vary less than real values. A shift means that the rows with gaps differ from the rest."
                @if imputed.len() > MOST_COLUMNS { " Of " (imputed.len()) " filled columns, the emptiest are shown." }
            }
            (legend(CLASSES.into_iter().zip(["recorded", "filled"])))
            div.panels.small { @for &(column, _) in imputed.iter().take(MOST_COLUMNS) { figure { figcaption { (report.column(column).name()) } (plot(column)) } } }
        }
    }
}
