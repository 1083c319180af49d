//! The model's imputed values for a table, a batch at a time.

use anyhow::Result;
use htree_model::{Completion, Filled, Model, Place, Rows};
use htree_support::mistake;

use crate::encode::{EncodedCell, RowsBuilder};

/// The best imputations of a table, or one draw.
pub(super) struct Imputations<'m> {
    model: &'m Model,
    place: Option<Place>,
    /// A patient's rows may lie anywhere in the table, so a table of patients is imputed beforehand.
    whole: Option<Filled>,
}

impl<'m> Imputations<'m> {
    pub(super) fn new(
        model: &'m Model,
        whole: Option<&Rows>,
        place: Option<Place>,
        keeps_spread: bool,
    ) -> Result<Self> {
        let whole = whole.map(|rows| Filled::new(model, rows, place, keeps_spread)).transpose()?;
        Ok(Self { model, place, whole })
    }

    /// The completions of the rows that hold `cells`, from `first_row` on.
    pub(super) fn completions(&self, cells: &[EncodedCell], first_row: usize) -> Result<Vec<Completion>> {
        let width = self.model.schema().columns().len();
        let Some(whole) = &self.whole else {
            let mut builder = RowsBuilder::default();
            builder.add_cells(cells);
            return Ok(self.model.completions(
                &builder.into_rows(width),
                self.place.map(|place| Place { first_row, ..place }),
            )?);
        };
        let completion = |row| {
            whole.get(row).ok_or_else(|| mistake!("the table changed while it was read; run this again"))
        };
        (first_row..first_row + cells.len() / width).map(completion).collect()
    }
}
