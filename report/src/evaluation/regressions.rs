//! The plan's regressions, pooled and naive side by side.

use htree_model::{Analysis, Coefficient, Evaluation, Family};
use maud::{Markup, html};

use super::sensitivity::sensitivity;
use super::wording::{
    effects, fit_count, main_fit, method, no_effect, shifts, withheld_terms, written_effects,
};
use crate::page::height;
use crate::plot::{Axis, Plot, legend};
use crate::{counted, percent, thousands};

/// How far the pooled and the naive interval lie from their term's line.
const APART: f64 = 0.17;

fn cells(family: Family, own: Option<&Coefficient>) -> Markup {
    html! {
        @if let Some([estimate, low, high]) = own.map(|own| written_effects(family, own)) { td { b { (estimate) } } td { (low) " to " (high) } }
        @else { td { "–" } td { "–" } }
    }
}

/// Each line's pooled and naive coefficient. The naive fit has the same terms, but for gold and what is withheld.
fn lines(Analysis { pooled, naive, .. }: &Analysis) -> Vec<[Option<&Coefficient>; 2]> {
    let mut others = naive.coefficients.iter().filter(|own| pooled.coefficient(&own.term).is_none());
    let is_aligned = pooled.withheld.is_empty() && naive.withheld.is_empty();
    let mut simple =
        |own: &Coefficient| naive.coefficient(&own.term).or_else(|| is_aligned.then(|| others.next())?);
    let mut all = Vec::from_iter(pooled.coefficients.iter().map(|own| [Some(own), simple(own)]));
    all.extend(others.map(|own| [None, Some(own)]));
    all
}

fn table(analysis: &Analysis) -> Markup {
    let (family, estimate) = (analysis.family, analysis.family.ratio().unwrap_or("estimate"));
    html! {
        table {
            tr {
                th { "term" } th { (estimate) } th { "95% interval" }
                @if analysis.draws > 0 { th { "missing information" } th.words { "naive term" } th { "naive " (estimate) } th { "95% interval" } }
            }
            @for [own, simple] in lines(analysis) {
                tr {
                    td { (own.map_or("", |own| &own.term)) } (cells(family, own))
                    @if analysis.draws > 0 {
                        td { (own.map_or("–".into(), |own| percent(own.missing_information))) }
                        td.words { (simple.map_or("", |own| &own.term)) } (cells(family, simple))
                    }
                }
            }
        }
    }
}

fn forest(analysis @ Analysis { family, pooled, .. }: &Analysis) -> Markup {
    let lines = lines(analysis).into_iter().filter_map(|[own, simple]| Some((own?, simple)));
    let lines = Vec::from_iter(lines.filter(|(own, _)| !own.is_intercept()));
    // A separated term's interval would leave no room for the others.
    let shown = lines
        .iter()
        .filter(|(own, _)| !pooled.separated.contains(&own.term) || lines.len() == pooled.separated.len());
    let none = no_effect(*family);
    let ends = shown
        .flat_map(|&(own, simple)| simple.into_iter().chain([own]))
        .flat_map(|own| effects(*family, own))
        .chain([none]);
    let axis = family
        .ratio()
        .map_or(Axis::linear("difference in the mean", ends.clone()), |ratio| Axis::log(ratio, ends));
    let mut plot = Plot::new(
        axis,
        Axis::names("", lines.iter().map(|(own, _)| &own.term)),
        (760.0, height(2 * lines.len())),
    );
    plot.mark_across_names(none);
    for (line, &(own, simple)) in (0..).map(f64::from).zip(&lines) {
        for (class, place, own) in [("c0", line - APART, Some(own)), ("grey", line + APART, simple)] {
            let Some([estimate, low, high]) = own.map(|own| effects(*family, own)) else { continue };
            plot.line(class, [(low, place), (high, place)]);
            plot.dots(class, [(estimate, place)]);
        }
    }
    html! {
        @if !lines.is_empty() {
            @if analysis.draws > 0 { (legend([("c0", "pooled over the draws"), ("grey", "naive")])) }
            figure { (plot.finish("Each term's estimate, with its 95% interval")) }
        }
    }
}

pub(crate) fn regressions(evaluation: &Evaluation) -> Markup {
    html! {
        @if !evaluation.not_at_random.is_empty() { h2 { "Gaps that are not at random" } }
        @for sentence in shifts(evaluation) { p { (sentence) } }
        @if !evaluation.regressions.is_empty() { h2 { "Regressions" } }
        @for (number, analysis @ Analysis { outcome, family, draws, pooled, naive, .. }) in (1..).zip(&evaluation.regressions) {
            h3 { (number) ". The " (method(analysis)) }
            p.note {
                @if *draws == 0 { (main_fit(analysis)) " (about " (counted(pooled.rows, "patient")) ")." } @else {
                    "Pooled by Rubin's rules over " (draws) " draws of " (counted(pooled.rows, "row"))
                    @if let Some(events) = pooled.events { ", with " (counted(events, "event")) }
                    ". The naive fit uses the rows without a gap (" (thousands(naive.rows)) ")"
                    @if evaluation.pairs.is_empty() { "." } @else { ", and each surrogate in place of its gold column, even as the outcome." }
                }
                " A number's effect is for one of its own units."
                @if family.ratio().is_some() && !analysis.by_site { " The intercept is no ratio, but the odds or rate of " (outcome) " where all terms are zero." }
            }
            @for (name, fitted) in [("No pooled fit. ", pooled), ("No naive fit. ", naive)].into_iter().take(fit_count(analysis)) {
                @if let Some(problem) = &fitted.problem { div.box.caution { p { b { (name) } (problem) } } }
            }
            (forest(analysis))
            @if pooled.problem.is_none() || naive.problem.is_none() { (table(analysis)) }
            @for (name, fitted) in [("Pooled fit. ", pooled), ("Naive fit. ", naive)] {
                @if let Some(withheld) = withheld_terms(analysis, fitted) { p.note { b { (name) } (withheld) } }
            }
            @if let Some(own) = &analysis.sensitivity { (sensitivity(*family, own)) }
        }
    }
}
