//! The plan's regressions, pooled and naive side by side.

use htree_model::{Analysis, Coefficient, Evaluation, Family};
use maud::{Markup, html};

use super::withheld_terms;
use crate::plot::short;
use crate::{counted, percent, thousands};

fn cells(own: Option<&Coefficient>) -> Markup {
    html! {
        @if let Some(own) = own { td { b { (short(own.estimate)) } } td { (short(own.interval.0)) " to " (short(own.interval.1)) } }
        @else { td { "–" } td { "–" } }
    }
}

fn table(Analysis { pooled, naive, .. }: &Analysis) -> Markup {
    html! {
        table {
            tr {
                th { "term" } th { "estimate" } th { "95% interval" } th { "missing information" }
                th.words { "naive term" } th { "naive estimate" } th { "95% interval" }
            }
            @for at in 0..pooled.coefficients.len().max(naive.coefficients.len()) {
                @let (own, simple) = (pooled.coefficients.get(at), naive.coefficients.get(at));
                tr {
                    td { (own.map_or("", |own| &own.term)) } (cells(own)) td { (own.map_or("–".into(), |own| percent(own.missing_information))) }
                    td.words { (simple.map_or("", |own| &own.term)) } (cells(simple))
                }
            }
        }
    }
}

pub(crate) fn regressions(evaluation: &Evaluation) -> Markup {
    html! {
        @if !evaluation.regressions.is_empty() { h2 { "Regressions" } }
        @for (number, analysis @ Analysis { outcome, family, draws, pooled, naive, .. }) in (1..).zip(&evaluation.regressions) {
            h3 { (number) ". " @if *family == Family::Logistic { "Log odds of " } @else { "Mean of " } (outcome) }
            p.note {
                "Pooled by Rubin's rules over " (draws) " draws of " (counted(pooled.rows, "row")) ". The naive fit uses the rows without a gap (" (thousands(naive.rows)) ")"
                @if evaluation.pairs.is_empty() { "." } @else { ", and each surrogate in place of its gold column, even as the outcome." }
            }
            @for (name, fitted) in [("No pooled fit. ", pooled), ("No naive fit. ", naive)] {
                @if let Some(problem) = &fitted.problem { div.box.caution { p { b { (name) } (problem) } } }
            }
            @if pooled.problem.is_none() || naive.problem.is_none() { (table(analysis)) }
            @for (name, fitted) in [("Pooled fit. ", pooled), ("Naive fit. ", naive)] {
                @if let Some(withheld) = withheld_terms(fitted) { p.note { b { (name) } (withheld) } }
            }
        }
    }
}
