//! Telling whether a study's columns have been agreed anew.

use anyhow::Result;
use htree_model::Schema;

/// A digest that changes with any column's name or categories.
pub(super) fn columns_digest(schema: &Schema) -> Result<String> {
    let columns = Vec::from_iter(schema.columns().iter().map(|column| (column.name(), column.labels())));
    Ok(htree_proto::digest(htree_proto::pack(&columns)?))
}
