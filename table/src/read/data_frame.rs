//! A table in memory, which is read through the same passes as a file.

use std::collections::HashMap;

use anyhow::Result;
use htree_plan::names::name_key;
use htree_support::mistake;

use super::cell::{Cells, TableIndex};
use super::conventions::Conventions;
use super::fault::{MAX_CELL, MAX_CELLS, MAX_RECORD, RecordFault};
use super::format::{FileForm, Format, Outline, Records};
use super::reader::Reader;
use super::series::{Series, SeriesType};

/// A table in memory: named columns of equal length.
///
/// Where a message or a doubt names a line, that is a row, counted from 1. It has no `Debug`, so that no value can
/// reach a log.
#[derive(Clone, PartialEq)]
pub struct DataFrame {
    columns: Vec<(String, Series)>,
}

impl DataFrame {
    /// A table of these columns, in this order. A column with an empty name is passed through.
    ///
    /// # Errors
    /// If there is no column or no row, if the columns differ in length, or if two names differ only in case and
    /// outer spaces.
    pub fn new(columns: impl IntoIterator<Item = (impl Into<String>, Series)>) -> Result<Self> {
        let columns = Vec::from_iter(columns.into_iter().map(|(name, series)| (name.into(), series)));
        let Some((first_name, first)): Option<&(String, Series)> = columns.first() else {
            return Err(mistake!("the data frame has no columns; give it at least one"));
        };
        if columns.len() > MAX_CELLS {
            return Err(mistake!("the data frame has more than {MAX_CELLS} columns; give it fewer"));
        }
        if let Some((name, series)) = columns.iter().find(|(_, series)| series.len() != first.len()) {
            return Err(mistake!(
                "the data frame's column {name:?} has {} rows, but {first_name:?} has {}; make all columns equally long",
                series.len(),
                first.len()
            ));
        }
        if first.is_empty() {
            return Err(mistake!("the data frame has no rows; give it at least one"));
        }
        let mut names = HashMap::new();
        for (name, _) in columns.iter().filter(|(name, _)| !name.trim().is_empty()) {
            if let Some(earlier) = names.insert(name_key(name), name) {
                return Err(mistake!(
                    "the data frame's columns {earlier:?} and {name:?} have the same name, whatever its case; rename one of them"
                ));
            }
        }
        Ok(Self { columns })
    }

    /// A table of columns that are known to be equally long.
    pub(crate) fn unchecked(columns: Vec<(String, Series)>) -> Self {
        Self { columns }
    }

    /// The number of rows.
    pub fn row_count(&self) -> usize {
        self.columns.first().map_or(0, |(_, series)| series.len())
    }

    /// Each column's name and values, in order.
    pub fn columns(&self) -> &[(String, Series)] {
        &self.columns
    }

    /// The first column that has exactly this `name`.
    pub fn column(&self, name: &str) -> Option<&Series> {
        self.columns.iter().find(|(heading, _)| heading == name).map(|(_, series)| series)
    }

    /// Takes the table apart, without copying a value.
    pub fn into_columns(self) -> Vec<(String, Series)> {
        self.columns
    }

    pub(crate) fn into_reader(self, conventions: Conventions) -> Reader {
        let headings = self.columns.iter().map(|(name, _)| name.clone()).collect();
        // With the header on line 0, each row's line is its number.
        let outline = Outline::new(FileForm::structured("data frame", 0, None), headings);
        Reader::in_memory(InMemory { frame: self, outline }, conventions)
    }
}

struct InMemory {
    frame: DataFrame,
    outline: Outline,
}

/// One pass over a data frame's rows.
struct Cursor<'a> {
    frame: &'a DataFrame,
    next_row: usize,
    /// A buffer for one cell's text.
    text: String,
}

impl Format for InMemory {
    fn outline(&self) -> &Outline {
        &self.outline
    }

    fn records(&self) -> Result<Box<dyn Records + '_>> {
        Ok(Box::new(Cursor { frame: &self.frame, next_row: 0, text: String::new() }))
    }

    fn keeps_blank_records(&self) -> bool {
        true
    }

    fn series_type(&self, column: TableIndex) -> Option<SeriesType> {
        Some(self.frame.columns[column.0].1.r#type())
    }
}

impl Records for Cursor<'_> {
    fn line(&self) -> u64 {
        self.next_row as u64 + 1
    }

    fn next(&mut self, cells: &mut Cells) -> Result<bool, RecordFault> {
        if self.next_row == self.frame.row_count() {
            return Ok(false);
        }
        let start = cells.text.len();
        for (column, (_, series)) in self.frame.columns.iter().enumerate() {
            self.text.clear();
            let r#type = series.get(self.next_row).write(&mut self.text).map_err(RecordFault::Unreadable)?;
            if self.text.len() > MAX_CELL {
                return Err(RecordFault::LongCell(TableIndex(column)));
            }
            cells.push(self.text.as_bytes(), r#type);
            if cells.text.len() - start > MAX_RECORD {
                return Err(RecordFault::LongRecord);
            }
        }
        self.next_row += 1;
        Ok(true)
    }
}
