//! Tests and estimates in words.

use htree_model::{Statistic, StatisticKind};
use maud::{Markup, html};

use crate::format::p_value;
use crate::plot::three_digits;
use crate::wording::formatted_interval;

fn title(kind: StatisticKind) -> &'static str {
    match kind {
        StatisticKind::Wald => "Wald test",
        StatisticKind::Nonlinearity => "non-linearity",
        StatisticKind::ProportionalHazards => "proportional hazards",
        StatisticKind::LogRank => "log-rank test",
        StatisticKind::I2 => "I²",
        StatisticKind::Tau2 => "τ²",
        StatisticKind::PredictionInterval => "prediction interval",
        StatisticKind::RiskDifference => "risk difference",
        StatisticKind::RiskRatio => "risk ratio",
        StatisticKind::MeanDifference => "mean difference",
        StatisticKind::Auc => "AUC",
        StatisticKind::CalibrationSlope => "calibration slope",
        other => other.name(),
    }
}

/// A test's statistic with its degrees of freedom, or an estimate with its interval.
pub(super) fn figures(
    &Statistic { statistic, value, interval, degrees_of_freedom, denominator_degrees, .. }: &Statistic,
) -> String {
    match (interval, degrees_of_freedom, denominator_degrees) {
        _ if statistic == StatisticKind::I2 => format!("{:.0}%", 100.0 * value),
        (Some((low, high)), ..) => {
            let [value, low, high] = formatted_interval([value, low, high]);
            format!("{value} ({low} to {high})")
        }
        (_, Some(degrees), Some(denominator)) => format!("F({degrees}, {denominator:.0}) = {value:.2}"),
        (_, Some(degrees), None) => format!("χ²({degrees}) = {value:.2}"),
        _ => three_digits(value),
    }
}

/// As in `, p = 0.04`; empty without a p-value.
pub(super) fn with_p(statistic: &Statistic) -> String {
    statistic.p_value.map_or(String::new(), |p| format!(", p = {}", p_value(p)).replace("= <", "< "))
}

pub(super) fn statistic_sentence(statistic: &Statistic) -> String {
    let term = if statistic.term.is_empty() { String::new() } else { format!(" for {}", statistic.term) };
    format!("{}{term}: {}{}", title(statistic.statistic), figures(statistic), with_p(statistic))
}

/// Those of the `statistics` that are of some `kinds`.
pub(super) fn of_kinds<'a>(statistics: &'a [Statistic], kinds: &[StatisticKind]) -> Vec<&'a Statistic> {
    statistics.iter().filter(|statistic| kinds.contains(&statistic.statistic)).collect()
}

/// A table of estimates; nothing if there are none.
pub(super) fn estimate_table(statistics: &[&Statistic]) -> Markup {
    let (has_terms, has_tests) = (
        statistics.iter().any(|found| !found.term.is_empty()),
        statistics.iter().any(|found| found.p_value.is_some()),
    );
    html! {
        @if !statistics.is_empty() {
            table.paper {
                tr { th {} @if has_terms { th.words { "group" } } th { "estimate (95% interval)" } @if has_tests { th { "p" } } }
                @for statistic in statistics {
                    tr {
                        td { (title(statistic.statistic)) } @if has_terms { td.words { (statistic.term) } } td { (figures(statistic)) }
                        @if has_tests { td { (statistic.p_value.map_or(String::new(), p_value)) } }
                    }
                }
            }
        }
    }
}

/// The tests of each term side by side. It is left out if it would only repeat the coefficients' own p-values.
pub(super) fn test_table(statistics: &[Statistic]) -> Markup {
    let all = [StatisticKind::Wald, StatisticKind::Nonlinearity, StatisticKind::ProportionalHazards];
    let (tests, mut terms) = (of_kinds(statistics, &all), Vec::new());
    for test in &tests {
        terms.extend((!terms.contains(&&test.term)).then_some(&test.term));
    }
    let kinds =
        Vec::from_iter(all.into_iter().filter(|&kind| tests.iter().any(|test| test.statistic == kind)));
    html! {
        @if tests.iter().any(|test| test.statistic != StatisticKind::Wald || test.degrees_of_freedom > Some(1.0)) {
            table.paper {
                tr { th { "term" } @for &kind in &kinds { th { (title(kind)) } th { "p" } } }
                @for term in terms {
                    tr { td { (term) } @for &kind in &kinds {
                        @let test = tests.iter().find(|test| test.statistic == kind && test.term == *term);
                        td { (test.map_or(String::new(), |test| figures(test))) } td { b { (test.and_then(|test| test.p_value).map_or(String::new(), p_value)) } }
                    } }
                }
            }
        }
    }
}
