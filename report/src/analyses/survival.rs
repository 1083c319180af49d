//! Kaplan-Meier curves, with their numbers at risk.

use htree_model::{KaplanMeier, SurvivalPoint};
use maud::{Markup, html};

use super::statistics::{figures, with_p};
use crate::figure::figure;
use crate::format::{plain, thousands};
use crate::page::notes;
use crate::plot::{Axis, Plot, colour};

pub(super) fn survival_title(KaplanMeier { name, outcome, by, condition, .. }: &KaplanMeier) -> String {
    let by = by.as_ref().map_or(String::new(), |by| format!(", by {by}"));
    format!(
        "{name}: {outcome}{by}{}",
        condition.as_ref().map_or(String::new(), |condition| format!(", where {condition}"))
    )
}

/// The survival at a `point`, with its interval.
pub(super) fn survival_at(&SurvivalPoint { survival, interval: (low, high), .. }: &SurvivalPoint) -> String {
    format!("{:.1}% ({:.1} to {:.1})", 100.0 * survival, 100.0 * low, 100.0 * high)
}

fn plot(KaplanMeier { curves, time, .. }: &KaplanMeier) -> Plot {
    let (points, ticks) = (
        || curves.iter().flat_map(|curve| &curve.points),
        || curves.iter().take(1).flat_map(|curve| &curve.at_risk).map(|&(tick, _)| tick),
    );
    let times = Axis::linear(
        time,
        points().map(|point| point.time).chain(ticks()).chain(curves.iter().map(|curve| curve.start)),
    )
    .with_ticks(ticks());
    let lowest = points().map(|point| (20.0 * point.interval.0).floor() * 5.0);
    let mut plot =
        Plot::new(times, Axis::linear("% without the event", lowest.chain([95.0, 100.0])), (760.0, 320.0))
            .with_room_for(curves.iter().map(|curve| &*curve.group));
    plot.table_line(None, "Number at risk", []);
    for (nth, curve) in curves.iter().enumerate() {
        let start = [(curve.start, 100.0, (100.0, 100.0))];
        let later = curve.points.iter().map(|point| {
            (point.time, 100.0 * point.survival, (100.0 * point.interval.0, 100.0 * point.interval.1))
        });
        let all = start.into_iter().chain(later);
        plot.band(&colour(nth), all.clone().map(|(time, _, interval)| (time, interval)));
        plot.line(&colour(nth), all.map(|(time, survival, _)| (time, survival)));
        plot.table_line(
            Some(&colour(nth)),
            &curve.group,
            curve.at_risk.iter().map(|&(tick, count)| (tick, count.map_or("–".into(), thousands))),
        );
    }
    plot
}

pub(super) fn survival_section(
    analysis @ KaplanMeier { name, curves, at, draws, .. }: &KaplanMeier,
) -> Markup {
    html! {
        h3 { (survival_title(analysis)) }
        (notes(&analysis.warnings))
        @if !curves.is_empty() {
            (figure(&plot(analysis), name, "Kaplan-Meier estimates with their 95% intervals. Straight lines join the times of the grid"))
            div.wide-table { table.paper {
                tr { th { "group" } th { "events" } @for &time in at { th { "survival at " (plain(time)) " (95% interval)" } } }
                @for curve in curves {
                    tr {
                        td { (curve.group) } td { (thousands(curve.points.iter().map(|point| point.events).sum())) }
                        @for time in at { td { (curve.points.iter().find(|point| point.time as f32 == *time as f32).map_or("–".into(), survival_at)) } }
                    }
                }
            } }
        }
        @if let Some(test) = &analysis.log_rank { p { "The log-rank test, stratified by site, gives " (figures(test)) (with_p(test)) "." } }
        @if !curves.is_empty() {
            p.note {
                "The events are those up to the end of each curve, where few are still at risk."
                @if *draws > 1 { " All figures are pooled over " (draws) " imputations." }
                @if !analysis.exact { " Counts are blurred and rounded to the nearest 5, and the intervals include that noise." }
            }
        }
    }
}
