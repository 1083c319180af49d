//! Learning from a table how one patient's rows resemble each other: what is fixed, what tells the time, and how
//! long the model's errors last.

use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::Prepared;
use super::other_rows::Attempt;
use crate::adaptation::{Clock, Kernel, Lags, Pairs, RELIANCES, Recurrence, Visits};
use crate::data::{ColumnIndex, Field, Hiding, PerField, Rows};
use crate::math::random::Seed;

/// These bound time and memory.
const MOST_ROWS: usize = 4000;
const MOST_OUTPUTS: usize = 500_000;
const MOST_ROWS_OF_ONE: usize = 64;
const MOST_CLOCKS: usize = 8;
/// A row's cells are hidden in so many turns.
const PASSES: usize = 8;
const ROWS_PER_TASK: usize = 256;
/// A column is fixed if it differs within patients at most this share as often as between them.
const SLIPS: f64 = 0.05;
/// So is one that no patient has twice, where chance would give so many pairs.
const EXPECTED_PAIRS: f64 = 10.0;
/// A clock is read in this share of the pairs of rows, and differs.
const TICKING: f64 = 0.8;
/// Any measurement orders those that go with it, so the likeliest clock is taken if it gains this share of what the best does.
const GOOD_ENOUGH: f64 = 0.4;

/// Some of the patients who have several rows.
struct Sample<'r> {
    rows: &'r Rows,
    numbers: Vec<u32>,
    /// Places in `numbers` that belong to one patient.
    pairs: Vec<[usize; 2]>,
}

impl<'r> Sample<'r> {
    fn new(rows: &'r Rows, most: usize) -> Self {
        let mut patients = Vec::from_iter(
            (0..rows.patient_count() as u32).filter(|&own| rows.patients.rows_of(own).len() > 1),
        );
        patients.shuffle(&mut Seed(0).stream());
        let (mut numbers, mut pairs) = (Vec::new(), Vec::new());
        for patient in patients {
            let first = numbers.len();
            if first >= most {
                break;
            }
            numbers.extend(rows.patients.rows_of(patient).take(MOST_ROWS_OF_ONE));
            pairs.extend(
                (first..numbers.len()).flat_map(|later| (first..later).map(move |earlier| [earlier, later])),
            );
        }
        Self { rows, numbers, pairs }
    }

    fn is_fixed(&self, column: ColumnIndex) -> bool {
        let cell =
            |row: u32| self.rows.limit(row, column).map_or(self.rows.row(row)[column], |own| own.value);
        let recorded = Vec::from_iter(self.numbers.iter().copied().filter(|&row| !cell(row).is_nan()));
        // Within patients and between them, the neighbours and those that differ.
        let mut counts = [[0.0; 2]; 2];
        for pair in recorded.windows(2) {
            let own =
                &mut counts[usize::from(self.rows.patients.of(pair[0]) != self.rows.patients.of(pair[1]))];
            *own = [own[0] + 1.0, own[1] + f64::from(cell(pair[0]) != cell(pair[1]))];
        }
        let [[within, changes], [between, differences]] = counts;
        let expected = self.pairs.len() as f64 * (recorded.len() as f64 / self.numbers.len() as f64).powi(2);
        // Two results below one limit look alike, and need not be.
        let is_censored = recorded.iter().any(|&row| self.rows.limit(row, column).is_some());
        match within {
            0.0 => expected >= EXPECTED_PAIRS,
            _ => {
                changes * f64::max(between, 1.0) <= SLIPS * differences * within
                    && (!is_censored || differences > 0.0)
            }
        }
    }

    fn lags(&self, clock: Clock, prepared: &Prepared) -> Option<(Clock, Lags)> {
        let times = Vec::from_iter(
            self.numbers.iter().map(|&row| clock.time(&prepared.model.schema, self.rows, row)),
        );
        let lags = Vec::from_iter(self.pairs.iter().map(|&[a, b]| (times[a] - times[b]).abs()));
        let ticks = lags.iter().filter(|&&lag| lag > 0.0).count();
        (ticks > 0 && ticks as f64 >= TICKING * lags.len() as f64).then(|| (clock, Lags::new(&lags)))
    }

    /// Those that may tell the time, likeliest first.
    fn clocks(&self, prepared: &Prepared) -> Vec<(Clock, Lags)> {
        let schema = &prepared.model.schema;
        let inputs =
            prepared.layout().fields.iter().filter(|field| !field.is_gold()).map(|field| field.column);
        let is_timely = |&column: &ColumnIndex| !schema.columns[column].position(0.0).is_nan();
        let mut columns = Vec::from_iter(inputs.filter(is_timely));
        // The time is written down more surely than any measurement, and has fewer decimals.
        let gaps = |column: ColumnIndex| {
            self.numbers.iter().filter(|&&row| self.rows.row(row)[column].is_nan()).count()
        };
        columns.sort_by_cached_key(|&column| (gaps(column), schema.columns[column].decimals()));
        let clocks = [Clock::Dates].into_iter().chain(columns.into_iter().map(Clock::Column));
        clocks.filter_map(|clock| self.lags(clock, prepared)).take(MOST_CLOCKS).collect()
    }

