//! A table of the patients' characteristics, as the user gets it.

use serde::{Deserialize, Serialize};

use super::flow::PatientFlow;

/// The results of one [`BaselineTable`](crate::BaselineTable).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TableOne {
    /// Its name in the plan, or else `table` and its number.
    pub name: String,
    /// The column whose groups stand side by side.
    pub by: Option<String>,
    /// The plan's `where`.
    #[serde(rename = "where")]
    pub condition: Option<String>,
    /// The number of imputations, which is 1 if no value is missing.
    pub draws: usize,
    /// Whether no site used secret weights. Otherwise the counts are blurred and rounded.
    pub exact: bool,
    /// The rows that it rests on.
    pub flow: PatientFlow,
    /// All patients, and then each group.
    pub groups: Vec<TableGroup>,
    /// What its reader must know. These are among the study's warnings too.
    pub warnings: Vec<String>,
    /// The names of the sites whose patients are in it, if whoever ran it has given them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sites: Vec<String>,
}

/// One group of a table. A figure is `None` if it is withheld or does not apply.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TableGroup {
    /// The group's category, or `all`.
    pub group: String,
    /// Its number of patients.
    pub patients: u64,
    /// Each of the table's columns.
    pub columns: Vec<TableColumn>,
}

/// One column in one group.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TableColumn {
    /// The column's name.
    pub column: String,
    /// The number of recorded values.
    pub recorded: Option<u64>,
    /// The number of missing values.
    pub missing: Option<u64>,
    /// The mean and the standard deviation of the recorded numbers.
    pub mean_and_sd: Option<(f64, f64)>,
    /// Their lower quartile, median and upper quartile.
    pub quartiles: Option<[f64; 3]>,
    /// The mean over all the group's patients and all imputations, if anything is imputed.
    pub imputed_mean: Option<f64>,
    /// The standardised difference from the first group. For categories it is that of all of them together.
    pub standardised_difference: Option<f64>,
    /// The categories of a categorical column.
    pub categories: Vec<TableCategory>,
}

/// One category of a column in one group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TableCategory {
    /// The category's label.
    pub label: String,
    /// Its number of patients.
    pub patients: Option<u64>,
    /// Their percentage of those whose value is recorded.
    pub percent: Option<f64>,
    /// The percentage over all the group's patients and all imputations, if anything is imputed.
    pub imputed_percent: Option<f64>,
    /// The standardised difference from the first group.
    pub standardised_difference: Option<f64>,
}
