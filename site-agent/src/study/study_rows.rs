//! A table's rows, in a study's columns.

use anyhow::Result;
use htree_model::{Learner, Rule, Schema};
use htree_proto::identity::SiteName;
use htree_table::{Binding, Table};

use super::columns_digest::columns_digest;
use crate::privacy::Policy;

/// The table's rows, in the study's columns.
pub(super) struct StudyRows {
    pub(super) learner: Learner,
    /// The rules that they keep beyond the plan's.
    pub(super) found: Vec<Rule>,
    columns_digest: String,
    pub(super) rows_digest: String,
}

impl StudyRows {
    /// The table's rows under `schema`. Keeps `earlier` unless the columns have been agreed anew.
    pub(super) fn under(
        schema: &Schema,
        earlier: Option<Self>,
        table: &Table,
        site: &SiteName,
        policy: &Policy,
    ) -> Result<Self> {
        let columns_digest = columns_digest(schema)?;
        if let Some(earlier) = earlier.filter(|earlier| earlier.columns_digest == columns_digest) {
            return Ok(earlier);
        }
        let binding = Binding::new(table, schema, policy.min_count);
        let (rows, rows_digest) = binding.rows_with_digest()?;
        let found = binding.find_rules(&rows);
        Ok(Self {
            learner: policy.learner(rows, site.as_str()).keeping_to(found.clone()),
            found,
            columns_digest,
            rows_digest,
        })
    }
}
