//! What completing a table did, for its user.

use std::fmt;
use std::path::{Path, PathBuf};

use htree_report::ColumnSummary;
use htree_support::listing::listing;
use htree_table::{ColumnTally, CompletionTally};

/// Counts and warnings about a completed table. It stays at the site.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    /// The number of the table's rows.
    pub rows: usize,
    /// What the user should look at.
    pub warnings: Vec<String>,
    /// How accurate the imputed values are at this site.
    pub(crate) findings: Vec<String>,
    /// What was done with each column of the completed table.
    pub(crate) columns: Vec<ColumnSummary>,
    /// How many empty cells do not apply.
    inapplicable: u64,
    /// What was written, and where.
    pub(crate) files: Vec<(&'static str, PathBuf)>,
}

impl Summary {
    /// The summary of a table that was completed into the file `out`.
    pub(crate) fn new(
        CompletionTally { rows, columns, inapplicable, warnings, .. }: CompletionTally,
        out: &Path,
    ) -> Self {
        let summarise =
            |ColumnTally { name, place, passed, missing, imputed, corrected, copied, doubts, .. }| {
                ColumnSummary {
                    name,
                    schema_index: place,
                    passed,
                    missing,
                    filled: imputed,
                    corrected,
                    copied,
                    doubts,
                }
            };
        Self {
            rows,
            warnings,
            findings: Vec::new(),
            columns: columns.into_iter().map(summarise).collect(),
            inapplicable,
            files: vec![("Completed table", out.to_owned())],
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let total = |count: fn(&ColumnSummary) -> u64| self.columns.iter().map(count).sum::<u64>();
        let copied = Some(total(|column| column.copied))
            .filter(|&cells| cells > 0)
            .map_or(String::new(), |cells| format!(", {cells} copied uncorrected"));
        writeln!(
            f,
            "{} rows: {} cells filled, {} values corrected{copied}.",
            self.rows,
            total(|column| column.filled),
            total(|column| column.corrected)
        )?;
        if self.inapplicable > 0 {
            writeln!(f, "{} cells do not apply, and stay empty.", self.inapplicable)?;
        }
        self.findings.iter().try_for_each(|finding| writeln!(f, "{finding}"))?;
        let passed = self.columns.iter().filter(|column| !column.name.is_empty());
        let passed =
            Vec::from_iter(passed.filter_map(|column| Some(format!("{} ({})", column.name, column.passed?))));
        if !passed.is_empty() {
            writeln!(f, "Passed through untouched: {}.", listing(&passed))?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(f, "Warning: {warning}"))?;
        self.files.iter().try_for_each(|(what, path)| writeln!(f, "{what}: {}", path.display()))
    }
}
