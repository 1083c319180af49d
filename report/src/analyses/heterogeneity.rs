//! How an effect varies between the sites, and at a site its own estimate beside the pooled one.

use htree_model::{Analysis, Coefficient, SiteEstimate, StatisticKind};
use maud::{Markup, html};

use super::statistics::{figures, of_kinds};
use crate::format::p_value;
use crate::wording::{formatted_effects, formatted_interval, shown_effect};

pub(super) fn heterogeneity_section(
    analysis @ Analysis { family, statistics, .. }: &Analysis,
    name: &str,
    own_estimates: &[SiteEstimate],
) -> Markup {
    let find = |kind: StatisticKind, term: &str| {
        statistics.iter().find(|found| found.statistic == kind && found.term == term)
    };
    let interval = |[estimate, low, high]: [String; 3]| format!("{estimate} ({low} to {high})");
    let effect = |coefficient: Option<&Coefficient>| {
        coefficient.map_or("–".into(), |coefficient| interval(formatted_effects(*family, coefficient)))
    };
    let prediction = |term: &str| {
        let found = find(StatisticKind::PredictionInterval, term)?;
        let (low, high) = found.interval?;
        let [_, low, high] =
            formatted_interval([found.value, low, high].map(|effect| shown_effect(*family, effect)));
        Some(format!("{low} to {high}"))
    };
    let (measures, at_home) = (
        of_kinds(statistics, &[StatisticKind::I2]),
        Vec::from_iter(own_estimates.iter().filter(|estimate| estimate.analysis == name)),
    );
    html! {
        @if !measures.is_empty() {
            h4 { "Between the sites" }
            table.paper {
                tr {
                    th { "term" } th { "pooled " (family.ratio().unwrap_or("estimate")) } @if !at_home.is_empty() { th { "at this site" } }
                    th { "I²" } th { "τ²" } th { "p" } th { "95% prediction interval" }
                }
                @for i2 in measures {
                    tr {
                        td { (i2.term) } td { (effect(analysis.pooled.coefficient(&i2.term))) }
                        @if !at_home.is_empty() { td { b { (effect(at_home.iter().map(|estimate| &estimate.coefficient).find(|found| found.term == i2.term))) } } }
                        td { (figures(i2)) } td { (find(StatisticKind::Tau2, &i2.term).map_or(String::new(), figures)) }
                        td { (i2.p_value.map_or(String::new(), p_value)) } td { (prediction(&i2.term).unwrap_or("needs three sites".into())) }
                    }
                }
            }
            p.note {
                "The prediction interval is where the effect at a new site is expected, and τ² is on the scale of the coefficient."
                @if !at_home.is_empty() { " This site's estimate is in no other report or file of results." }
            }
        }
    }
}
