//! The headline counts of what was imputed and corrected.

use maud::{Markup, html};

use super::contents::{ColumnSummary, SiteReport};
use super::corrections;
use crate::format::{counted, thousands};
use crate::page::tiles;
use crate::wording::privacy_statement;

pub(super) fn section(report: &SiteReport) -> Markup {
    let total = |count: fn(&ColumnSummary) -> u64| report.columns.iter().map(count).sum::<u64>();
    let (filled, corrected, copied) =
        (total(|column| column.filled), total(|column| column.corrected), total(|column| column.copied));
    let mut figures =
        vec![(thousands(report.rows as u64), "rows in this table"), (thousands(filled), "cells filled")];
    figures.extend((corrected > 0).then(|| (thousands(corrected), "values corrected")));
    figures.extend((copied > 0).then(|| (thousands(copied), "values copied uncorrected")));
    let learnt_from = if report.evaluation.privacy.is_some() {
        "patients in the study, roughly"
    } else {
        "rows that the model learned from"
    };
    figures.push((thousands(report.evaluation.rows), learnt_from));
    html! {
        h2 { "What was done" }
        (tiles(&figures))
        p {
            @if filled == 0 { "No cell needed filling" } @else { "The model filled " (counted(filled, "cell")) " in " (counted(total(|column| column.filled.min(1)), "column")) }
            ". No recorded cell was changed. A run with " code { "--mark" } " adds columns that say which were filled."
            @if filled + corrected > 0 {
                " These are best guesses. For estimates with intervals, use " code { "site-agent impute --draws" }
                @if report.model.refit_count() > 0 { " instead." } @else { " with the model of a study whose plan has " code { "refits = 20" } " under [training]. This one has none, so its draws would give intervals that are too narrow." }
            }
        }
        @for sentence in corrections::sentences(report.site).chain(privacy_statement(report.evaluation)) { p { (sentence) } }
    }
}
