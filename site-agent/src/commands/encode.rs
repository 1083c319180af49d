//! A table as the model's numbers, for `simulator trial`.

use anyhow::Result;
use htree_model::{Rows, Schema};
use htree_plan::Plan;
use htree_table::{Table, TableSpec};

use super::flags::Input;
use super::local::load;
use crate::privacy::Policy;

/// The table's columns as a study with the default policy would model them, and its rows. The `site_column` is
/// not modelled; each row's text in it is returned instead, or `None` where it is missing.
pub fn encode(
    input: &Input,
    plan: &Plan,
    site_column: Option<&str>,
) -> Result<(Schema, Rows, Vec<Option<String>>)> {
    let (never_use, min_count) =
        (&Vec::from_iter(site_column.map(String::from)), Policy::default().min_count);
    let spec = TableSpec::of_plan(plan).never_using(never_use).counting_to(min_count);
    let table = Table::open(&input.table_file(), &spec)?;
    table.doubts().iter().for_each(|doubt| tracing::warn!("{doubt}"));
    let sites = site_column.map(|name| table.texts(name)).transpose()?.unwrap_or_default();
    let (schema, rows) = load(&[table], plan)?;
    Ok((schema, rows, sites))
}
