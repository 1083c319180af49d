//! The `[[table]]` sections of a plan.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::data::name_key;
use crate::error::Error;
use crate::rules::Condition;

/// Where a table's `where` stands in the plan, for an error message.
pub(crate) const PLACE_OF_CONDITION: &str = "`where` in a [[table]]";

/// A table of the patients' characteristics that a plan asks for: a paper's Table 1.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct BaselineTable {
    /// What the results call it.
    pub name: Option<String>,
    /// The columns to describe.
    pub columns: Vec<String>,
    /// The categorical column whose groups are described side by side.
    pub by: Option<String>,
    /// The plan's `where`: only the rows that meet this condition are used.
    #[serde(rename = "where")]
    pub condition: Option<String>,
}

impl BaselineTable {
    /// Checks all that can be checked without knowing the columns.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let mut seen = BTreeSet::new();
        let problem = if self.columns.is_empty() {
            "`columns` is empty in a [[table]]; list those to describe".into()
        } else if let Some(twice) =
            self.by.iter().chain(&self.columns).find(|name| !seen.insert(name_key(name)))
        {
            format!("`columns` and `by` of a [[table]] name {twice:?} twice; keep one")
        } else {
            return self.condition.as_ref().map_or(Ok(()), |text| Condition::check(text, PLACE_OF_CONDITION));
        };
        Err(Error::Unusable(problem))
    }
}
