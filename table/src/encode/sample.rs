//! A bounded sample of a table's rows, from which a site's report draws its pictures.

use htree_model::{Rows, Schema};

use super::encoded::EncodedCell;
use super::rows_builder::RowsBuilder;

/// The most rows of each kind that are kept.
const MOST_ROWS: usize = 4000;

/// Rows that are kept while a table is completed. It has no `Debug`, so that no value can reach a log.
pub struct RowSample<'s> {
    schema: &'s Schema,
    /// One row in so many is kept.
    stride: usize,
    seen: usize,
    from_all_over: RowsBuilder,
    validated: RowsBuilder,
    validated_rows: usize,
}

impl<'s> RowSample<'s> {
    /// An empty sample, for a table of so many `rows`.
    pub fn new(schema: &'s Schema, rows: usize) -> Self {
        Self {
            schema,
            stride: rows.div_ceil(MOST_ROWS).max(1),
            seen: 0,
            from_all_over: RowsBuilder::default(),
            validated: RowsBuilder::default(),
            validated_rows: 0,
        }
    }

    /// Takes the table's next rows.
    pub(crate) fn add(&mut self, cells: &[EncodedCell]) {
        for row in cells.chunks_exact(self.schema.columns().len()) {
            if self.seen.is_multiple_of(self.stride) {
                self.from_all_over.add_cells(row);
            }
            let is_validated =
                self.schema.pairs().iter().any(|pair| matches!(row[pair.gold], EncodedCell::Value(_)));
            if is_validated && self.validated_rows < MOST_ROWS {
                self.validated.add_cells(row);
                self.validated_rows += 1;
            }
            self.seen += 1;
        }
    }

    /// Rows from all over the table, and the first that have a gold value.
    pub fn into_rows(self) -> [Rows; 2] {
        [self.from_all_over, self.validated].map(|builder| builder.into_rows(self.schema.columns().len()))
    }
}
