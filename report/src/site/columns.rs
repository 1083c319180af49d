//! The table of the table's columns.

use htree_model::Accuracy;
use maud::{Markup, html};

use super::SiteReport;
use crate::evaluation::is_weak;
use crate::{percent, thousands};

/// What was done with one column.
#[derive(Clone, Debug, Default)]
pub struct ColumnSummary {
    /// Its name in the study.
    pub name: String,
    /// Its place in the model's schema, if its gaps are filled.
    pub place: Option<usize>,
    /// Why it is passed through, if it is not modelled here.
    pub passed: Option<&'static str>,
    /// Its empty cells.
    pub gaps: u64,
    /// Those that got a best guess.
    pub filled: u64,
    /// In a gold column, those that got a corrected measurement.
    pub corrected: u64,
    /// And those that got the measurement as it stands.
    pub copied: u64,
    /// The kinds of doubt about it, in a few words each.
    pub doubts: Vec<&'static str>,
}

impl ColumnSummary {
    /// The gaps that got any value.
    pub fn written(&self) -> u64 {
        self.filled + self.corrected + self.copied
    }
}

fn kind(report: &SiteReport, own: &ColumnSummary) -> String {
    let Some(place) = own.place else {
        return format!("passed through: {}", own.passed.unwrap_or("nothing to learn from"));
    };
    let column = report.column(place);
    match report.model.schema().pair_of(place) {
        Some(pair) => format!("gold of {}", report.column(pair.surrogate).name()),
        None if column.is_constant() => "constant".into(),
        None => column.labels().map_or("number".into(), |labels| format!("{} labels", labels.len())),
    }
}

/// The model's error over the simple alternative's, or that which the site would have `alone`.
fn error(own: Option<&Accuracy>, alone: bool) -> Markup {
    html! { @match own.and_then(|own| Some((own, if alone { own.alone? } else { own.error }))) {
        None => td { "–" },
        Some((own, _)) if own.cells < Accuracy::FEW_CELLS => td.soft { "too few" },
        Some((own, error)) if own.baseline == 0.0 => td.weak[!alone && error > 0.0] { @if error > 0.0 { "worse" } @else { "none" } },
        Some((own, error)) => td.weak[!alone && is_weak(own)] { (percent(error / own.baseline)) },
    } }
}

pub(super) fn section(report: &SiteReport) -> Markup {
    let (site, study) = (report.site, report.evaluation);
    let here = Vec::from_iter(site.columns().iter().chain(site.pairs().iter().map(|own| &own.accuracy)));
    let pooled = study.columns.iter().chain(study.pairs.iter().map(|own| &own.accuracy));
    let (pooled, is_compared) =
        (Vec::from_iter(pooled.filter(|_| study.sites > 1)), here.iter().any(|own| own.alone.is_some()));
    html! {
        h2 { "The columns" }
        p.note { "Error is squared error or wrong labels on held-out cells, as a share of what the mean, the commonest label or the uncorrected measurement leaves. Orange marks what is not to be trusted." }
        table {
            tr {
                th { "column" } th.words { "type" } th { "gaps" } th { "filled" } th { "error here" }
                @if is_compared { th { "alone" } } @if !pooled.is_empty() { th { "all sites" } } th.words { "doubts" }
            }
            @for own in report.columns {
                @let name = own.place.map(|place| report.column(place).name());
                @let [own_error, pooled_error] = [&here, &pooled].map(|all| all.iter().copied().find(|own| Some(&*own.column) == name));
                tr {
                    td { (own.name) } td.words { (kind(report, own)) }
                    td { (thousands(own.gaps)) @if own.gaps > 0 { " (" (percent(own.gaps as f64 / report.rows as f64)) ")" } }
                    td { (thousands(own.written())) }
                    (error(own_error, false))
                    @if is_compared { (error(own_error.filter(|own| own.cells >= Accuracy::FEW_CELLS), true)) }
                    @if !pooled.is_empty() { (error(pooled_error, false)) }
                    td.words { (own.doubts.join("; ")) }
                }
            }
        }
    }
}
