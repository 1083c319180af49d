//! Imputing the true value behind repeated readings, once the rest of a table is filled.
//!
//! With the readings hidden, the model predicts the first of them from the row's other columns. Less the error's variance, that is a
//! normal prior for the true value, which the readings then update.

use rand::RngExt;
use rand_distr::StandardNormal;

use crate::data::{ColumnIndex, ReadingError, Readings, Replicates, Rows};
use crate::impute::{Completion, Filled, Guess, Place};
use crate::math::Z90;
use crate::math::random::Seed;

/// The true value keeps at least this share of the variance that the model gives a reading.
const LEAST_TRUE_SHARE: f64 = 0.1;

/// A table's completions without the true values, and the predictions of its readings.
pub(super) struct TrueValues<'a> {
    pub(super) rows: &'a Rows,
    pub(super) filled: Filled,
    /// The completions of the rows [without their readings](without_readings).
    pub(super) predicted: Filled,
    pub(super) place: Option<Place>,
}

/// The `rows` with all readings hidden. In a draw, they hold the values that were `drawn` for their other missing cells.
pub(super) fn without_readings(rows: &Rows, all: &[Replicates], drawn: Option<&Filled>) -> Rows {
    let is_reading = |column: usize| all.iter().any(|set| set.readings.contains(&ColumnIndex(column)));
    let mut hidden =
        rows.select(&Vec::from_iter(0..rows.len() as u32), is_reading).without_limits_in(is_reading);
    for (row, completion) in (0..rows.len()).filter_map(|row| Some((row, drawn?.get(row)?))) {
        for (column, guess) in completion.guesses.into_iter().filter(|&(column, _)| !is_reading(column)) {
            hidden.row_mut(row as u32)[ColumnIndex(column)] = guess.cell() as f32;
        }
    }
    hidden
}

fn guess_in(completion: &Completion, column: ColumnIndex) -> Option<Guess> {
    completion.guesses.iter().find(|&&(filled, _)| filled == column.0).map(|&(_, guess)| guess)
}

impl TrueValues<'_> {
    /// The readings that some `rows` share. A drawn reading is as good as a recorded one, and a point imputation is not.
    fn readings(&self, (set, error): (&Replicates, &ReadingError), rows: &[usize]) -> Readings {
        let cell = |&column: &ColumnIndex| {
            let drawn = rows.iter().filter(|_| self.place.is_some());
            let drawn =
                drawn.filter_map(|&row| Some(guess_in(&self.filled.get(row)?, column)?.cell() as f32));
            let recorded = rows.iter().map(|&row| self.rows.row(row as u32)[column]);
            drawn.chain(recorded).find(|cell| !cell.is_nan()).unwrap_or(f32::NAN)
        };
        error.readings(set.readings.iter().map(cell))
    }

    /// The true value behind one `set` of readings in some `rows` that share it; `None` if the first reading applies in none.
    pub(super) fn guess(&self, set: &Replicates, rows: &[usize]) -> Option<Guess> {
        let (error, first) = (set.error.as_ref()?, *set.readings.first()?);
        let (row, predicted) =
            rows.iter().find_map(|&row| Some((row, guess_in(&self.predicted.get(row)?, first)?)))?;
        let (scale, Guess::Number { value, interval: (low, high), .. }) = (&error.scale, predicted) else {
            return None;
        };
        let of_error = error.variance(self.place.map(|place| place.draw));
        let of_reading =
            ((scale.standardise(high) - scale.standardise(low)) / (2.0 * Z90)).powi(2).max(of_error);
        let (prior, readings) =
            ((of_reading - of_error).max(LEAST_TRUE_SHARE * of_reading), self.readings((set, error), rows));
        let variance = (prior.recip() + readings.count / of_error).recip();
        let mean = variance * (scale.standardise(value) / prior + readings.count * readings.mean / of_error);
        let at = |deviations: f64| scale.admissible(scale.restore(mean + deviations * variance.sqrt()));
        let Some(Place { draw, first_row, table_rows }) = self.place else {
            let (value, sd) = scale.imputed(mean, variance);
            return Some(Guess::Number { value, sd, interval: (at(-Z90), at(Z90)) });
        };
        let seed = [table_rows, draw, first_row + row, set.column.0]
            .into_iter()
            .fold(Seed(mean.to_bits()), |seed, part| seed.at(part as u64));
        Some(Guess::certain_number(at(seed.stream().sample(StandardNormal))))
    }
}
