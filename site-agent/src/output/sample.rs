//! The rows that a site's report draws its pictures from, in bounded memory.

use htree_model::{Rows, Schema};

use crate::table::{Encoded, Loading};

/// Of each kind.
const MOST_ROWS: usize = 4000;

/// It has no `Debug`, so that no value can reach a log.
pub(crate) struct Sample<'s> {
    schema: &'s Schema,
    /// One row in so many is kept.
    stride: usize,
    seen: usize,
    spread: Loading,
    validated: Loading,
    validated_rows: usize,
}

impl<'s> Sample<'s> {
    pub(crate) fn new(schema: &'s Schema, rows: usize) -> Self {
        Self {
            schema,
            stride: rows.div_ceil(MOST_ROWS).max(1),
            seen: 0,
            spread: Loading::default(),
            validated: Loading::default(),
            validated_rows: 0,
        }
    }

    /// Takes the table's next rows.
    pub(crate) fn add(&mut self, cells: &[Encoded]) {
        for row in cells.chunks_exact(self.schema.columns().len()) {
            if self.seen.is_multiple_of(self.stride) {
                self.spread.add_cells(row);
            }
            let is_validated =
                self.schema.pairs().iter().any(|pair| matches!(row[pair.gold], Encoded::Value(_)));
            if is_validated && self.validated_rows < MOST_ROWS {
                self.validated.add_cells(row);
                self.validated_rows += 1;
            }
            self.seen += 1;
        }
    }

    /// Rows from all over the table, and the first that have a gold value.
    pub(crate) fn into_rows(self) -> [Rows; 2] {
        [self.spread, self.validated].map(|own| own.into_rows(self.schema.columns().len()))
    }
}
