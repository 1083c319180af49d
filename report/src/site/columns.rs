//! The report's table with a line for each column: its type, missing values and errors.

use htree_model::Accuracy;
use maud::{Markup, html};

use super::contents::{ColumnSummary, SiteReport};
use crate::evaluation::is_weak;
use crate::format::{percent, thousands};

fn kind(report: &SiteReport, summary: &ColumnSummary) -> String {
    let Some(index) = summary.schema_index else {
        return format!("passed through: {}", summary.passed.unwrap_or("nothing to learn from"));
    };
    let column = report.column(index);
    match report.model.schema().pair_of(index) {
        Some(pair) => format!("gold of {}", report.column(pair.surrogate).name()),
        None if column.is_constant() => "constant".into(),
        None => column.labels().map_or("number".into(), |categories| format!("{} labels", categories.len())),
    }
}

/// A table cell with the model's error as a share of the baseline's. With `alone`, it shows the error that the site
/// would have without the study.
fn error_cell(accuracy: Option<&Accuracy>, alone: bool) -> Markup {
    html! { @match accuracy.and_then(|accuracy| Some((accuracy, if alone { accuracy.alone? } else { accuracy.error }))) {
        None => td { "–" },
        Some((accuracy, _)) if accuracy.cells < Accuracy::FEW_CELLS => td.soft { "too few" },
        Some((accuracy, error)) if accuracy.baseline == 0.0 => td.weak[!alone && error > 0.0] { @if error > 0.0 { "worse" } @else { "none" } },
        Some((accuracy, error)) => td.weak[!alone && is_weak(accuracy)] { (percent(error / accuracy.baseline)) },
    } }
}

pub(super) fn section(report: &SiteReport) -> Markup {
    let (site, study) = (report.site, report.evaluation);
    let at_site = Vec::from_iter(site.columns().iter().chain(site.pairs().iter().map(|pair| &pair.accuracy)));
    let pooled = study.columns.iter().chain(study.pairs.iter().map(|pair| &pair.accuracy));
    let (pooled, is_compared) = (
        Vec::from_iter(pooled.filter(|_| study.sites > 1)),
        at_site.iter().any(|accuracy| accuracy.alone.is_some()),
    );
    html! {
        h2 { "The columns" }
        p.note { "Error is squared error or wrong labels on held-out cells, as a share of what the mean, the commonest label or the uncorrected measurement leaves. Orange marks what is not to be trusted." }
        table {
            tr {
                th { "column" } th.words { "type" } th { "gaps" } th { "filled" } th { "error here" }
                @if is_compared { th { "alone" } } @if !pooled.is_empty() { th { "all sites" } } th.words { "doubts" }
            }
            @for summary in report.columns {
                @let name = summary.schema_index.map(|index| report.column(index).name());
                @let [site_error, pooled_error] = [&at_site, &pooled].map(|accuracies| accuracies.iter().copied().find(|accuracy| Some(&*accuracy.column) == name));
                tr {
                    td { (summary.name) } td.words { (kind(report, summary)) }
                    td { (thousands(summary.missing)) @if summary.missing > 0 { " (" (percent(summary.missing as f64 / report.rows as f64)) ")" } }
                    td { (thousands(summary.written())) }
                    (error_cell(site_error, false))
                    @if is_compared { (error_cell(site_error.filter(|accuracy| accuracy.cells >= Accuracy::FEW_CELLS), true)) }
                    @if !pooled.is_empty() { (error_cell(pooled_error, false)) }
                    td.words { (summary.doubts.join("; ")) }
                }
            }
        }
    }
}
