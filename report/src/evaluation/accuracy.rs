//! Each column's error, and how often its intervals cover.

use htree_model::{Accuracy, Correction, Evaluation, Site};
use maud::{Markup, html};

use super::verdict::{POOR_COVERAGE, is_weak};
use super::wording::withheld_columns;
use crate::page::height;
use crate::plot::{Axis, Plot, legend};

const MOST_COLUMNS: usize = 40;
/// As a multiple of the simple alternative's error, so that one bad column cannot squash the others.
const LONGEST_BAR: f64 = 2.0;

fn plot(columns: &[&Accuracy], axis: Axis, mark: f64) -> Plot {
    let mut plot = Plot::new(
        axis,
        Axis::names("", columns.iter().map(|own| &own.column)),
        (440.0, height(columns.len())),
    );
    plot.mark_across_names(mark);
    plot
}

fn errors(columns: &[&Accuracy]) -> Markup {
    let share = |own: &Accuracy| 100.0 * own.ratio().min(LONGEST_BAR);
    let axis = Axis::linear(
        "error, as % of the simple alternative's",
        columns.iter().map(|own| share(own)).chain([0.0, 105.0]),
    );
    let mut plot = plot(columns, axis, 100.0);
    for (y, own) in (0..).map(f64::from).zip(columns) {
        plot.bar_at_name(if is_weak(own) { "c1" } else { "c0" }, (0.0, share(own)), y);
    }
    plot.finish("Each column's error")
}

fn coverage(columns: &[&Accuracy]) -> Markup {
    let shares = || columns.iter().filter_map(|own| own.coverage);
    let mut plot = plot(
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

pub(crate) fn accuracy(evaluation: &Evaluation) -> Markup {
    html! {
        (section("Accuracy over all sites", "For the whole study, before each site adapts the model.", &evaluation.columns, &evaluation.pairs))
        @if let Some(withheld) = withheld_columns(evaluation) { p.note { (withheld) } }
    }
}

pub(crate) fn site_accuracy(site: &Site) -> Markup {
    let judged =
        Vec::from_iter(site.columns().iter().filter(|own| own.cells >= Accuracy::FEW_CELLS).cloned());
    section(
        "Accuracy at this site",
        "On this site's own held-out rows, for the columns that have enough of them.",
        &judged,
        site.pairs(),
    )
}

fn section(heading: &str, scope: &str, columns: &[Accuracy], pairs: &[Correction]) -> Markup {
    let mut filled: Vec<&Accuracy> = columns.iter().collect();
    filled.sort_by(|a, b| b.ratio().total_cmp(&a.ratio()));
    let shown: Vec<&Accuracy> =
        pairs.iter().map(|pair| &pair.accuracy).chain(filled.into_iter().take(MOST_COLUMNS)).collect();
    let numbers: Vec<&Accuracy> = shown.iter().copied().filter(|own| own.coverage.is_some()).collect();
    html! {
        @if !shown.is_empty() {
            h3 { (heading) }
            p.note {
                (scope) " Error is squared error, or the share of wrong labels. The simple alternative is the mean or commonest label, and for a corrected column the measurement as recorded."
                @if columns.len() > MOST_COLUMNS { " Of " (columns.len()) " filled columns, the " (MOST_COLUMNS) " worst are shown." }
            }
            (legend([("c0", "good"), ("c1", "not to be trusted")]))
            div.panels.wide {
                figure { figcaption { "Error: shorter is better" } (errors(&shown)) }
                @if !numbers.is_empty() { figure { figcaption { "Coverage of the 90% intervals" } (coverage(&numbers)) } }
            }
        }
    }
}
