//! A row that is being filled, and what the model has said of it so far.

use std::collections::BTreeMap;

use rand::RngExt;

use super::completion::{Completion, Guess};
use super::personalised::Personalised;
use crate::data::{ColumnIndex, PerColumn};
use crate::math::random::Seed;
use crate::rules::{CellStatus, CellValue, ConstrainedRow};

pub(crate) struct OpenRow<'b> {
    pub(crate) sheet: ConstrainedRow<'b>,
    /// The model's imputation of each cell that has a chosen value.
    pub(crate) guesses: BTreeMap<ColumnIndex, Guess>,
    /// The row's subgroup counted from 1, or 0 in a draw.
    pub(super) subgroup: usize,
    /// The rules that the row's recorded cells break.
    pub(super) broken: Vec<usize>,
    /// The missing cells that repeat a remark from the patient's other rows.
    pub(crate) repeats: Vec<usize>,
    /// The seed of this row's draws.
    pub(super) seed: Seed,
}

impl<'b> OpenRow<'b> {
    pub(crate) fn new(sheet: ConstrainedRow<'b>, seed: Seed) -> Self {
        Self { sheet, guesses: BTreeMap::new(), subgroup: 0, broken: Vec::new(), repeats: Vec::new(), seed }
    }

    /// Takes these imputations of the missing values in place of any earlier ones, and shifts those that are MNAR.
    pub(super) fn choose(&mut self, model: Personalised, guesses: Vec<(usize, Guess)>) {
        for (column, guess) in guesses.into_iter().map(|(column, guess)| (ColumnIndex(column), guess)) {
            if self.sheet.status[column] == CellStatus::Missing {
                let guess = self.shifted(model, column, guess).unwrap_or(guess);
                self.sheet.choose(column, guess.cell());
                self.guesses.insert(column, guess);
            }
        }
    }

    /// `None` unless the column is MNAR.
    fn shifted(&self, model: Personalised, column: ColumnIndex, guess: Guess) -> Option<Guess> {
        let Guess::Number { value, sd, interval: (low, high) } = guess else { return None };
        let (shift, domain) = (model.shift(column)?, self.sheet.domain(column)?);
        // The result is rounded at random, or a shift of under half a step would do nothing.
        let dither: f64 = self.seed.of_cells(&self.sheet.cells().raw).at(column.0 as u64).stream().random();
        let [value, low, high] = [value, low, high].map(|unshifted| {
            domain.admit(shift.apply(&model.parameters.schema, unshifted) + (dither - 0.5) * domain.step())
        });
        Some(Guess::Number { value, sd, interval: (low, high) })
    }

    /// The row as the patient's other rows are to see it. The MNAR shifts are taken back, or theirs would add to these.
    pub(crate) fn unshifted_cells(&self, model: Personalised) -> PerColumn<f32> {
        let mut cells = self.sheet.cells();
        for shift in self.guesses.keys().filter_map(|&column| model.shift(column)) {
            let cell = &mut cells[shift.column];
            if !cell.is_nan() {
                *cell = shift.reversed().apply(&model.parameters.schema, (*cell).into()) as f32;
            }
        }
        cells
    }

    /// The row with its missing values missing again. A formula's result there would only echo a censored cell's value so far.
    pub(super) fn cells_without_imputations(&self) -> PerColumn<f32> {
        let mut cells = self.sheet.cells();
        for (cell, status) in cells.iter_mut().zip(&self.sheet.status) {
            // A cell that does not apply is a NaN of its own, and stays so.
            if *status == CellStatus::Missing && !cell.is_nan() {
                *cell = f32::NAN;
            }
        }
        cells
    }

    pub(super) fn forget_choices(&mut self) {
        self.guesses.retain(|&column, _| self.sheet.status[column] != CellStatus::Missing);
        self.sheet.forget_choices();
    }

    /// The cell as it stands now, unless it is recorded or does not apply. If a rule has moved it, its interval moves along.
    pub(crate) fn guess(&self, column: ColumnIndex) -> Option<Guess> {
        let (CellValue::Is(now), false) =
            (self.sheet.value(column), matches!(self.sheet.status[column], CellStatus::Recorded(_)))
        else {
            return None;
        };
        Some(match self.guesses.get(&column) {
            Some(&guess) if guess.cell() == now => guess,
            Some(&Guess::Number { value, sd, interval: (low, high) }) if sd > 0.0 => {
                let moved = |end: f64| {
                    self.sheet.domain(column).map_or(now, |domain| domain.admit(end + now - value))
                };
                Guess::Number { value: now, sd, interval: (moved(low).min(now), moved(high).max(now)) }
            }
            Some(&Guess::Label { probability, .. }) if probability < 1.0 => {
                Guess::Label { label: now as usize, probability: 1.0 - probability }
            }
            _ if self.sheet.domain(column).is_some() => Guess::certain_number(now),
            _ => Guess::certain_category(now as usize),
        })
    }

    /// A censored cell has a value only in a draw.
    pub(crate) fn completion(&self, is_drawn: bool) -> Completion {
        let columns = self
            .sheet
            .status
            .keys()
            .filter(|&column| is_drawn || self.sheet.status[column] != CellStatus::Censored);
        let guesses = columns.filter_map(|column| Some((column.0, self.guess(column)?))).collect();
        Completion {
            guesses,
            subgroup: self.subgroup,
            broken: self.broken.clone(),
            repeats: self.repeats.clone(),
        }
    }
}
