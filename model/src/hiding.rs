//! Hiding recorded cells from the model, so that it learns to fill them and can be judged on them.

use rand::RngExt;

use crate::layout::Layout;
use crate::network::Example;
use crate::random::Random;
use crate::rows::Subset;

/// The share of rows that are given another row's gaps, and the range of rates at which cells of
/// the others are hidden.
const BORROWING: f64 = 0.4;
const HIDING: std::ops::Range<f32> = 0.05..0.35;

impl Example {
    /// Makes this `row`, with nothing hidden and without the values that are taken for mistakes.
    pub(crate) fn load(&mut self, layout: &Layout, row: &[f32]) {
        self.cells.clear();
        self.cells.extend(layout.fields.iter().map(|field| field.trusted(row)));
        self.hidden.clear();
        self.hidden.resize(layout.fields.len(), false);
    }

    /// Hides the cells that `donor` lacks, so that the model meets gaps as they really fall.
    pub(crate) fn borrow_gaps(&mut self, layout: &Layout, donor: &[f32]) {
        self.hidden
            .iter_mut()
            .zip(&layout.fields)
            .for_each(|(hidden, field)| *hidden |= donor[field.column].is_nan());
    }

    /// Hides each cell with probability `rate`.
    pub(crate) fn hide_at_random(&mut self, rate: f32, random: &mut Random) {
        let threshold = (rate * 256.0) as u8;
        for hidden in self.hidden.chunks_mut(8) {
            hidden
                .iter_mut()
                .zip(random.random::<u64>().to_le_bytes())
                .for_each(|(hidden, byte)| *hidden |= byte < threshold);
        }
    }

    /// Hides cells as training does.
    pub(crate) fn hide(&mut self, layout: &Layout, donors: Subset, random: &mut Random) {
        if random.random_bool(BORROWING) {
            self.borrow_gaps(layout, donors.pick(random));
            if (0..self.cells.len())
                .any(|at| self.hidden[at] && !self.cells[at].is_nan() && !layout.fields[at].is_gold())
            {
                return;
            }
        }
        self.hide_at_random(random.random_range(HIDING), random);
    }
}
