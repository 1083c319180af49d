//! Setting an analysis up at a site: the model's draws of its columns, and the rows that it may use.

use super::sample::{Cells, Draw, Sample};
use super::screening::Screen;
use super::sensitivity::MULTIPLES;
use super::{Blueprint, Formula, Home};
use crate::data::{ColumnIndex, Schema};
use crate::math::glm::Family;
use crate::sums::{Ledger, RowSet, Screened};

/// The model's draws for one analysis, as they come in.
pub(crate) struct Gathering {
    pub(super) sample: Sample,
    pub(super) starts: Vec<Draw>,
    /// For each of the [`MULTIPLES`] of the assumed shifts, the model's draws; unless no bound column needs them.
    pub(super) shifted: Vec<Vec<Draw>>,
}

/// One whose rows have been admitted.
pub(crate) struct Admitted(pub(super) Gathering, pub(super) Screened);

impl Gathering {
    pub(super) fn of(sample: Sample) -> Self {
        Self { sample, starts: Vec::new(), shifted: Vec::new() }
    }

    /// A survival time or event is not drawn unless it is gold or a rule gives it: no chain could, and the model's draw would weaken the hazard ratios.
    pub(crate) fn new(blueprint: &Blueprint, home: &Home) -> Self {
        let formula = &blueprint.formula;
        let is_drawn = |place: usize| {
            let is_known =
                |own: ColumnIndex| blueprint.schema.surrogate_of(own).is_some() || (home.is_bound)(own);
            formula.family != Family::Cox || place >= formula.responses || is_known(formula.columns[place])
        };
        Self::of(Sample::new(home.rows, blueprint.scheme().columns, is_drawn))
    }

    /// Takes the next draw. `filled` gives the columns and values that a row was filled with.
    pub(crate) fn add(&mut self, filled: &impl Fn(usize) -> Vec<(ColumnIndex, f32)>) {
        self.starts.push(self.sample.draw(filled));
    }

    /// Takes the next draw at the `nth` multiple of the assumed shifts.
    pub(crate) fn add_shifted(&mut self, nth: usize, filled: &impl Fn(usize) -> Vec<(ColumnIndex, f32)>) {
        self.shifted.resize(MULTIPLES.len(), Vec::new());
        self.shifted[nth].push(self.sample.draw(filled));
    }

    /// With the recorded labels, and the first draw of the numbers.
    pub(super) fn cells_to_screen(&self, schema: &Schema) -> Cells {
        let drawn = self.sample.gaps.iter().zip(self.starts.first().into_iter().flatten());
        let is_number = |place: usize| schema.columns[self.sample.columns[place]].is_continuous();
        self.sample.completed(drawn.map(|(gap, &value)| if is_number(gap.place) { value } else { f32::NAN }))
    }

    /// The rows that have all that the formula needs in some draw, and those of them that may meet its `where`.
    pub(super) fn candidates(&self, formula: &Formula) -> [RowSet; 2] {
        let mut whole = self.sample.recorded.set_of([]);
        for draw in &self.starts {
            whole |=
                self.sample.completed(draw.iter().copied()).rows_where(|row| formula.observe(row).is_some());
        }
        let open = self.sample.completed(self.sample.gaps.iter().map(|_| f32::NAN));
        let selected = &open.rows_where(|row| formula.selects(row) != Some(false)) & &whole;
        [whole, selected]
    }

    pub(crate) fn admit(self, blueprint: &Blueprint, home: &Home, ledger: &mut Ledger) -> Admitted {
        let (formula, cells) = (&blueprint.formula, self.cells_to_screen(blueprint.schema));
        let [_, rows] = self.candidates(formula);
        let screen = Screen::of(blueprint.schema, formula, &self.sample);
        let rows = screen.admit(ledger, &cells, rows, &(home.measured)(&formula.columns));
        Admitted(self, rows)
    }
}
