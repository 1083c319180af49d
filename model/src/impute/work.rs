//! A row that is being filled, and what the model said of it.

use std::collections::BTreeMap;

use rand::RngExt;

use super::{Completion, Guess, Model};
use crate::data::{ColumnIndex, Given, PerColumn, Value, Worksheet};
use crate::math::random::Seed;

pub(super) struct Work<'b> {
    pub(super) sheet: Worksheet<'b>,
    /// The model's guess at each cell that has a chosen value.
    pub(super) guesses: BTreeMap<ColumnIndex, Guess>,
    pub(super) subgroup: usize,
    pub(super) broken: Vec<usize>,
    pub(super) repeats: Vec<usize>,
    /// For a draw.
    pub(super) seed: Seed,
}

impl<'b> Work<'b> {
    pub(super) fn new(sheet: Worksheet<'b>, seed: Seed) -> Self {
        Self { sheet, guesses: BTreeMap::new(), subgroup: 0, broken: Vec::new(), repeats: Vec::new(), seed }
    }

    /// Takes the `model`'s `guesses` for the gaps, in place of any earlier ones, and shifts those that are not missing at random.
    pub(super) fn choose(&mut self, model: &Model, guesses: Vec<(usize, Guess)>) {
        for (column, guess) in guesses.into_iter().map(|(column, guess)| (ColumnIndex(column), guess)) {
            if self.sheet.given[column] == Given::Gap {
                let guess = match (model.departure(column), guess, self.sheet.domain(column)) {
                    (Some(own), Guess::Number { value, sd, interval: (low, high) }, Some(domain)) => {
                        // Rounded by lot, or a shift of under half a step would do nothing.
                        let lot: f64 =
                            self.seed.of_cells(&self.sheet.cells().raw).at(column.0 as u64).stream().random();
                        let moved =
                            |end| domain.admit(own.moved(&model.schema, end) + (lot - 0.5) * domain.step());
                        let [value, low, high] = [value, low, high].map(moved);
                        Guess::Number { value, sd, interval: (low, high) }
                    }
                    _ => guess,
                };
                self.sheet.choose(column, guess.cell());
                self.guesses.insert(column, guess);
            }
        }
    }

    /// The row as the patient's other rows are to see it: without the shifts, or theirs would add to these.
    pub(super) fn unshifted_cells(&self, model: &Model) -> PerColumn<f32> {
        let mut cells = self.sheet.cells();
        for own in self.guesses.keys().filter_map(|&column| model.departure(column)) {
            if !cells[own.column].is_nan() {
                cells[own.column] = own.reversed().moved(&model.schema, cells[own.column].into()) as f32;
            }
        }
        cells
    }

    /// The row without what its gaps were given, where a formula's result would only echo a censored cell's value so far.
    pub(super) fn cells_with_gaps(&self) -> PerColumn<f32> {
        let mut cells = self.sheet.cells();
        for (cell, given) in cells.iter_mut().zip(&self.sheet.given) {
            // A cell that does not apply is a NaN of its own, and stays so.
            if *given == Given::Gap && !cell.is_nan() {
                *cell = f32::NAN;
            }
        }
        cells
    }

    pub(super) fn forget_choices(&mut self) {
        self.guesses.retain(|&column, _| self.sheet.given[column] != Given::Gap);
        self.sheet.forget_choices();
    }

    /// The cell as it stands now, unless it is recorded or does not apply.
    pub(super) fn guess(&self, column: ColumnIndex) -> Option<Guess> {
        let (Value::Is(now), false) =
            (self.sheet.value(column), matches!(self.sheet.given[column], Given::Recorded(_)))
        else {
            return None;
        };
        Some(match self.guesses.get(&column) {
            Some(&guess) if guess.cell() == now => guess,
            Some(&Guess::Number { value, sd, interval: (low, high) }) if sd > 0.0 => {
                let moved =
                    |end: f64| self.sheet.domain(column).map_or(now, |own| own.admit(end + now - value));
                Guess::Number { value: now, sd, interval: (moved(low).min(now), moved(high).max(now)) }
            }
            Some(&Guess::Label { probability, .. }) if probability < 1.0 => {
                Guess::Label { label: now as usize, probability: 1.0 - probability }
            }
            _ if self.sheet.domain(column).is_some() => {
                Guess::Number { value: now, sd: 0.0, interval: (now, now) }
            }
            _ => Guess::Label { label: now as usize, probability: 1.0 },
        })
    }

    /// A censored cell has a value only in a draw.
    pub(super) fn completion(&self, is_drawn: bool) -> Completion {
        let columns =
            self.sheet.given.keys().filter(|&own| is_drawn || self.sheet.given[own] != Given::Censored);
        let guesses = columns.filter_map(|column| Some((column.0, self.guess(column)?))).collect();
        Completion {
            guesses,
            subgroup: self.subgroup,
            broken: self.broken.clone(),
            repeats: self.repeats.clone(),
        }
    }
}
