//! The analyses' results, for a terminal.

use htree_model::{Analysis, Evaluation, KaplanMeier, StatisticKind, TableOne};

use super::sensitivity::{shown_terms, tipping_sentence};
use super::statistics::statistic_sentence;
use super::survival::{survival_at, survival_title};
use super::table_one::{table_lines, table_title};
use crate::format::{percent, plain};
use crate::wording::{
    about, exactness_of_fit, fit_count, formatted_effects, main_fit_name, mnar_sentences, privacy_statement,
    regression_title, second_fit, second_fit_name, sites_behind, validation_sentences, withheld_terms_note,
};

/// Writes the results of a later question as plain text.
pub fn answer_text(evaluation: &Evaluation) -> String {
    let mut lines = Vec::from_iter(privacy_statement(evaluation));
    push_analyses(evaluation, &mut lines);
    lines.join("\n")
}

pub(crate) fn push_analyses(evaluation: &Evaluation, lines: &mut Vec<String>) {
    lines.extend(mnar_sentences(evaluation));
    evaluation.tables.iter().for_each(|table| push_table(table, lines));
    evaluation.survival.iter().for_each(|curves| push_curves(curves, lines));
    evaluation.regressions.iter().for_each(|analysis| push_regression(analysis, lines));
    lines.extend(validation_sentences(evaluation));
    lines.extend(evaluation.warnings.iter().map(|warning| format!("Warning: {warning}")));
}

fn push_regression(analysis @ Analysis { family, pooled, naive, .. }: &Analysis, lines: &mut Vec<String>) {
    let width = [pooled, naive]
        .iter()
        .flat_map(|fitted| &fitted.coefficients)
        .map(|coefficient| coefficient.term.chars().count())
        .fold(4, usize::max);
    lines.push(format!(
        "The {}{}:",
        regression_title(analysis),
        family.ratio().map_or(String::new(), |ratio| format!("; {ratio}s"))
    ));
    let sentences =
        sites_behind(&analysis.sites).into_iter().chain(exactness_of_fit(analysis).map(String::from));
    lines.extend(sentences.map(|sentence| format!("  {sentence}")));
    let fits =
        [(pooled, main_fit_name(analysis)), (naive, "Naive, with surrogates and only complete rows".into())];
    let second = second_fit(analysis)
        .filter(|_| pooled.problem.is_none())
        .map(|(_, fitted)| (fitted, second_fit_name(analysis).into()));
    for (fitted, name) in fits.into_iter().take(fit_count(analysis)).chain(second) {
        lines.push(format!("  {name} ({}{} rows):", about(analysis, true), fitted.rows));
        lines.extend(
            fitted.problem.clone().or(withheld_terms_note(fitted)).map(|problem| format!("    {problem}")),
        );
        lines.extend(fitted.coefficients.iter().map(|coefficient| {
            let [estimate, low, high] = formatted_effects(*family, coefficient);
            let interval = format!("95% interval {low} to {high}");
            let missing = (coefficient.missing_information > 0.0)
                .then(|| format!("missing information {}", percent(coefficient.missing_information)));
            format!(
                "    {:width$}  {:>9}  {interval:34}  {}",
                coefficient.term,
                estimate,
                missing.unwrap_or_default()
            )
            .trim_end()
            .to_owned()
        }));
    }
    lines.extend(analysis.within.iter().map(|effect| {
        let [estimate, low, high] = formatted_effects(*family, effect);
        format!("  {}: {estimate}, 95% interval {low} to {high}", effect.term)
    }));
    lines.extend(analysis.statistics.iter().map(|statistic| {
        let is_logarithm =
            family.ratio().is_some() && statistic.statistic == StatisticKind::PredictionInterval;
        format!("  {}{}", statistic_sentence(statistic), if is_logarithm { ", on the log scale" } else { "" })
    }));
    if let Some(sensitivity) = &analysis.sensitivity {
        lines.push("  Over a range of shifts:".into());
        lines.extend(
            shown_terms(sensitivity).map(|varied| {
                format!("    {:width$}  {}", varied.term, tipping_sentence(sensitivity, varied))
            }),
        );
    }
}

fn push_table(table: &TableOne, lines: &mut Vec<String>) {
    lines.push(format!("{}:", table_title(table)));
    let rows = table_lines(table);
    let width = |column: usize| rows.iter().map(|row| row.cells[column].chars().count()).max().unwrap_or(0);
    let widths = Vec::from_iter((0..rows.first().map_or(0, |row| row.cells.len())).map(width));
    for row in &rows {
        let cells = row.cells.iter().zip(&widths).map(|(cell, &width)| format!("  {cell:width$}"));
        lines.push(String::from_iter(cells).trim_end().to_owned());
    }
}

fn push_curves(analysis: &KaplanMeier, lines: &mut Vec<String>) {
    lines.push(format!("{}:", survival_title(analysis)));
    for curve in &analysis.curves {
        let points = curve
            .points
            .iter()
            .filter(|point| analysis.at.contains(&point.time) || Some(*point) == curve.points.last());
        lines.extend(
            points.map(|point| format!("  {} at {}: {}", curve.group, plain(point.time), survival_at(point))),
        );
    }
    lines.extend(
        analysis.log_rank.iter().map(|test| format!("  {}, stratified by site", statistic_sentence(test))),
    );
}
