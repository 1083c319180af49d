//! The model's values for a table, a batch at a time.

use anyhow::Result;
use htree_model::{Completion, Filled, Guess, Model, Place, Rows};
use htree_support::mistake;

use crate::table::{Encoded, Loading};

/// Best guesses, or one draw.
pub(super) struct Filling<'m> {
    model: &'m Model,
    place: Option<Place>,
    /// A patient's rows may lie anywhere in the file, so a table of patients is filled beforehand.
    whole: Option<Filled>,
}

impl<'m> Filling<'m> {
    pub(super) fn new(
        model: &'m Model,
        whole: Option<&Rows>,
        place: Option<Place>,
        keeps_spread: bool,
    ) -> Result<Self> {
        let whole = whole.map(|rows| Filled::new(model, rows, place, keeps_spread)).transpose()?;
        Ok(Self { model, place, whole })
    }

    fn rows(&self, cells: &[Encoded]) -> Rows {
        let mut loading = Loading::default();
        loading.add_cells(cells);
        loading.into_rows(self.model.schema().columns().len())
    }

    /// Of the rows that hold `cells`, from `first_row` on.
    pub(super) fn completions(&self, cells: &[Encoded], first_row: usize) -> Result<Vec<Completion>> {
        let Some(whole) = &self.whole else { return Ok(self.model.complete(&self.rows(cells))?) };
        let rows = first_row..first_row + cells.len() / self.model.schema().columns().len();
        rows.map(|row| {
            whole.get(row).ok_or_else(|| mistake!("the table changed while it was read; run this again"))
        })
        .collect()
    }

    /// The same for a draw.
    pub(super) fn draws(&self, cells: &[Encoded], first_row: usize) -> Result<Vec<Vec<(usize, Guess)>>> {
        match self.place.filter(|_| self.whole.is_none()) {
            Some(place) => Ok(self.model.draw(&self.rows(cells), Place { first_row, ..place })?),
            None => Ok(self.completions(cells, first_row)?.into_iter().map(|own| own.guesses).collect()),
        }
    }
}
