//! A table's columns matched to a schema's, and its cells as the model's numbers.

use anyhow::Result;
use foldhash::HashMap;
use htree_model::{Column, Limit, Schema};
use htree_plan::names::{label_key, name_key};
use htree_support::mistake;
use rayon::prelude::*;

use super::encoded::EncodedCell;
use crate::infer::{Category, ColumnRole, Table, TableColumn, is_tick};
use crate::read::number::split_limit;
use crate::read::{Batch, Cell, TableIndex};

const FEWEST_ROWS_PER_TASK: usize = 64;

/// A column's place in the schema, and so in a row of encoded cells.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SchemaIndex(pub(crate) usize);

/// How a column's cells are encoded.
enum Coding<'t> {
    Numbers,
    Categories(CategoryCodes<'t>),
}

/// A schema's categories, as one file has them.
struct CategoryCodes<'t> {
    /// A model can have categories that share a key, such as 250.1 and 250.10, so their text is tried first.
    by_text: HashMap<String, f32>,
    by_key: HashMap<String, f32>,
    /// The code of each spelling in the profile, which saves working out the key of each cell.
    by_spelling: HashMap<&'t str, EncodedCell>,
    /// How the file spells each category, if it has it.
    site_spellings: Vec<Option<String>>,
    /// Whether the categories are a blank, and a tick.
    is_flag: bool,
}

impl<'t> CategoryCodes<'t> {
    fn new(column: &'t TableColumn, known: &[String]) -> Self {
        let keyed = |key: fn(&str) -> String| {
            (0..known.len()).rev().map(|index| (key(&known[index]), index as f32)).collect()
        };
        let (by_text, by_key) = (keyed(htree_model::name_key), keyed(label_key));
        let mut labels = Self {
            by_text,
            by_key,
            by_spelling: HashMap::default(),
            site_spellings: vec![None; known.len()],
            is_flag: matches!(known, [blank, _] if blank.is_empty()),
        };
        let mut seen = Vec::from_iter(column.categories().into_values());
        seen.sort_by_key(|label| label.rows);
        for Category { spelling, .. } in seen {
            if let EncodedCell::Value(index) = labels.encode(column, &spelling) {
                labels.site_spellings[index as usize] = Some(spelling);
            }
        }
        let spellings = column.profile.spellings.keys();
        Self { by_spelling: spellings.map(|text| (&**text, labels.encode(column, text))).collect(), ..labels }
    }

    #[inline]
    fn encode(&self, column: &TableColumn, text: &str) -> EncodedCell {
        self.by_spelling.get(text).copied().unwrap_or_else(|| {
            let label = column.category_of(text);
            let found = self
                .by_text
                .get(&htree_model::name_key(&label))
                .or_else(|| self.by_key.get(&label_key(&label)));
            found
                .copied()
                .map_or_else(|| EncodedCell::Unknown(label.parse().unwrap_or(f32::NAN)), EncodedCell::Value)
        })
    }
}

/// A column of the file that the schema has too.
pub(crate) struct BoundColumn<'t> {
    pub(crate) column: &'t TableColumn,
    pub(crate) in_table: TableIndex,
    pub(crate) in_schema: SchemaIndex,
    coding: Coding<'t>,
}

impl BoundColumn<'_> {
    /// How this file spells one of the schema's categories, if it has it.
    pub(crate) fn site_spelling(&self, label: usize) -> Option<&str> {
        match &self.coding {
            Coding::Numbers => None,
            Coding::Categories(labels) => labels.site_spellings[label].as_deref(),
        }
    }

    /// The cell as the model sees it, or `None` for text in a column of numbers.
    #[inline]
    fn encode(&self, cell: Cell) -> Option<EncodedCell> {
        let (cell, TableColumn { spec, mark, profile, .. }) = (cell.trim(), self.column);
        if spec.missing_codes.contains(cell.text) {
            let is_unticked =
                matches!(&self.coding, Coding::Categories(labels) if labels.is_flag && cell.text.is_empty());
            return Some(if is_unticked { EncodedCell::Value(0.0) } else { EncodedCell::Missing });
        }
        Some(match &self.coding {
            Coding::Numbers => {
                let number = match cell.number(*mark) {
                    None if spec.is_lenient => cell.number_preferring(*mark),
                    number => number,
                };
                let Some(number) = number else { return spec.is_lenient.then_some(EncodedCell::Missing) };
                let value = (number * spec.settings.factor + spec.settings.offset) as f32;
                match if profile.limits > 0 { split_limit(cell.text).0.trim() } else { "" } {
                    "" => EncodedCell::Value(value),
                    sign => EncodedCell::Censored(Limit {
                        value,
                        is_below: sign.starts_with(['<', '≤']),
                        is_strict: ["<", ">"].contains(&sign),
                    }),
                }
            }
            Coding::Categories(labels) => labels.encode(self.column, cell.text),
        })
    }
}