    /// For each row and field, with the rest of the row mostly in view.
    fn attempts(&self, prepared: &Prepared) -> Vec<PerField<Option<Attempt>>> {
        let fields = &prepared.layout().fields;
        let passes = PASSES.min(fields.len());
        let case = |row: u32, pass: usize| {
            let is_due = |field: &Field| field.index.0 % passes == pass;
            let hidden = fields.iter().map(|field| is_due(field) || field.is_gold()).collect();
            let targets = fields.iter().filter(|field| is_due(field)).map(|field| field.index).collect();
            prepared.hiding(self.rows.row(row), Hiding { hidden, targets })
        };
        let part = |rows: &[u32]| {
            let mut all =
                Vec::from_iter(rows.iter().map(|_| PerField::from_iter(fields.iter().map(|_| None))));
            let cases = rows.iter().flat_map(|&row| (0..passes).map(move |pass| case(row, pass)));
            let mut done = 0;
            prepared.predict(cases, |ensemble| {
                for &target in ensemble.targets {
                    all[done / passes][target] = ensemble.attempt(&fields[target]);
                }
                done += 1;
            });
            all
        };
        self.numbers.par_chunks(ROWS_PER_TASK).flat_map_iter(part).collect()
    }

    /// A field's, without a clock and then by each of the `clocks`; with what each gains.
    fn recurrences(
        &self,
        field: &Field,
        attempts: &[PerField<Option<Attempt>>],
        clocks: &[(Clock, Lags)],
    ) -> Vec<(Recurrence, f64)> {
        let recorded = Vec::from_iter(attempts.iter().filter_map(|own| own[field.index].as_ref()));
        let mean = |of: &dyn Fn(&Attempt) -> f64| {
            recorded.iter().map(|own| of(own)).sum::<f64>() / recorded.len().max(1) as f64
        };
        let means =
            Vec::from_iter((0..field.output.len()).map(|output| mean(&|own| own.outputs[output][0].into())));
        let pairs = RELIANCES.map(|reliance| {
            let pair = |pair: &[usize; 2]| {
                let [Some(a), Some(b)] = pair.map(|row| attempts[row][field.index].as_ref()) else {
                    return Pairs::default();
                };
                let errors = means
                    .iter()
                    .enumerate()
                    .map(|(output, &mean)| [a, b].map(|own| own.error(output, reliance, mean)));
                let (differences, squares) = errors
                    .fold((0.0, 0.0), |sums, [a, b]| (sums.0 + (a - b).powi(2), sums.1 + a * a + b * b));
                Pairs { count: 1.0, differences, squares }
            };
            Vec::from_iter(self.pairs.iter().map(pair))
        });
        let fit = |clock: Option<&(Clock, Lags)>| {
            // A column would tell its own time perfectly.
            let lags = clock.filter(|own| own.0 != Clock::Column(field.column)).map(|own| &own.1);
            let fits = pairs.each_ref().map(|pairs| Kernel::fit(pairs, lags));
            let own = Recurrence {
                means: means.clone(),
                kernels: fits.map(|own| own.0),
                predicted: mean(&|own| own.variance),
            };
            (own, fits.iter().map(|own| own.1).sum())
        };
        [None].into_iter().chain(clocks.iter().map(Some)).map(fit).collect()
    }
}

impl Prepared<'_> {
    /// `None` unless some patient has several rows. A private study's model may also have no field to learn of.
    pub(crate) fn learn_visits(&self, rows: &Rows) -> Option<Visits> {
        let layout = self.layout();
        if !rows.patients.are_known() || layout.fields.is_empty() {
            return None;
        }
        let sample = Sample::new(rows, MOST_ROWS.min(MOST_OUTPUTS / layout.outputs));
        if sample.pairs.is_empty() {
            return None;
        }
        let clocks = sample.clocks(self);
        let fixed = Vec::from_iter(
            layout.fields.iter().map(|field| field.column).filter(|&own| sample.is_fixed(own)),
        );
        let attempts = sample.attempts(self);
        let all: Vec<_> =
            layout.fields.raw.par_iter().map(|field| sample.recurrences(field, &attempts, &clocks)).collect();
        let changing = || all.iter().zip(&layout.fields).filter(|(_, field)| !fixed.contains(&field.column));
        // The first place is that of no clock.
        let gain = |place: usize| changing().map(|(fits, _)| fits[place].1).sum::<f64>();
        let gains = Vec::from_iter((0..=clocks.len()).map(gain));
        let best =
            gains.iter().position(|gain| gains.iter().all(|other| *gain >= GOOD_ENOUGH * other)).unwrap_or(0);
        Some(Visits {
            clock: best.checked_sub(1).map(|place| clocks[place].0),
            fields: all.into_iter().map(|mut own| own.swap_remove(best).0).collect(),
            fixed,
        })
    }
}

#[cfg(test)]
mod tests {
    use crate::{Column, Fit, Privacy, Rows, Schema, Settings};

    #[test]
    fn a_private_study_that_saw_no_column_still_completes_a_table_of_patients() {
        let schema = Schema::new(vec![Column::continuous("x")], Vec::new()).unwrap();
        let settings = Settings { privacy: Some(Privacy::new(3.0)), ..Settings::default() };
        let mut fit = Fit::new(schema, settings, 1).unwrap();
        // Nothing shows through the noise, whose share is the last number.
        let mut survey = vec![0.0; fit.answer_len() - 1];
        survey.push(1.0);
        fit.absorb(&survey).unwrap();

        let rows = Rows::new(1, vec![1.0, f32::NAN, 2.0, 3.0]).of_patients(vec![0, 0, 1, 1], Vec::new());
        let completed = fit.model().unwrap().complete(&rows).unwrap();
        assert!(completed.len() == 4 && completed.iter().all(|own| own.guesses.is_empty()));
    }
}
