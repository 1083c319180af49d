//! A regression's discrimination and calibration.

use htree_model::{Analysis, Family, StatisticKind};
use maud::{Markup, html};

use super::statistics::{estimate_table, of_kinds};
use crate::figure::figure;
use crate::plot::{Axis, Plot};

pub(super) const MEASURES: [StatisticKind; 3] =
    [StatisticKind::Auc, StatisticKind::Concordance, StatisticKind::CalibrationSlope];

fn calibration_figure(Analysis { family, calibration, .. }: &Analysis, name: &str) -> Markup {
    let outcome = match family {
        Family::Logistic => "risk",
        Family::Cox => "events per row",
        Family::Ordinal => "mean rank",
        _ => "mean",
    };
    let values = || calibration.iter().flat_map(|point| [point.predicted, point.observed]);
    let (low, high) = (values().fold(f64::MAX, f64::min), values().fold(f64::MIN, f64::max));
    let ends = [low - 0.05 * (high - low), high + 0.05 * (high - low)];
    let mut plot = Plot::new(
        Axis::linear(&format!("predicted {outcome}"), ends),
        Axis::linear(&format!("observed {outcome}"), ends),
        (340.0, 320.0),
    );
    let points = || calibration.iter().map(|point| (point.predicted, point.observed));
    plot.line("ink thin dashed", ends.map(|end| (end, end)));
    plot.line("c0 thin", points());
    plot.dots("c0", points());
    figure(
        &plot,
        &format!("{name} calibration"),
        "Calibration, for groups of about equal size from the lowest scores to the highest",
    )
}

pub(super) fn performance_section(analysis: &Analysis, name: &str) -> Markup {
    let measures = of_kinds(&analysis.statistics, &MEASURES);
    html! {
        @if !measures.is_empty() {
            h4 { "Performance" }
            p.note { "Each site's patients are scored by a fit that left that site out." }
            (estimate_table(&measures))
            @if analysis.calibration.len() > 1 { (calibration_figure(analysis, name)) }
        }
    }
}
