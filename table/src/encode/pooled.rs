//! One or several tables as the rows of a single site, for training that sends nothing.

use anyhow::Result;
use htree_model::{Rows, Rule, Schema};
use htree_plan::{Plan, columns};

use super::binding::Binding;
use super::rows_builder::RowsBuilder;
use crate::infer::Table;

/// The schema that the `tables` agree on under a `plan`, and warnings about that plan. It has the categories that some
/// table has enough patients for, by [`TableSpec::counting_to`](crate::TableSpec::counting_to).
pub fn agree_on_schema(tables: &[Table], plan: &Plan) -> Result<(Schema, Vec<String>)> {
    let offers = tables.iter().map(|table| table.offers(table.min_count)).collect::<Result<Vec<_>>>()?;
    columns::agree(plan, tables.iter().zip(&offers).map(|(table, offers)| (table.name(), &offers[..])))
}

/// The rows of all `tables`, one table after another, in the columns of `schema`. No two tables share a patient.
pub fn encode_rows(tables: &[Table], schema: &Schema) -> Result<Rows> {
    let mut builder = RowsBuilder::default();
    tables.iter().try_for_each(|table| builder.add_table(&Binding::new(table, schema, 0)))?;
    Ok(builder.into_rows(schema.columns().len()))
}

/// The rules that all `rows` of the `tables` keep, beyond the plan's. One table must show each by itself, or a column
/// that a whole table lacks would pass for one that does not apply there.
pub fn find_rules(tables: &[Table], schema: &Schema, rows: &Rows) -> Result<Vec<Rule>> {
    let bindings = Vec::from_iter(tables.iter().map(|table| Binding::new(table, schema, 0)));
    let mut found = bindings.first().map(|binding| binding.find_rules(rows)).unwrap_or_default();
    if bindings.len() > 1 && !found.is_empty() {
        let of_each = bindings.iter().map(|binding| Ok(binding.find_rules(&binding.rows()?)));
        let shown = of_each.collect::<Result<Vec<_>>>()?.concat();
        found.retain(|rule| shown.contains(rule));
    }
    Ok(found)
}
