//! What `site-agent check` prints, as text or as JSON.

use std::fmt;

use anyhow::Result;
use htree_model::Privacy;
use htree_support::mistake;
use htree_table::{Doubt, FileForm};
use serde::Serialize;

use crate::privacy::TotalSpent;

/// A longer name does not widen the list of columns.
const WIDEST_NAME: usize = 40;

/// What `check` found.
#[derive(Serialize)]
pub struct CheckFindings {
    #[serde(flatten)]
    pub(super) form: FileForm,
    pub(super) rows: usize,
    /// The number of patients, which is that of the rows unless the plan names a `patient`.
    pub(super) patients: usize,
    pub(super) columns: Vec<ColumnFindings>,
    pub(super) pairs: Vec<PairFindings>,
    /// Exactly what would be sent in the clear.
    pub(super) sent: Vec<Sent>,
    pub(super) sums: &'static str,
    /// The plan's guarantee of differential privacy.
    pub(super) privacy: Option<Privacy>,
    /// What the site's private studies have spent so far.
    pub(super) spent: TotalSpent,
    /// What the plan lacks for multiple imputation.
    pub(super) draws: Option<&'static str>,
    /// What a policy's `approved_plan` must be.
    pub(super) plan_hash: Option<String>,
    /// The doubts about the table, the most harmful first.
    pub(super) doubts: Vec<Doubt>,
    /// What the operator would be told of the doubts.
    pub(super) sent_doubts: Vec<SentDoubt>,
    /// The doubts' messages, and what else the user should know.
    pub(super) warnings: Vec<String>,
    /// Why the table cannot be used as it is.
    pub(super) refusal: Option<String>,
}

#[derive(Serialize)]
pub(super) struct SentDoubt {
    pub(super) column: String,
    pub(super) kind: String,
}

#[derive(Serialize)]
pub(super) struct ColumnFindings {
    pub(super) name: String,
    pub(super) r#type: &'static str,
    #[serde(rename = "gaps")]
    pub(super) missing: u64,
    pub(super) role: String,
}

#[derive(Serialize)]
pub(super) struct PairFindings {
    pub(super) gold: String,
    pub(super) surrogate: String,
    pub(super) validation_rows: u64,
}

#[derive(Serialize)]
pub(super) struct Sent {
    pub(super) name: String,
    pub(super) content: String,
    pub(super) labels: Vec<String>,
    /// The labels' places among the file's value labels, if it has any.
    pub(super) ranks: Vec<u32>,
}

impl CheckFindings {
    /// Fails if some column cannot be read.
    pub fn verdict(&self) -> Result<()> {
        self.refusal.as_ref().map_or(Ok(()), |refusal| Err(mistake!("{refusal}")))
    }
}

impl fmt::Display for CheckFindings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let FileForm { encoding, separator, header_line, sheet, format } = &self.form;
        match sheet {
            Some(sheet) => {
                writeln!(f, "Workbook, sheet {sheet:?}, header on row {header_line}; {} rows.\n", self.rows)?
            }
            None if !self.form.is_text() => writeln!(f, "{format} file; {} rows.\n", self.rows)?,
            None => writeln!(
                f,
                "Encoding {encoding}, separator {separator:?}, header on line {header_line}; {} rows.\n",
                self.rows
            )?,
        }
        if self.patients < self.rows {
            writeln!(f, "They belong to {} patients.\n", self.patients)?;
        }
        let width = self
            .columns
            .iter()
            .map(|column| column.name.chars().count())
            .fold("column".len(), usize::max)
            .min(WIDEST_NAME);
        writeln!(f, "  {:width$}  {:14}  {:>7}  role", "column", "type", "gaps")?;
        for ColumnFindings { name, r#type, missing, role } in &self.columns {
            writeln!(f, "  {:width$}  {type:14}  {missing:>7}  {role}", name.replace('\n', " "))?;
        }
        for PairFindings { gold, surrogate, validation_rows } in &self.pairs {
            writeln!(f, "{gold} corrects {surrogate}: {validation_rows} validation rows.")?;
        }
        writeln!(f, "\nIn a study, these would be sent in the clear:")?;
        for Sent { name, content, labels, ranks } in &self.sent {
            let places = if ranks.is_empty() { String::new() } else { format!(" in places {ranks:?}") };
            writeln!(
                f,
                "  {name:?}: {content}{}",
                if labels.is_empty() { String::new() } else { format!(" {labels:?}{places}") }
            )?;
        }
        for SentDoubt { column, kind } in &self.sent_doubts {
            writeln!(f, "  a doubt about {column:?}: {kind}")?;
        }
        writeln!(f, "{}", self.sums)?;
        self.privacy.iter().try_for_each(|privacy| writeln!(f, "The study would spend {privacy}."))?;
        if self.privacy.is_some() || self.spent.studies > 0 {
            writeln!(f, "So far this site has spent {}.", self.spent)?;
        }
        self.draws.iter().try_for_each(|note| writeln!(f, "{note}"))?;
        self.plan_hash.iter().try_for_each(|hash| writeln!(f, "The plan's hash: {hash}"))?;
        self.warnings.iter().try_for_each(|warning| writeln!(f, "Warning: {warning}"))
    }
}
