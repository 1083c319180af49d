//! A site's report on its own table. It shows patients' values, and stays at the site.

mod distributions;
mod gaps;
mod pairs;

use htree_model::{Column, Completion, Error, Evaluation, Model, Rows, Site};
use maud::html;

use crate::evaluation::{Verdict, accuracy, privacy, regressions, site_accuracy, site_findings, subgroups};
use crate::page::{cautions, page, tiles};
use crate::{counted, thousands};

/// What the report shows.
pub struct SiteReport<'a> {
    /// The table's file name.
    pub name: &'a str,
    /// Its number of rows.
    pub rows: usize,
    /// The columns of the model's schema that the completed table has, each with its number of gaps.
    pub gaps: &'a [(usize, u64)],
    /// Columns that were passed through, and why.
    pub passed: &'a [String],
    /// Warnings about the file.
    pub warnings: &'a [String],
    /// Rows from all over the table, for the pictures.
    pub sample: Rows,
    /// The first rows with a gold value, likewise.
    pub validated: Rows,
    /// The model that completed the table.
    pub model: &'a Model,
    /// How accurate that is, over all sites.
    pub evaluation: &'a Evaluation,
    /// The site's own stage, with its figures.
    pub site: &'a Site,
}

/// The number, or the label's index, that `completion` has for a column.
fn guessed(completion: &Completion, column: usize) -> Option<f64> {
    completion.guesses.iter().find(|(own, _)| *own == column).map(|(_, guess)| guess.cell())
}

impl SiteReport<'_> {
    fn column(&self, at: usize) -> &Column {
        &self.model.schema().columns()[at]
    }

    /// The page.
    pub fn html(&self) -> Result<String, Error> {
        let (evaluation, completions) = (self.evaluation, self.model.complete(&self.sample)?);
        let mut gappy: Vec<(usize, u64)> = self.gaps.iter().copied().filter(|&(_, gaps)| gaps > 0).collect();
        gappy.sort_by_key(|&(_, gaps)| std::cmp::Reverse(gaps));
        let (golds, others): (Vec<(usize, u64)>, Vec<_>) =
            gappy.iter().partition(|&&(at, _)| self.model.schema().pair_of(at).is_some());
        let [corrected, filled] =
            [&golds, &others].map(|columns| columns.iter().map(|(_, gaps)| gaps).sum::<u64>());
        let Verdict { findings, doubts } =
            Verdict::on(evaluation, &gappy.iter().map(|&(at, _)| self.column(at).name()).collect::<Vec<_>>());
        let share = |subgroup| {
            completions.iter().filter(|own| own.subgroup == subgroup).count() as f64
                / completions.len().max(1) as f64
        };
        let content = html! {
            (tiles(&[
                (thousands(self.rows as u64), "rows in this table"),
                (thousands(filled), "cells filled"),
                (thousands(corrected), "values corrected"),
                (thousands(evaluation.rows), "rows that the model learned from"),
            ]))
            div.box {
                p { b {
                    @if filled == 0 { "No cell needed filling" } @else { "The model filled " (counted(filled, "cell")) " in " (counted(others.len() as u64, "column")) }
                    @if corrected > 0 { ", and " (counted(corrected, "value")) " in " (counted(golds.len() as u64, "column")) " came from correcting a measurement" }
                    ". No recorded cell was changed."
                } }
                @for finding in site_findings(self.site).iter().chain(&findings) { p { (finding) } }
                @if let Some(guarantee) = privacy(evaluation) { p { (guarantee) } }
                @if !gappy.is_empty() { p {
                    "These are best guesses. For estimates with intervals, use " code { "site-agent impute --draws" }
                    @if self.model.refit_count() > 0 { " instead." } @else { " with the model of a study whose plan has " code { "refits = 20" } " under [training]. This one has none, so its draws would give intervals that are too narrow." }
                } }
            }
            (cautions("Columns not to trust", &doubts))
            (cautions("Warnings about the file", self.warnings))
            (cautions("Warnings about the model", &evaluation.warnings))
            (regressions(evaluation))
            (gaps::section(self, &gappy))
            (distributions::section(self, &others, &completions))
            (pairs::section(self, &completions)?)
            (site_accuracy(self.site))
            (accuracy(evaluation))
            (subgroups(evaluation, &(1..=evaluation.subgroups.len()).map(share).collect::<Vec<_>>()))
            @if !self.passed.is_empty() { h2 { "Columns passed through untouched" } p { (self.passed.join(", ")) "." } }
        };
        Ok(page(
            &format!("Report on {}", self.name),
            "This report shows patients' values. Keep it with the table.",
            None,
            &content,
        ))
    }
}
