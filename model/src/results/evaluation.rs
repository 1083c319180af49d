//! How far a model can be trusted, measured on the study's own rows.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::regression::Analysis;
use super::survival::KaplanMeier;
use super::table::TableOne;
use super::validation::ValidationWave;
use crate::settings::{PlannedAnalysis, Privacy, Regression, Settings};

/// Errors pooled over all sites, on cells that the model was not shown.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Evaluation {
    /// The number of rows over all sites.
    pub rows: u64,
    /// The number of sites that the study began with.
    #[serde(default)]
    pub sites: usize,
    /// Their names, if whoever ran the fit has given them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub site_names: Vec<String>,
    /// By column, the share of its cells that are missing.
    #[serde(default)]
    pub gaps: BTreeMap<String, f64>,
    /// The settings that the network was trained with, with every default filled in.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub settings: Option<Settings>,
    /// Rounds of training, over all settings that were tried.
    pub rounds: u32,
    /// The round whose model was handed out.
    pub best_round: u32,
    /// The held-out loss before each round, and after the last. A round that does not measure it repeats the one before.
    pub losses: Vec<f64>,
    /// The errors of imputed values, against those of the column's mean or commonest category.
    pub columns: Vec<Accuracy>,
    /// The errors of corrected values, against those of the surrogate as it stands.
    pub pairs: Vec<Correction>,
    /// For each column under `[replicates]`, the share of one reading's variance within a site that is not error.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub reliabilities: BTreeMap<String, f64>,
    /// The columns that are in neither list, because no site had enough patients to measure them on.
    #[serde(default)]
    pub withheld: Vec<String>,
    /// The subgroups, largest first.
    pub subgroups: Vec<Subgroup>,
    /// The results of the plan's regressions.
    #[serde(default)]
    pub regressions: Vec<Analysis>,
    /// The results of the plan's survival analyses.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub survival: Vec<KaplanMeier>,
    /// The results of the plan's tables.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tables: Vec<TableOne>,
    /// The next wave of validation, if the plan asks for one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub validation: Option<ValidationWave>,
    /// The columns under `[not_at_random]`.
    #[serde(default)]
    pub not_at_random: Vec<Shift>,
    /// What a private study has spent. Its count of rows is then a noisy count of patients, and errors are measured at the sites alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub privacy: Option<Spending>,
    /// Whether the sums were exact, because no site used secret weights. A private study does not say, and nor does release 0.2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exact: Option<bool>,
    /// What the user should know, and what to do about it.
    pub warnings: Vec<String>,
}

/// What a private study has spent.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Spending {
    /// The plan's guarantee.
    pub planned: Privacy,
    /// The ε of the sums so far, at that δ.
    pub epsilon: f64,
}

impl Spending {
    /// What is spent by questions whose costs add up to `cost`.
    pub fn new(planned: Privacy, cost: f64) -> Self {
        Self { planned, epsilon: planned.epsilon_of(cost).min(planned.epsilon) }
    }
}

/// `epsilon 2.41 of 3 spent, at delta 1e-6`
impl std::fmt::Display for Spending {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            f,
            "epsilon {:.2} of {} spent, at delta {:e}",
            self.epsilon, self.planned.epsilon, self.planned.delta
        )
    }
}

impl Evaluation {
    /// The number of its regressions, survival analyses and tables.
    pub fn analysis_count(&self) -> usize {
        self.regressions.len() + self.survival.len() + self.tables.len()
    }

    /// For each analysis, the names of the sites whose patients are in it.
    pub fn rosters(&self) -> impl Iterator<Item = &Vec<String>> {
        let regressions = self.regressions.iter().map(|analysis| &analysis.sites);
        regressions
            .chain(self.survival.iter().map(|curves| &curves.sites))
            .chain(self.tables.iter().map(|table| &table.sites))
    }

    /// Says of every analysis that it rests on these `sites`.
    pub fn set_roster(&mut self, sites: &[String]) {
        let regressions = self.regressions.iter_mut().map(|analysis| &mut analysis.sites);
        let others = self
            .survival
            .iter_mut()
            .map(|curves| &mut curves.sites)
            .chain(self.tables.iter_mut().map(|table| &mut table.sites));
        regressions.chain(others).for_each(|names| *names = sites.to_vec());
    }

    /// Adds the results of the next `regression`, with their name and their warnings.
    pub(crate) fn add_regression(&mut self, regression: &Regression, analysis: Analysis) {
        analysis.warnings.iter().for_each(|warning| self.warn(warning));
        let name = PlannedAnalysis::Regression(regression.clone()).name(self.regressions.len());
        self.regressions.push(Analysis { name, ..analysis });
    }

    /// Adds a warning, unless it is there already.
    pub(crate) fn warn(&mut self, warning: &str) {
        if !self.warnings.iter().any(|known| known == warning) {
            self.warnings.push(warning.to_owned());
        }
    }
}

/// The error in one column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Accuracy {
    /// The column's name.
    pub column: String,
    /// How many imputations were judged.
    pub cells: u64,
    /// Mean squared error in the column's units, or the share of wrong categories.
    pub error: f64,
    /// The error of the simple alternative: the mean, the commonest category, or the surrogate.
    pub baseline: f64,
    /// In a site's own figures, the error of the model that it would have fitted alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alone: Option<f64>,
    /// The share of values inside their 90% interval; `None` for a categorical column.
    pub coverage: Option<f64>,
}

impl Accuracy {
    /// An error that was measured on fewer cells says little.
    pub const FEW_CELLS: u64 = 20;

    /// Error over baseline: below 1 the model helps.
    pub fn ratio(&self) -> f64 {
        if self.error == self.baseline { 1.0 } else { self.error / self.baseline }
    }
}

/// The error in one gold column.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Correction {
    /// The surrogate's name.
    pub surrogate: String,
    /// Nothing beat the surrogate, so it is used wherever it is recorded.
    pub keeps_surrogate: bool,
    /// The gold column's error, with the surrogate's as the baseline.
    pub accuracy: Accuracy,
}

/// How far a column's missing values are taken to lie above what the rest of their rows suggests.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shift {
    /// The column's name.
    pub column: String,
    /// The shift in the column's units. For an estimated shift this is an average.
    pub shift: f64,
    /// If the shift is estimated, the odds ratio of being missing for a value that is one standard deviation higher.
    pub odds_ratio: Option<f64>,
}

/// A group of similar rows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Subgroup {
    /// Its share of all rows.
    pub share: f64,
    /// For each depth of the tree, the share of its rows that each branch takes.
    pub branches: Vec<Vec<f64>>,
    /// The continuous columns that set it apart most, with its mean in standard deviations.
    pub profile: Vec<(String, f64)>,
    /// The columns of either type that set it apart most, in their own terms.
    #[serde(default)]
    pub traits: Vec<Trait>,
}

/// One way in which a subgroup differs from all rows.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Trait {
    /// The column's name.
    pub column: String,
    /// For a categorical column, the category that is counted.
    pub label: Option<String>,
    /// The typical value in the subgroup, or the category's share.
    pub value: f64,
    /// The typical value or the share in all rows.
    pub overall: f64,
}
