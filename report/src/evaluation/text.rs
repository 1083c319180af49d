//! The evaluation, for a terminal.

use htree_model::{Accuracy, Evaluation};

use super::subgroups::{NO_TRAITS, describe_trait};
use crate::analyses::push_analyses;
use crate::format::percent;
use crate::wording::{
    exactness_of_training, privacy_statement, reliability_sentences, withheld_columns_note,
};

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
