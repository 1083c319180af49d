//! A site's report on its own table. It shows patients' values, and stays at the site.

mod columns;
mod distributions;
mod gain;
mod gaps;
mod methods;
mod pairs;

pub use columns::ColumnSummary;

use htree_model::{Accuracy, Addition, Column, Completion, Error, Evaluation, Model, Rows, Site};
use maud::{Markup, html};

use crate::evaluation::{
    accuracy, correction, doubts, privacy, regressions, routes, site_accuracy, subgroups,
};
use crate::page::{cautions, page, tiles};
use crate::{counted, thousands};

/// A site's place in a study.
#[derive(Clone)]
pub struct Membership {
    /// The site's name.
    pub site: String,
    /// The study's.
    pub study: String,
    /// Whether that had secure aggregation.
    pub is_masked: bool,
}

/// Where and when a table was completed.
#[derive(Clone, Default)]
pub struct Occasion {
    /// If the site took part in a study.
    pub study: Option<Membership>,
    /// Today's.
    pub date: String,
}

/// What the report shows.
pub struct SiteReport<'a> {
    /// The table's file name.
    pub name: &'a str,
    /// Where and when.
    pub occasion: &'a Occasion,
    /// Its number of rows.
    pub rows: usize,
    /// Those of the completed table.
    pub columns: &'a [ColumnSummary],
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

/// How accurate the guesses are at this site, in a few sentences.
pub fn site_findings(site: &Site) -> Vec<String> {
    gain::sentences(site).into_iter().chain(corrections(site)).collect()
}

fn corrections(site: &Site) -> impl Iterator<Item = String> {
    site.pairs().iter().map(|pair| format!("At this site: {}", correction(pair)))
}

/// The number, or the label's index, that `completion` has for a column.
fn guessed(completion: &Completion, column: usize) -> Option<f64> {
    completion.guesses.iter().find(|(own, _)| *own == column).map(|(_, guess)| guess.cell())
}

