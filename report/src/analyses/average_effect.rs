//! The average effect of a term, and the balance of the covariates between its groups.

use htree_model::{Analysis, Balance, StatisticKind};
use maud::{Markup, html};

use super::statistics::{estimate_table, of_kinds};
use crate::figure::figure;
use crate::plot::{Axis, Plot, height_for_names};

/// A standardised difference within this is usually taken for balanced.
const BALANCED: f64 = 0.1;
pub(super) const EFFECTS: [StatisticKind; 5] = [
    StatisticKind::Risk,
    StatisticKind::Mean,
    StatisticKind::RiskDifference,
    StatisticKind::RiskRatio,
    StatisticKind::MeanDifference,
];

/// The figure of one group's `balance`.
fn balance_figure(name: &str, balance: &[Balance]) -> Markup {
    let differences = balance
        .iter()
        .flat_map(|term| [term.before, term.after])
        .chain([-BALANCED, BALANCED])
        .map(|difference| 1.15 * difference);
    let names = Axis::names("", balance.iter().map(|term| &term.term));
    let mut plot = Plot::new(
        Axis::linear("standardised difference", differences),
        names,
        (560.0, height_for_names(balance.len())),
    );
    [-BALANCED, BALANCED].into_iter().for_each(|limit| plot.mark_across_names(limit));
    plot.dots("grey", (0..).zip(balance).map(|(line, term)| (term.before, f64::from(line))));
    plot.dots("c0", (0..).zip(balance).map(|(line, term)| (term.after, f64::from(line))));
    plot.key([("grey", "before weighting"), ("c0", "after weighting")]);
    let group = &balance[0].group;
    figure(
        &plot,
        &format!("{name} balance {group}"),
        &format!(
            "How {group} differs from the reference. A covariate between the dashed lines counts as balanced"
        ),
    )
}

pub(super) fn effect_section(Analysis { statistics, balance, .. }: &Analysis, name: &str) -> Markup {
    let effects = of_kinds(statistics, &EFFECTS);
    html! {
        @if let Some(reference) = effects.first() {
            h4 { "Average effect" }
            p.note { "What the outcome would be if all patients were in one group, and how that differs from " (reference.term) ". It is a causal effect only if the terms hold every confounder." }
            (estimate_table(&effects))
            @for of_group in balance.chunk_by(|a, b| a.group == b.group) { (balance_figure(name, of_group)) }
        }
    }
}
