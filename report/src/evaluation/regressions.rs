//! The plan's regressions, with their pooled, raked or weighted, and naive fits side by side.

use htree_model::{Analysis, Coefficient, Evaluation, Family, Fitted};
use maud::{Markup, html};

use super::sensitivity::sensitivity_section;
use super::wording::{
    about, effects, exactness_of_fit, fit_count, formatted_effects, main_fit_name, mnar_sentences,
    null_effect, regression_title, reliability_sentences, second_fit, second_fit_name, sites_behind,
    validation_sentences, withheld_terms_note,
};
use crate::format::{counted, percent, thousands};
use crate::plot::{Axis, Plot, height_for_names, legend};

/// How far the pooled and the naive interval lie from their term's line. The second fit's lies between them.
const INTERVAL_OFFSET: f64 = 0.22;

/// The table cells of an estimate and its interval.
fn effect_cells(family: Family, coefficient: Option<&Coefficient>) -> Markup {
    html! {
        @if let Some([estimate, low, high]) = coefficient.map(|coefficient| formatted_effects(family, coefficient)) { td { b { (estimate) } } td { (low) " to " (high) } }
        @else { td { "–" } td { "–" } }
    }
}

/// Pairs each pooled coefficient with its naive one. The naive fit has the same terms, except for withheld ones and
/// for surrogates in place of gold columns. Those are paired by their order, unless a term was withheld.
fn paired_coefficients(Analysis { pooled, naive, .. }: &Analysis) -> Vec<[Option<&Coefficient>; 2]> {
    let mut naive_only =
        naive.coefficients.iter().filter(|coefficient| pooled.coefficient(&coefficient.term).is_none());
    let is_aligned = pooled.withheld.is_empty() && naive.withheld.is_empty();
    let mut counterpart =
        |term: &str| naive.coefficient(term).or_else(|| is_aligned.then(|| naive_only.next())?);
    let mut pairs = Vec::from_iter(
        pooled.coefficients.iter().map(|coefficient| [Some(coefficient), counterpart(&coefficient.term)]),
    );
    pairs.extend(naive_only.map(|coefficient| [None, Some(coefficient)]));
    pairs
}

/// The raked or the weighted fit, if it has coefficients.
fn shown_second_fit(analysis: &Analysis) -> Option<(&'static str, &Fitted)> {
    second_fit(analysis).filter(|(_, fitted)| fitted.problem.is_none())
}

fn table(analysis: &Analysis) -> Markup {
    let (family, estimate) = (analysis.family, analysis.family.ratio().unwrap_or("estimate"));
    let second = shown_second_fit(analysis);
    html! {
        table {
            tr {
                th { "term" } th { (estimate) } th { "95% interval" }
                @if analysis.draws > 0 { th { "missing information" }
                    @if let Some((name, _)) = second { th { (name) " " (estimate) } th { "95% interval" } }
                    th.words { "naive term" } th { "naive " (estimate) } th { "95% interval" } }
            }
            @for [pooled, naive] in paired_coefficients(analysis) {
                tr {
                    td { (pooled.map_or("", |pooled| &pooled.term)) } (effect_cells(family, pooled))
                    @if analysis.draws > 0 {
                        td { (pooled.map_or("–".into(), |pooled| percent(pooled.missing_information))) }
                        @if let Some((_, second)) = second { (effect_cells(family, pooled.and_then(|pooled| second.coefficient(&pooled.term)))) }
                        td.words { (naive.map_or("", |naive| &naive.term)) } (effect_cells(family, naive))
                    }
                }
            }
        }
    }
}

