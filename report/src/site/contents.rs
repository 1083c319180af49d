//! What a site's report is made from, and the facts that several of its sections need.

use htree_model::{
    Accuracy, Addition, Column, Completion, Evaluation, Model, ModelKind, ModelSettings, Rows, Site,
    SiteEstimate,
};

/// What was done with one column.
#[derive(Clone, Debug, Default)]
pub struct ColumnSummary {
    /// The column's name in the study.
    pub name: String,
    /// Its index in the model's schema, if its missing values are imputed.
    pub schema_index: Option<usize>,
    /// Why it is passed through, if it is not modelled here.
    pub passed: Option<&'static str>,
    /// The number of its missing values.
    pub missing: u64,
    /// The number of missing values that were imputed.
    pub filled: u64,
    /// In a gold column, the number of missing values that were predicted from the surrogate.
    pub corrected: u64,
    /// In a gold column, the number of missing values that got the surrogate as it stands.
    pub copied: u64,
    /// The kinds of doubt about it, in a few words each.
    pub doubts: Vec<&'static str>,
}

impl ColumnSummary {
    /// The number of missing values that got any value.
    pub fn written(&self) -> u64 {
        self.filled + self.corrected + self.copied
    }
}

/// A site's place in a study.
#[derive(Clone)]
pub struct Membership {
    /// The site's name.
    pub site: String,
    /// The study's name.
    pub study: String,
    /// Whether the study had secure aggregation.
    pub is_masked: bool,
}

/// Where and when a table was completed.
#[derive(Clone, Default)]
pub struct Occasion {
    /// The study that the site took part in, if any.
    pub study: Option<Membership>,
    /// The date of the report.
    pub date: String,
}

/// The contents of a site's report.
pub struct SiteReport<'a> {
    /// The table's file name.
    pub name: &'a str,
    /// Where and when the table was completed.
    pub occasion: &'a Occasion,
    /// The number of rows in the table.
    pub rows: usize,
    /// What was done with each column of the completed table.
    pub columns: &'a [ColumnSummary],
    /// Warnings about the file.
    pub warnings: &'a [String],
    /// Rows from all over the table, for the plots.
    pub sample: Rows,
    /// The first rows that have a gold value, for the plots of corrections.
    pub validated: Rows,
    /// The model that completed the table.
    pub model: &'a Model,
    /// The model's evaluation over all sites.
    pub evaluation: &'a Evaluation,
    /// What the site fitted and measured on its own rows.
    pub site: &'a Site,
    /// The site's own estimates of the terms whose heterogeneity was asked for.
    pub own_estimates: &'a [SiteEstimate],
}

/// The imputed number, or the imputed category's index, that `completion` has for a column.
pub(super) fn imputed_value(completion: &Completion, column: usize) -> Option<f64> {
    completion.guesses.iter().find(|(index, _)| *index == column).map(|(_, imputed)| imputed.cell())
}

/// Whether a model with these settings has one of our additions to the paper's.
pub(super) fn has_addition(model: &ModelSettings, addition: Addition) -> bool {
    model.kind == ModelKind::Htree && !model.without.contains(&addition)
}

impl SiteReport<'_> {
    pub(super) fn column(&self, index: usize) -> &Column {
        &self.model.schema().columns()[index]
    }

    /// The evaluation that describes the subgroups and the training. After a private study it is that of the site's
    /// own model.
    pub(super) fn fit_evaluation(&self) -> &Evaluation {
        self.site.own_evaluation().unwrap_or(self.evaluation)
    }

    /// Whether the model was fitted to other sites' rows too.
    fn is_shared(&self) -> bool {
        self.site.own_evaluation().is_none() && self.evaluation.sites > 1
    }

    /// Whether the site has measured its own errors.
    pub(super) fn is_measured(&self) -> bool {
        let settings = self.evaluation.settings.as_ref();
        self.site.own_evaluation().is_some()
            || settings.is_none_or(|settings| has_addition(&settings.model, Addition::Adaptation))
    }

    /// The index of each column that got values, and how many it got; the emptiest first.
    pub(super) fn imputed_columns(&self) -> Vec<(usize, u64)> {
        let written = self.columns.iter().filter_map(|column| Some((column.schema_index?, column.written())));
        let mut imputed = Vec::from_iter(written.filter(|&(_, count)| count > 0));
        imputed.sort_by_key(|&(_, count)| std::cmp::Reverse(count));
        imputed
    }

    /// Whether a column with so many `missing` values has one value throughout. A handful of equal values make no
    /// constant.
    pub(super) fn is_constant(&self, column: usize, missing: u64) -> bool {
        let rows = if self.is_shared() { self.evaluation.rows } else { self.rows as u64 };
        self.column(column).is_constant() && rows.saturating_sub(missing) >= Accuracy::FEW_CELLS
    }

    /// The share of this site's rows in each of the study's subgroups. It is empty if the subgroups were found at
    /// this site alone.
    pub(super) fn subgroup_shares(&self, completions: &[Completion]) -> Vec<f64> {
        if !self.is_shared() {
            return Vec::new();
        }
        let count =
            |subgroup| completions.iter().filter(|completion| completion.subgroup == subgroup).count();
        let share = |subgroup| count(subgroup) as f64 / completions.len().max(1) as f64;
        (1..=self.evaluation.subgroups.len()).map(share).collect()
    }
}
