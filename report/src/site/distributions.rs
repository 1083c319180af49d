//! Recorded against filled values, column by column.

use htree_model::Completion;
use maud::{Markup, html};

use super::{SiteReport, guessed};
use crate::plot::{Axis, Plot, legend};

const MOST_COLUMNS: usize = 12;
const MOST_LABELS: usize = 6;
/// One value in so many, at each end, does not stretch a histogram.
const TAIL_ONE_IN: usize = 200;
const BINS: usize = 20;
/// The room between two bars, as a share of a bin.
const BIN_GAP: f64 = 0.06;
/// The thickness of each of a label's two bars, where labels lie 1 apart.
const LABEL_BAR: f64 = 0.38;
const SIZE: (f64, f64) = (215.0, 125.0);
const CLASSES: [&str; 2] = ["grey light", "c0"];

fn share(values: &[f64], holds: impl Fn(f64) -> bool) -> f64 {
    100.0 * values.iter().filter(|&&value| holds(value)).count() as f64 / values.len().max(1) as f64
}

fn numbers(both: &[Vec<f64>; 2]) -> Markup {
    let mut all = both.concat();
    all.sort_by(f64::total_cmp);
    // The outermost values join the end bins, so that one mistake cannot squash the picture.
    let [low, high] = [all.len() / TAIL_ONE_IN, all.len().saturating_sub(1 + all.len() / TAIL_ONE_IN)]
        .map(|at| all.get(at).copied().unwrap_or(0.0));
    let is_whole = all.iter().all(|value| value.fract() == 0.0);
    let width = ((high - low) / BINS as f64).max(1e-9 * high.abs()).max(f64::MIN_POSITIVE);
    let (low, width) = if is_whole { (low - 0.5, width.ceil()) } else { (low, width) };
    let bins = (((high - low) / width).ceil() as usize).clamp(1, BINS + 1);
    let shares = both.each_ref().map(|values| {
        (0..bins)
            .map(|bin| share(values, |value| (((value - low) / width) as usize).min(bins - 1) == bin))
            .collect::<Vec<_>>()
    });
    let edge = |bin: usize| low + width * bin as f64;
    let mut plot = Plot::new(
        Axis::linear("", [low, edge(bins)]),
        Axis::linear("", shares.concat().into_iter().chain([0.0])).bare(),
        SIZE,
    );
    let [recorded, filled] = shares.map(|shares| shares.into_iter().enumerate());
    recorded.for_each(|(bin, share)| {
        plot.bar(CLASSES[0], (edge(bin), edge(bin + 1) - BIN_GAP * width), (0.0, share))
    });
    plot.line(CLASSES[1], filled.flat_map(|(bin, share)| [(edge(bin), share), (edge(bin + 1), share)]));
    plot.finish("Histograms of recorded and filled values")
}

fn labels(both: &[Vec<f64>; 2], names: &[String]) -> Markup {
    let shares = |label: usize| {
        (&names[label], both.each_ref().map(|values| share(values, |value| value as usize == label)))
    };
    let mut labels: Vec<_> = (0..names.len()).map(shares).collect();
    labels.sort_by(|a, b| (b.1[0] + b.1[1]).total_cmp(&(a.1[0] + a.1[1])));
    labels.truncate(MOST_LABELS);
    let mut plot = Plot::new(
        Axis::linear("% of values", [0.0, 100.0]),
        Axis::names("", labels.iter().map(|(name, _)| name)),
        SIZE,
    );
    for (y, (_, shares)) in (0..).map(f64::from).zip(labels) {
        plot.bar(CLASSES[0], (0.0, shares[0]), (y - LABEL_BAR, y));
        plot.bar(CLASSES[1], (0.0, shares[1]), (y, y + LABEL_BAR));
    }
    plot.finish("The shares of recorded and filled labels")
}

/// `gappy` holds the filled columns, the emptiest first.
pub(super) fn section(report: &SiteReport, gappy: &[(usize, u64)], completions: &[Completion]) -> Markup {
    let picture = |at: usize| {
        let recorded = report.sample.iter().map(|row| f64::from(row[at])).filter(|cell| !cell.is_nan());
        let both = [recorded.collect(), completions.iter().filter_map(|own| guessed(own, at)).collect()];
        report.column(at).labels().map_or_else(|| numbers(&both), |names| labels(&both, names))
    };
    html! {
        @if !gappy.is_empty() {
            h2 { "Recorded and filled values" }
            p.note {
                "Best guesses vary less than real values. A shift means that the rows with gaps differ from the rest."
                @if gappy.len() > MOST_COLUMNS { " Of " (gappy.len()) " filled columns, the emptiest are shown." }
            }
            (legend(CLASSES.into_iter().zip(["recorded", "filled"])))
            div.panels.small { @for &(at, _) in gappy.iter().take(MOST_COLUMNS) { figure { figcaption { (report.column(at).name()) } (picture(at)) } } }
        }
    }
}