fn forest_plot(analysis: &Analysis) -> Markup {
    let (family, separated) = (analysis.family, &analysis.pooled.separated);
    let lines =
        paired_coefficients(analysis).into_iter().filter_map(|[pooled, naive]| Some((pooled?, naive)));
    let lines = Vec::from_iter(lines.filter(|(pooled, _)| !pooled.is_intercept()));
    // A separated term's interval would leave no room for the others.
    let shown = lines
        .iter()
        .filter(|(pooled, _)| !separated.contains(&pooled.term) || lines.len() == separated.len());
    let (null, second) = (null_effect(family), shown_second_fit(analysis));
    let checked = |pooled: &Coefficient| {
        second.filter(|(_, fitted)| !fitted.separated.contains(&pooled.term))?.1.coefficient(&pooled.term)
    };
    let ends = shown
        .flat_map(|&(pooled, naive)| naive.into_iter().chain([pooled]).chain(checked(pooled)))
        .flat_map(|coefficient| effects(family, coefficient))
        .chain([null]);
    let axis = family
        .ratio()
        .map_or(Axis::linear("difference in the mean", ends.clone()), |ratio| Axis::log(ratio, ends));
    let mut plot = Plot::new(
        axis,
        Axis::names("", lines.iter().map(|(pooled, _)| &pooled.term)),
        (760.0, height_for_names(2 * lines.len())),
    );
    plot.mark_across_names(null);
    for (line, &(pooled, naive)) in (0..).map(f64::from).zip(&lines) {
        for (class, y, coefficient) in [
            ("c0", line - INTERVAL_OFFSET, Some(pooled)),
            ("c1", line, checked(pooled)),
            ("grey", line + INTERVAL_OFFSET, naive),
        ] {
            let Some([estimate, low, high]) = coefficient.map(|coefficient| effects(family, coefficient))
            else {
                continue;
            };
            plot.line(class, [(low, y), (high, y)]);
            plot.dots(class, [(estimate, y)]);
        }
    }
    html! {
        @if !lines.is_empty() {
            @if analysis.draws > 0 { (legend([Some(("c0", "pooled over the draws")), second.map(|(name, _)| ("c1", name)), Some(("grey", "naive"))].into_iter().flatten())) }
            figure { (plot.finish("Each term's estimate, with its 95% interval")) }
        }
    }
}

/// The part of a report on MNAR shifts, repeated readings and regressions; empty if the plan has none.
pub(crate) fn regression_section(evaluation: &Evaluation) -> Markup {
    html! {
        @if !evaluation.not_at_random.is_empty() { h2 { "Gaps that are not at random" } }
        @for sentence in mnar_sentences(evaluation) { p { (sentence) } }
        @if !evaluation.reliabilities.is_empty() { h2 { "Repeated readings" } }
        @for sentence in reliability_sentences(evaluation) { p { (sentence) } }
        @if !evaluation.regressions.is_empty() { h2 { "Regressions" } }
        @for (number, analysis @ Analysis { outcome, family, draws, pooled, naive, .. }) in (1..).zip(&evaluation.regressions) {
            h3 { (number) ". The " (regression_title(analysis)) }
            p.note {
                @if *draws == 0 { (main_fit_name(analysis)) " (about " (counted(pooled.rows, "patient")) ")." } @else {
                    @if *draws == 1 { "No value had to be imputed in its " } @else { "Pooled by Rubin's rules over " (draws) " draws of " }
                    (about(analysis, true)) (counted(pooled.rows, "row"))
                    @if let Some(events) = pooled.events { ", with " (about(analysis, false)) (counted(events, "event")) }
                    ". The naive fit uses the rows without a gap (" (about(analysis, true)) (thousands(naive.rows)) ")"
                    @if evaluation.pairs.is_empty() { "." } @else { ", and each surrogate in place of its gold column, even as the outcome." }
                }
                @if let Some(sentence) = sites_behind(analysis) { " " (sentence) }
                @if let Some(sentence) = exactness_of_fit(analysis) { " " (sentence) }
                " A number's effect is for one of its own units."
                @if family.ratio().is_some() && !analysis.by_site { " The intercept is no ratio, but the odds or rate of " (outcome) " where all terms are zero." }
            }
            @for (name, fitted) in [("No pooled fit. ", pooled), ("No naive fit. ", naive)].into_iter().take(fit_count(analysis)) {
                @if let Some(problem) = &fitted.problem { div.box.caution { p { b { (name) } (problem) } } }
            }
            @if let Some((name, fitted)) = second_fit(analysis).filter(|_| pooled.problem.is_none()) {
                @if let Some(problem) = &fitted.problem { p.note { b { "No " (name) " fit. " } (problem) } } @else {
                    p.note {
                        (second_fit_name(analysis)) " (" (about(analysis, true)) (counted(fitted.rows, "row")) "), a second fit checks the imputations. "
                        @if let Some(note) = &fitted.note { b { (note) } }
                        @if let Some(withheld) = withheld_terms_note(fitted) { " " (withheld) }
                    }
                }
            }
            (forest_plot(analysis))
            @if pooled.problem.is_none() || naive.problem.is_none() { (table(analysis)) }
            @for (name, fitted) in [("Pooled fit. ", pooled), ("Naive fit. ", naive)] {
                @if let Some(withheld) = withheld_terms_note(fitted) { p.note { b { (name) } (withheld) } }
            }
            @if let Some(sensitivity) = &analysis.sensitivity { (sensitivity_section(*family, sensitivity)) }
        }
        @if let Some(sentences) = validation_sentences(evaluation) { h2 { "Whom to validate next" } p { (sentences) } }
    }
}
