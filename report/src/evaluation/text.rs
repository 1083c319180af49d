//! The evaluation, for a terminal.

use htree_model::{Accuracy, Analysis, Evaluation};

use super::sensitivity::{shown_terms, tipping_sentence};
use super::subgroups::{NO_TRAITS, describe_trait};
use super::wording::{
    about, exactness_of_fit, exactness_of_training, fit_count, formatted_effects, main_fit_name,
    mnar_sentences, privacy_statement, regression_title, reliability_sentences, second_fit, second_fit_name,
    sites_behind, validation_sentences, withheld_columns_note, withheld_terms_note,
};
use crate::format::percent;

/// Longer tables are cut; the JSON file has every column.
const MOST_LINES: usize = 40;
const MOST_TRAITS: usize = 2;

/// Writes the errors of each column and pair, the subgroups, the regressions and any warnings as plain text.
pub fn evaluation_text(evaluation: &Evaluation) -> String {
    let corrections = evaluation.pairs.iter().map(|pair| &pair.accuracy);
    let width = evaluation
        .columns
        .iter()
        .chain(corrections)
        .map(|accuracy| accuracy.column.chars().count())
        .fold("column".len(), usize::max);
    let heading = |error_title: &str| {
        format!("  {:width$}  {error_title:>19}  {:>12}  {:>6}", "column", "90% interval", "cells")
    };
    let line = |accuracy: &Accuracy| {
        format!(
            "  {:width$}  {:>19.2}  {:>12}  {:>6}",
            accuracy.column,
            accuracy.ratio(),
            accuracy.coverage.map_or("-".into(), percent),
            accuracy.cells
        )
    };

    let Evaluation { rows, rounds, best_round, .. } = evaluation;
    let mut lines = vec![match privacy_statement(evaluation) {
        Some(guarantee) => format!("Fitted to about {rows} patients. {guarantee}"),
        None => format!("Trained on {rows} rows for {rounds} rounds; the best was round {best_round}."),
    }];
    lines.extend(exactness_of_training(evaluation).map(String::from));
    if !evaluation.columns.is_empty() {
        lines.push(
            "Filling, on cells hidden in held-out rows (below 1 beats the mean or commonest label):".into(),
        );
        lines.push(heading("error / mean's"));
        lines.extend(evaluation.columns.iter().take(MOST_LINES).map(line));
        if evaluation.columns.len() > MOST_LINES {
            lines.push(format!("  and {} more", evaluation.columns.len() - MOST_LINES));
        }
    }
    if !evaluation.pairs.is_empty() {
        lines.push("Correction, on validation rows that were left out (below 1 beats the surrogate):".into());
        lines.push(heading("error / surrogate's"));
        for pair in &evaluation.pairs {
            let kept = if pair.keeps_surrogate {
                format!("  nothing beat {}, so it is kept", pair.surrogate)
            } else {
                String::new()
            };
            lines.push(line(&pair.accuracy) + &kept);
        }
    }
    lines.extend(reliability_sentences(evaluation));
    lines.extend(withheld_columns_note(evaluation));
    if evaluation.subgroups.len() > 1 {
        lines.push("Subgroups, and what sets each apart most:".into());
        for (number, subgroup) in (1..).zip(&evaluation.subgroups) {
            let traits = Vec::from_iter(subgroup.traits.iter().take(MOST_TRAITS).map(describe_trait));
            let traits = if traits.is_empty() { NO_TRAITS.into() } else { traits.join(", ") };
            lines.push(format!("  {number}: {:>4} of rows; {traits}", percent(subgroup.share)));
        }
    }
    push_analyses(evaluation, &mut lines);
    lines.join("\n")
}

/// Writes the results of a later question as plain text.
pub fn answer_text(evaluation: &Evaluation) -> String {
    let mut lines = Vec::from_iter(privacy_statement(evaluation));
    push_analyses(evaluation, &mut lines);
    lines.join("\n")
}

fn push_analyses(evaluation: &Evaluation, lines: &mut Vec<String>) {
    lines.extend(mnar_sentences(evaluation));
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
    let sentences = sites_behind(analysis).into_iter().chain(exactness_of_fit(analysis).map(String::from));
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
    if let Some(sensitivity) = &analysis.sensitivity {
        lines.push("  Over a range of shifts:".into());
        lines.extend(
            shown_terms(sensitivity).map(|varied| {
                format!("    {:width$}  {}", varied.term, tipping_sentence(sensitivity, varied))
            }),
        );
    }
}
