//! The results section, in the order of a paper: the flow of patients, their characteristics, the curves and the models.

use htree_model::{Evaluation, SiteEstimate};
use maud::{Markup, html};

use super::flow::flow_section;
use super::regression::regression_section;
use super::survival::survival_section;
use super::table_one::table_section;
use crate::wording::{mnar_sentences, regression_name, reliability_sentences, validation_sentences};

/// The warnings that concern no single analysis. The others stand beside their results.
pub(crate) fn general_warnings(
    Evaluation { warnings, regressions, survival, tables, .. }: &Evaluation,
) -> Vec<String> {
    let of_regressions =
        regressions.iter().flat_map(|analysis| analysis.warnings.iter().chain(&analysis.disagreement));
    let of_others = survival
        .iter()
        .flat_map(|curves| &curves.warnings)
        .chain(tables.iter().flat_map(|table| &table.warnings));
    let placed = Vec::from_iter(of_regressions.chain(of_others));
    warnings.iter().filter(|warning| !placed.contains(warning)).cloned().collect()
}

/// Points to each pooled fit that its check contradicts.
pub(crate) fn disagreements(evaluation: &Evaluation) -> Vec<String> {
    let contradicted =
        evaluation.regressions.iter().enumerate().filter(|(_, analysis)| analysis.disagreement.is_some());
    contradicted
        .map(|(nth, analysis)| {
            format!("Read the note beside {} before you use its estimates.", regression_name(analysis, nth))
        })
        .collect()
}

/// All analyses' results; empty if the plan has none. A site's report has its `own_estimates` too.
pub(crate) fn results_section(evaluation: &Evaluation, own_estimates: &[SiteEstimate]) -> Markup {
    html! {
        (flow_section(evaluation))
        @if !evaluation.tables.is_empty() { h2 { "Characteristics of the patients" } }
        @for table in &evaluation.tables { (table_section(table)) }
        @if !evaluation.survival.is_empty() { h2 { "Survival" } }
        @for curves in &evaluation.survival { (survival_section(curves)) }
        @if !evaluation.regressions.is_empty() { h2 { "Regressions" } }
        @for (nth, analysis) in evaluation.regressions.iter().enumerate() {
            (regression_section(analysis, &regression_name(analysis, nth), !evaluation.pairs.is_empty(), own_estimates))
        }
        @if !evaluation.not_at_random.is_empty() { h2 { "Gaps that are not at random" } }
        @for sentence in mnar_sentences(evaluation) { p { (sentence) } }
        @if !evaluation.reliabilities.is_empty() { h2 { "Repeated readings" } }
        @for sentence in reliability_sentences(evaluation) { p { (sentence) } }
        @if let Some(sentences) = validation_sentences(evaluation) { h2 { "Whom to validate next" } p { (sentences) } }
    }
}
