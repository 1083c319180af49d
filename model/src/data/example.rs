//! A row as the model is shown it. Recorded cells are hidden so that it learns to impute them, and can be
//! scored on them.

use rand::RngExt;

use super::{Field, FieldIndex, Layout, PerField, Row, Subset};
use crate::math::random::Random;

/// The share of rows that are given another row's pattern of missing values.
const BORROWING_SHARE: f64 = 0.3;
/// The range of rates at which the cells of the other rows are hidden.
const HIDING_RATES: std::ops::Range<f32> = 0.05..0.35;

/// One row's encoded cells, and which of them the model may not see.
#[derive(Clone, Default)]
pub(crate) struct Example {
    pub(crate) cells: PerField<f32>,
    pub(crate) hidden: PerField<bool>,
}

impl Example {
    /// An example with these `cells`, of which none is hidden.
    pub(crate) fn new(cells: PerField<f32>) -> Self {
        Self { hidden: vec![false; cells.len()].into(), cells }
    }

    /// The cell, if it is recorded and not hidden.
    #[inline]
    pub(crate) fn seen(&self, field: FieldIndex) -> Option<f32> {
        Some(self.cells[field]).filter(|cell| !cell.is_nan() && !self.hidden[field])
    }

    /// Makes this the example of `row`, with nothing hidden and without the values beyond the outlier limits.
    pub(crate) fn load(&mut self, layout: &Layout, row: &Row) {
        self.cells.clear();
        self.cells.extend(layout.fields.iter().map(|field| field.trusted(row)));
        self.hidden.clear();
        self.hidden.resize(layout.fields.len(), false);
    }

    /// Hides the cells that `donor` lacks, so that the model meets real patterns of missing values.
    pub(crate) fn borrow_missingness(&mut self, layout: &Layout, donor: &Row) {
        self.hidden
            .iter_mut()
            .zip(&layout.fields)
            .for_each(|(hidden, field)| *hidden |= field.is_wanted(donor));
    }

    /// Hides each cell with probability `rate`.
    pub(crate) fn hide_at_random(&mut self, rate: f32, random: &mut Random) {
        let threshold = (rate * 256.0) as u8;
        for hidden in self.hidden.raw.chunks_mut(8) {
            hidden
                .iter_mut()
                .zip(random.random::<u64>().to_le_bytes())
                .for_each(|(hidden, byte)| *hidden |= byte < threshold);
        }
    }

    pub(crate) fn hide_gold(&mut self, layout: &Layout, is_hidden: bool) {
        layout.golds().for_each(|gold| self.hidden[gold.index] = is_hidden);
    }

    /// Hides cells as training does.
    pub(crate) fn hide(&mut self, layout: &Layout, donors: Subset, random: &mut Random) {
        if random.random_bool(BORROWING_SHARE) {
            self.borrow_missingness(layout, donors.pick(random));
            let is_target = |field: &Field| {
                self.hidden[field.index] && !self.cells[field.index].is_nan() && !field.is_gold()
            };
            if layout.fields.iter().any(is_target) {
                return;
            }
        }
        self.hide_at_random(random.random_range(HIDING_RATES), random);
    }
}
