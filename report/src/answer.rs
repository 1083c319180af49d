//! The results of a later question. The coordinator and each site write the same files.

use std::io;

use htree_model::{Evaluation, SiteEstimate};
use maud::html;

use crate::analyses::{disagreements, general_warnings, methods_section, result_tables, results_section};
use crate::format::thousands;
use crate::page::{cautions, page, tiles};
use crate::wording::privacy_statement;

/// The contents of a question's report.
pub struct AnswerReport<'a> {
    /// What the question found.
    pub evaluation: &'a Evaluation,
    /// The question's name.
    pub name: &'a str,
    /// The question's file.
    pub text: &'a str,
    /// The name of the study that it was asked of.
    pub study: &'a str,
    /// The date of the report.
    pub date: &'a str,
    /// At a site, its own estimates. They go into the page, and into no other file.
    pub own_estimates: &'a [SiteEstimate],
}

impl AnswerReport<'_> {
    fn html(&self) -> String {
        let evaluation = self.evaluation;
        let rows = evaluation.privacy.is_none().then(|| (thousands(evaluation.rows), "rows over all sites"));
        let content = html! {
            (tiles(&Vec::from_iter([(evaluation.sites.to_string(), "sites")].into_iter().chain(rows))))
            (cautions("Fits that disagree", &disagreements(evaluation)))
            @if let Some(guarantee) = privacy_statement(evaluation) { div.box { p { (guarantee) " This comes on top of what the study and its other questions have spent." } } }
            (cautions("Warnings", &general_warnings(evaluation)))
            (results_section(evaluation, self.own_estimates))
            (methods_section(evaluation))
            h2 { "The question" }
            pre { (self.text) }
        };
        let subtitle = format!(
            "Study {}; {}. Made from sums over the sites. It holds no patient's row.",
            self.study, self.date
        );
        page(&format!("Answer to {}", self.name), &subtitle, None, &content)
    }

    /// The name and the content of each file of the results. The report comes last.
    pub fn files(&self) -> io::Result<Vec<(&'static str, Vec<u8>)>> {
        let mut files = vec![
            ("question.toml", self.text.into()),
            ("evaluation.json", serde_json::to_vec_pretty(self.evaluation)?),
        ];
        files.extend(result_tables(self.evaluation)?);
        files.push(("report.html", self.html().into()));
        Ok(files)
    }
}
