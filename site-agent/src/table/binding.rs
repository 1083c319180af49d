//! A file's columns matched to a schema's, and its cells as the model's numbers.

use anyhow::Result;
use foldhash::HashMap;
use htree_model::{Column, Schema};
use htree_proto::names::{label_key, name_key};
use htree_support::mistake;
use rayon::prelude::*;

use super::{Batch, FileColumn, Role, Table};

/// What the model makes of one cell.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Cell {
    Gap,
    Value(f32),
    /// A label that the model does not know. It is kept as written.
    Unknown,
}

/// Label indices by key, and by the file's spellings to save working out keys.
struct Labels<'t> {
    by_key: HashMap<String, f32>,
    by_spelling: HashMap<&'t str, Cell>,
}

/// A column of the file that the schema has too.
pub(crate) struct Bound<'t> {
    pub(crate) column: &'t FileColumn,
    /// Its place in the file.
    pub(crate) at: usize,
    /// `None` for a column of numbers.
    labels: Option<Labels<'t>>,
    /// How this file spells each of the schema's labels, if it has it.
    pub(crate) own_spellings: Vec<Option<String>>,
}

pub(crate) struct Binding<'t> {
    pub(crate) table: &'t Table,
    /// One for each of the schema's columns.
    pub(crate) columns: Vec<Option<Bound<'t>>>,
}

impl<'t> Bound<'t> {
    fn new(column: &'t FileColumn, at: usize, known: &Column) -> Self {
        let Some(labels) = known.labels() else {
            return Self { column, at, labels: None, own_spellings: Vec::new() };
        };
        let by_key: HashMap<String, f32> =
            labels.iter().enumerate().map(|(index, label)| (label_key(label), index as f32)).collect();
        let by_spelling = column
            .profile
            .spellings
            .keys()
            .map(|text| {
                (&**text, by_key.get(&column.key_of(text)).copied().map_or(Cell::Unknown, Cell::Value))
            })
            .collect();
        let mut own = column.labels();
        let own_spellings =
            labels.iter().map(|label| own.remove(&label_key(label)).map(|label| label.spelling)).collect();
        Self { column, at, labels: Some(Labels { by_key, by_spelling }), own_spellings }
    }

    /// `None` for text in a column of numbers.
    #[inline]
    fn read(&self, cell: &str) -> Option<Cell> {
        let text = cell.trim();
        if self.column.rule.gaps.contains(text) {
            return Some(Cell::Gap);
        }
        let Some(Labels { by_key, by_spelling }) = &self.labels else {
            let renaming = &self.column.rule.renaming;
            return self
                .column
                .mark
                .parse(text)
                .map(|value| Cell::Value((value * renaming.factor + renaming.offset) as f32));
        };
        Some(by_spelling.get(text).copied().unwrap_or_else(|| {
            by_key.get(&self.column.key_of(text)).copied().map_or(Cell::Unknown, Cell::Value)
        }))
    }
}

impl Cell {
    pub(crate) fn number(self) -> f32 {
        if let Self::Value(value) = self { value } else { f32::NAN }
    }
}

impl<'t> Binding<'t> {
    /// Leaves out the columns in which fewer than `least_rows` rows hold a value.
    pub(crate) fn new(table: &'t Table, schema: &Schema, least_rows: u64) -> Self {
        let usable = table.columns.iter().enumerate().filter(|(_, column)| {
            matches!(column.role, Role::Modelled(_)) && !column.is_withheld(least_rows)
        });
        let by_name: HashMap<String, _> =
            usable.map(|(at, column)| (name_key(column.name()), (at, column))).collect();
        let bind = |known: &Column| {
            by_name.get(&name_key(known.name())).map(|&(at, column)| Bound::new(column, at, known))
        };
        Self { table, columns: schema.columns().iter().map(bind).collect() }
    }

    /// A batch's cells, row by row in the schema's order.
    pub(crate) fn cells(&self, batch: &Batch) -> Result<Vec<Cell>> {
        let mut cells = vec![Cell::Gap; batch.lines.len() * self.columns.len()];
        let read_row = |(row, cells): (usize, &mut [Cell])| {
            for (cell, bound) in cells.iter_mut().zip(&self.columns) {
                let Some(bound) = bound else { continue };
                match bound.read(batch.cell(row, bound.at)) {
                    Some(read) => *cell = read,
                    None => return Some((row, bound.at)),
                }
            }
            None
        };
        let fault =
            cells.par_chunks_mut(self.columns.len()).enumerate().with_min_len(64).filter_map(read_row).min();
        let Some((row, column)) = fault else { return Ok(cells) };
        let place =
            super::place(&self.table.source, &self.table.dialect.header.cells, batch.lines[row], column);
        Err(mistake!("{place}: the study has numbers in this column, but this cell is text; correct it"))
    }

    /// Appends the whole table's numbers, for training.
    pub(crate) fn load(&self, numbers: &mut Vec<f32>) -> Result<()> {
        numbers.try_reserve_exact(self.table.rows * self.columns.len()).map_err(|_| {
            mistake!(
                "{} rows of {} columns do not fit in memory; train on fewer",
                self.table.rows,
                self.columns.len()
            )
        })?;
        self.table.scan(|batch| {
            numbers.extend(self.cells(batch)?.into_iter().map(Cell::number));
            Ok(())
        })
    }
}
