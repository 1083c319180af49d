//! Each column's error, and how often its intervals cover.

use htree_model::{Accuracy, Correction, Evaluation, Site};
use maud::{Markup, html};

use super::verdict::{POOR_COVERAGE, is_weak};
use crate::plot::{Axis, Plot, height_for_names, legend};
use crate::wording::{exactness_of_training, withheld_columns_note};

const MOST_COLUMNS: usize = 40;
/// Bars are cut at this multiple of the baseline's error, so that one bad column cannot squash the others.
const LONGEST_BAR: f64 = 2.0;

/// An empty plot with a line for each column, and a dashed line at `reference`.
fn column_plot(columns: &[&Accuracy], axis: Axis, reference: f64) -> Plot {
    let mut plot = Plot::new(
        axis,
        Axis::names("", columns.iter().map(|accuracy| &accuracy.column)),
        (440.0, height_for_names(columns.len())),
    );
    plot.mark_across_names(reference);
    plot
}

fn error_plot(columns: &[&Accuracy]) -> Markup {
    let percentage = |accuracy: &Accuracy| 100.0 * accuracy.ratio().min(LONGEST_BAR);
    let axis = Axis::linear(
        "error, as % of the simple alternative's",
        columns.iter().map(|accuracy| percentage(accuracy)).chain([0.0, 105.0]),
    );
    let mut plot = column_plot(columns, axis, 100.0);
    for (y, accuracy) in (0..).map(f64::from).zip(columns) {
        plot.bar_at_name(if is_weak(accuracy) { "c1" } else { "c0" }, (0.0, percentage(accuracy)), y);
    }
    plot.finish("Each column's error")
}

fn coverage_plot(columns: &[&Accuracy]) -> Markup {
    let shares = || columns.iter().filter_map(|accuracy| accuracy.coverage);
    let mut plot = column_plot(
        columns,
        Axis::linear(
            "% of true values inside",
            shares().map(|share| 100.0 * share - 2.0).chain([70.0, 100.0]),
        ),
        90.0,
    );
    for (y, share) in (0..).map(f64::from).zip(shares()) {
        plot.dots(if share < POOR_COVERAGE { "c1" } else { "c0" }, [(100.0 * share, y)]);
    }
    plot.finish("The coverage of each column's 90% intervals")
}

pub(crate) fn accuracy_section(evaluation: &Evaluation) -> Markup {
    html! {
        (section("Accuracy over all sites", "For the whole study, before each site adapts the model.", &evaluation.columns, &evaluation.pairs))
        @if let Some(sentence) = exactness_of_training(evaluation) { p.note { (sentence) } }
        @if let Some(withheld) = withheld_columns_note(evaluation) { p.note { (withheld) } }
    }
}

pub(crate) fn site_accuracy_section(site: &Site) -> Markup {
    let scored = Vec::from_iter(
        site.columns().iter().filter(|accuracy| accuracy.cells >= Accuracy::FEW_CELLS).cloned(),
    );
    section(
        "Accuracy at this site",
        "On this site's own held-out rows, for the columns that have enough of them.",
        &scored,
        site.pairs(),
    )
}

fn section(heading: &str, scope: &str, columns: &[Accuracy], pairs: &[Correction]) -> Markup {
    let mut filled: Vec<&Accuracy> = columns.iter().collect();
    filled.sort_by(|a, b| b.ratio().total_cmp(&a.ratio()));
    let shown: Vec<&Accuracy> =
        pairs.iter().map(|pair| &pair.accuracy).chain(filled.into_iter().take(MOST_COLUMNS)).collect();
    let with_intervals: Vec<&Accuracy> =
        shown.iter().copied().filter(|accuracy| accuracy.coverage.is_some()).collect();
    html! {
        @if !shown.is_empty() {
            h3 { (heading) }
            p.note {
                (scope) " Error is squared error, or the share of wrong labels. The simple alternative is the mean or commonest label, and for a corrected column the measurement as recorded."
                @if columns.len() > MOST_COLUMNS { " Of " (columns.len()) " filled columns, the " (MOST_COLUMNS) " worst are shown." }
            }
            (legend([("c0", "good"), ("c1", "not to be trusted")]))
            div.panels.wide {
                figure { figcaption { "Error: shorter is better" } (error_plot(&shown)) }
                @if !with_intervals.is_empty() { figure { figcaption { "Coverage of the 90% intervals" } (coverage_plot(&with_intervals)) } }
            }
        }
    }
}