impl SiteReport<'_> {
    fn column(&self, at: usize) -> &Column {
        &self.model.schema().columns()[at]
    }

    fn what_was_done(&self) -> Markup {
        let total = |count: fn(&ColumnSummary) -> u64| self.columns.iter().map(count).sum::<u64>();
        let (filled, corrected, copied) =
            (total(|own| own.filled), total(|own| own.corrected), total(|own| own.copied));
        let mut figures =
            vec![(thousands(self.rows as u64), "rows in this table"), (thousands(filled), "cells filled")];
        figures.extend((corrected > 0).then(|| (thousands(corrected), "values corrected")));
        figures.extend((copied > 0).then(|| (thousands(copied), "values copied uncorrected")));
        let learnt_from = if self.evaluation.privacy.is_some() {
            "patients in the study, roughly"
        } else {
            "rows that the model learned from"
        };
        figures.push((thousands(self.evaluation.rows), learnt_from));
        html! {
            h2 { "What was done" }
            (tiles(&figures))
            p {
                @if filled == 0 { "No cell needed filling" } @else { "The model filled " (counted(filled, "cell")) " in " (counted(total(|own| own.filled.min(1)), "column")) }
                ". No recorded cell was changed. A run with " code { "--mark" } " adds columns that say which were filled."
                @if filled + corrected > 0 {
                    " These are best guesses. For estimates with intervals, use " code { "site-agent impute --draws" }
                    @if self.model.refit_count() > 0 { " instead." } @else { " with the model of a study whose plan has " code { "refits = 20" } " under [training]. This one has none, so its draws would give intervals that are too narrow." }
                }
            }
            @for sentence in corrections(self.site).chain(privacy(self.evaluation)) { p { (sentence) } }
        }
    }

    /// What the subgroups and the training are read from. After a private study they are the site's own.
    fn fitted(&self) -> &Evaluation {
        self.site.own_evaluation().unwrap_or(self.evaluation)
    }

    /// Whether the model was fitted to other sites' rows too.
    fn is_shared(&self) -> bool {
        self.site.own_evaluation().is_none() && self.evaluation.sites > 1
    }

    /// Whether the site has measured its own errors.
    fn is_measured(&self) -> bool {
        let settings = self.evaluation.settings.as_ref();
        self.site.own_evaluation().is_some()
            || settings.is_none_or(|own| methods::has(&own.model, Addition::Adaptation))
    }

    /// The place of each column that got values, and how many it got; the emptiest first.
    fn gappy(&self) -> Vec<(usize, u64)> {
        let written = self.columns.iter().filter_map(|own| Some((own.place?, own.written())));
        let mut gappy = Vec::from_iter(written.filter(|&(_, gaps)| gaps > 0));
        gappy.sort_by_key(|&(_, gaps)| std::cmp::Reverse(gaps));
        gappy
    }

    /// Whether a column with so many `gaps` has one value throughout. A handful of equal values make no constant.
    fn is_constant(&self, at: usize, gaps: u64) -> bool {
        let rows = if self.is_shared() { self.evaluation.rows } else { self.rows as u64 };
        self.column(at).is_constant() && rows.saturating_sub(gaps) >= Accuracy::FEW_CELLS
    }

    /// Each of the study's subgroups' share of the rows here. None if the subgroups were found here alone.
    fn subgroup_shares(&self, completions: &[Completion]) -> Vec<f64> {
        if !self.is_shared() {
            return Vec::new();
        }
        let count = |subgroup| completions.iter().filter(|own| own.subgroup == subgroup).count();
        let share = |subgroup| count(subgroup) as f64 / completions.len().max(1) as f64;
        (1..=self.evaluation.subgroups.len()).map(share).collect()
    }

    /// The page.
    pub fn html(&self) -> Result<String, Error> {
        let (study, own, fitted) = (self.evaluation, self.site.own_evaluation(), self.fitted());
        let completions = self.model.complete(&self.sample)?;
        let gappy = self.gappy();
        let varying = || gappy.iter().copied().filter(|&(at, gaps)| !self.is_constant(at, gaps));
        let names = Vec::from_iter(varying().map(|(at, _)| self.column(at).name()));
        let filled = Vec::from_iter(varying().filter(|&(at, _)| self.model.schema().pair_of(at).is_none()));
        let is_measured = self.is_measured();
        let (columns, pairs) = if is_measured {
            (self.site.columns(), self.site.pairs())
        } else {
            (&study.columns[..], &study.pairs[..])
        };
        let warnings =
            Vec::from_iter(study.warnings.iter().chain(own.iter().flat_map(|own| &own.warnings)).cloned());
        let content = html! {
            (gain::section(self.site, self.occasion.study.is_some(), is_measured))
            (self.what_was_done())
            (cautions("Columns not to trust at this site", &doubts(columns, pairs, &names)))
            (cautions("Warnings about the file", self.warnings))
            (cautions("Warnings about the model", &warnings))
            (columns::section(self))
            (regressions(study))
            (subgroups(&fitted.subgroups, &self.subgroup_shares(&completions)))
            (gaps::section(self, &gappy))
            (distributions::section(self, &filled, &completions))
            (pairs::section(self, &completions)?)
            h2 { "For a methods section" }
            blockquote { (methods::paragraph(self)) }
            h2 { "For specialists" }
            (site_accuracy(self.site))
            @if study.sites > 1 { (accuracy(study)) }
            (routes(fitted))
        };
        let place =
            self.occasion.study.as_ref().map_or("No study".into(), |Membership { site, study, .. }| {
                format!("Site {site}, in the study {study}")
            });
        let subtitle = format!(
            "{place}; {}. This report shows patients' values, so keep it with the table.",
            self.occasion.date
        );
        Ok(page(&format!("Report on {}", self.name), &subtitle, None, &content))
    }
}
