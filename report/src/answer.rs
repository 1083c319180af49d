//! The results of a later question. The coordinator and each site write the same files.

use std::io;

use htree_model::Evaluation;
use maud::html;

use crate::evaluation::{disagreements, privacy_statement, regression_section, regressions_csv};
use crate::format::thousands;
use crate::page::{cautions, page, tiles};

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
}

impl AnswerReport<'_> {
    fn html(&self) -> String {
        let evaluation = self.evaluation;
        let rows = evaluation.privacy.is_none().then(|| (thousands(evaluation.rows), "rows over all sites"));
        let content = html! {
            (tiles(&Vec::from_iter([(evaluation.sites.to_string(), "sites")].into_iter().chain(rows))))
            (cautions("Fits that disagree", &disagreements(evaluation)))
            @if let Some(guarantee) = privacy_statement(evaluation) { div.box { p { (guarantee) " This comes on top of what the study and its other questions have spent." } } }
            (cautions("Warnings", &evaluation.warnings))
            (regression_section(evaluation))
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
        files.extend(regressions_csv(self.evaluation)?.map(|table| ("regressions.csv", table)));
        files.push(("report.html", self.html().into()));
        Ok(files)
    }
}
