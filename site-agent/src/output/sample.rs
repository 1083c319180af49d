//! The rows that a site's report draws its pictures from, in bounded memory.

use htree_model::{Rows, Schema};

use crate::table::Encoded;

/// Of each kind.
const MOST_ROWS: usize = 4000;

/// It has no `Debug`, so that no value can reach a log.
pub(crate) struct Sample<'s> {
    schema: &'s Schema,
    /// One row in so many is kept.
    stride: usize,
    seen: usize,
    spread: Vec<f32>,
    validated: Vec<f32>,
}

impl<'s> Sample<'s> {
    pub(crate) fn new(schema: &'s Schema, rows: usize) -> Self {
        Self {
            schema,
            stride: rows.div_ceil(MOST_ROWS).max(1),
            seen: 0,
            spread: Vec::new(),
            validated: Vec::new(),
        }
    }

    /// Takes the table's next rows.
    pub(crate) fn add(&mut self, cells: &[Encoded]) {
        for row in cells.chunks_exact(self.schema.columns().len()) {
            let numbers = row.iter().map(|cell| cell.number());
            if self.seen.is_multiple_of(self.stride) {
                self.spread.extend(numbers.clone());
            }
            let is_validated =
                self.schema.pairs().iter().any(|pair| matches!(row[pair.gold], Encoded::Value(_)));
            if is_validated && self.validated.len() < MOST_ROWS * row.len() {
                self.validated.extend(numbers);
            }
            self.seen += 1;
        }
    }

    /// Rows from all over the table, and the first that have a gold value.
    pub(crate) fn into_rows(self) -> [Rows; 2] {
        [self.spread, self.validated].map(|cells| Rows::new(self.schema.columns().len(), cells))
    }
}