/// A table's columns matched to a schema's by their names.
pub struct Binding<'t> {
    pub(crate) table: &'t Table,
    pub(crate) schema: &'t Schema,
    /// For each of the schema's columns, the table's if it has one.
    columns: Vec<Option<BoundColumn<'t>>>,
}

impl<'t> Binding<'t> {
    /// Matches the columns, and leaves out those in which fewer than `min_count` patients hold a value.
    pub fn new(table: &'t Table, schema: &'t Schema, min_count: u64) -> Self {
        let usable = table.indexed_columns().filter(|(_, column)| {
            matches!(column.role, ColumnRole::Modelled(_)) && !column.is_withheld(min_count)
        });
        let by_name: HashMap<String, TableIndex> =
            usable.map(|(in_table, column)| (name_key(column.name()), in_table)).collect();
        let bind = |(in_schema, known): (SchemaIndex, &Column)| {
            let in_table = *by_name.get(&name_key(known.name()))?;
            let column = table.column(in_table);
            let coding = known
                .labels()
                .map_or(Coding::Numbers, |labels| Coding::Categories(CategoryCodes::new(column, labels)));
            Some(BoundColumn { column, in_table, in_schema, coding })
        };
        Self { table, schema, columns: indexed(schema).map(bind).collect() }
    }

    /// The names of the table's columns that the schema has too.
    pub fn column_names(&self) -> impl Iterator<Item = &str> {
        self.bound_columns().map(|bound| bound.column.name())
    }

    /// One of the schema's columns.
    pub(crate) fn known(&self, column: SchemaIndex) -> &'t Column {
        &self.schema.columns()[column.0]
    }

    pub(crate) fn known_columns(&self) -> impl Iterator<Item = (SchemaIndex, &'t Column)> {
        indexed(self.schema)
    }

    pub(crate) fn is_gold(&self, column: SchemaIndex) -> bool {
        self.schema.pair_of(column.0).is_some()
    }

    /// The file's column for one of the schema's, if it has one.
    pub(crate) fn bound(&self, column: SchemaIndex) -> Option<&BoundColumn<'t>> {
        self.columns[column.0].as_ref()
    }

    pub(crate) fn bound_columns(&self) -> impl Iterator<Item = &BoundColumn<'t>> {
        self.columns.iter().flatten()
    }

    /// Whether the model knows just one category, which blanks may well deny. Imputing them would give it to every patient.
    pub(crate) fn leaves_blanks(&self, BoundColumn { column, in_schema, .. }: &BoundColumn) -> bool {
        let Some([only]) = self.known(*in_schema).labels() else { return false };
        column.missing_count() > 0
            && !column.spec.missing_codes.decides("")
            && !self.is_gold(*in_schema)
            && (is_tick(only) || column.is_flag())
    }

    /// A batch's cells, row by row in the schema's order.
    pub(crate) fn encode(&self, batch: &Batch) -> Result<Vec<EncodedCell>> {
        let mut cells = vec![EncodedCell::Missing; batch.lines.len() * self.columns.len()];
        let encode_row = |(row, cells): (usize, &mut [EncodedCell])| {
            for (cell, bound) in cells.iter_mut().zip(&self.columns) {
                let Some(bound) = bound else { continue };
                match bound.encode(batch.cell(row, bound.in_table)) {
                    Some(encoded) => *cell = encoded,
                    None => return Some((row, bound.in_table)),
                }
            }
            None
        };
        let rows = cells.par_chunks_mut(self.columns.len()).enumerate().with_min_len(FEWEST_ROWS_PER_TASK);
        let Some((row, column)) = rows.filter_map(encode_row).min() else { return Ok(cells) };
        let place = self.table.reader.place(batch.lines[row], column);
        Err(mistake!("{place}: the study has numbers in this column, but this cell is text; correct it"))
    }
}

fn indexed(schema: &Schema) -> impl Iterator<Item = (SchemaIndex, &Column)> {
    (0..).map(SchemaIndex).zip(schema.columns())
}
