//! Filling a table patient by patient. A patient's rows take turns, so that each can be shown what was settled in the others.

use std::ops::Range;

use rayon::prelude::*;

use super::filler::Filler;
use super::other_rows::OtherRow;
use super::work::Work;
use super::{Completion, Model, Place};
use crate::adaptation::Visits;
use crate::data::{Column, ColumnIndex, Given, PerColumn, Row, Rows, Rulebook, Value, Worksheet};
use crate::error::Error;
use crate::math::random::Seed;

/// A task has whole patients, and about so many rows unless they are wide.
const ROWS_PER_TASK: usize = 512;
const CELLS_PER_TASK: usize = 1 << 17;
/// Bounds the memory of results that wait to be handed on.
const TASKS_AT_ONCE: usize = 16;
/// Of a patient with more rows, several are filled at once.
const MOST_TURNS: usize = 32;
/// So many rows before a row, and after it, can inform it.
const REACH: usize = 64;

/// One patient's rows, in the order of time.
struct Chart<'b> {
    numbers: Vec<u32>,
    times: Vec<f64>,
    turns: Vec<usize>,
    works: Vec<Work<'b>>,
}

struct Charting<'m> {
    filler: Filler<'m>,
    rows: &'m Rows,
    visits: Option<&'m Visits>,
    /// What is fixed, and no formula gives.
    fixed: Vec<ColumnIndex>,
    /// The seed of a draw, and the number of the first row.
    draw: Option<(Seed, usize)>,
}

impl Chart<'_> {
    /// Gives a fixed `column`'s gaps what the patient's other rows record: the commonest value, or else a limit or a rare label.
    fn carry_recorded(&mut self, column: ColumnIndex) {
        let is_gap = |work: &Work| work.sheet.given[column] == Given::Gap;
        let value = |work: &Work| {
            if let Given::Recorded(Value::Is(own)) = work.sheet.given[column] { Some(own) } else { None }
        };
        let Some(source) =
            self.works.iter().position(|work| !is_gap(work)).filter(|_| self.works.iter().any(is_gap))
        else {
            return;
        };
        let mut values = Vec::from_iter(self.works.iter().filter_map(value));
        values.sort_unstable_by(f64::total_cmp);
        let commonest = values.chunk_by(f64::eq).max_by_key(|run| run.len()).map(|run| run[0]);
        let remarked = self.works[source].sheet.remarked(column);
        for work in self.works.iter_mut().filter(|work| is_gap(work)) {
            match commonest {
                Some(value) => work.sheet.settle(column, value),
                None => work.repeats.extend(work.sheet.repeat(column, remarked).then_some(column.0)),
            }
        }
    }

    /// Gives a fixed `column` the value that it got in a row that `is_done`, in all the others. A draw beyond a limit counts too.
    fn carry_filled(&mut self, column: ColumnIndex, is_done: impl Fn(usize) -> bool, is_drawn: bool) {
        let is_open = |work: &Work| {
            work.sheet.given[column] == Given::Gap
                || (is_drawn && work.sheet.given[column] == Given::Censored)
        };
        let mut done = self.works.iter().enumerate().filter(|own| is_done(own.0));
        let Some(guess) = done.find_map(|own| own.1.guess(column)) else { return };
        for (_, work) in self.works.iter_mut().enumerate().filter(|own| !is_done(own.0) && is_open(own.1)) {
            let is_beyond =
                || work.sheet.domain(column).is_some_and(|own| own.admit(guess.cell()) == guess.cell());
            if work.sheet.given[column] == Given::Gap || is_beyond() {
                work.sheet.settle(column, guess.cell());
                work.guesses.insert(column, guess);
            }
        }
    }

    fn has_several_rows(&self) -> bool {
        self.works.len() > 1
    }

    /// The row with the fewest gaps goes first and alone, and settles what is `fixed` for all, within their bounds.
    fn assign_turns(&mut self, fixed: &[ColumnIndex]) {
        let gaps = |work: &Work| work.sheet.given.iter().filter(|own| **own == Given::Gap).count();
        let mut order = Vec::from_iter(0..self.works.len());
        order.sort_by_cached_key(|&place| gaps(&self.works[place]));
        for (&place, turn) in order[1..].iter().zip((1..MOST_TURNS).cycle()) {
            self.turns[place] = turn;
        }
        let (before, rest) = self.works.split_at_mut(order[0]);
        let (first, after) = rest.split_at_mut(1);
        for other in before.iter().chain(&*after) {
            fixed.iter().for_each(|&column| first[0].sheet.heed_bounds(column, &other.sheet));
        }
    }

    /// The places of the rows that are filled in this `turn`.
    fn due(&self, turn: usize) -> impl Iterator<Item = usize> {
        (0..self.turns.len()).filter(move |&place| self.turns[place] == turn)
    }

    /// The others, nearest first.
    fn others<'k>(&self, place: usize, known: &'k [PerColumn<f32>]) -> Vec<OtherRow<'k>> {
        let near = place.saturating_sub(REACH)..known.len().min(place + REACH + 1);
        let other = |other: usize| -> OtherRow { (&known[other], self.times[other] - self.times[place]) };
        let mut others = Vec::from_iter(near.filter(|&other| other != place).map(other));
        others.sort_by(|a, b| a.1.abs().total_cmp(&b.1.abs()));
        others
    }
}

impl<'m> Charting<'m> {
    fn chart(&self, patient: u32) -> Chart<'m> {
        let (rows, schema) = (self.rows, &self.filler.prepared.model.schema);
        let time = |row: u32| {
            self.visits.and_then(|own| own.clock).map_or(f64::NAN, |clock| clock.time(schema, rows, row))
        };
        let mut timed = Vec::from_iter(rows.patients.rows_of(patient).map(|row| (row, time(row))));
        timed.sort_by(|a, b| a.1.total_cmp(&b.1));
        let (numbers, times): (Vec<u32>, Vec<f64>) = timed.into_iter().unzip();
        let work = |&row: &u32| {
            let seed = |(seed, first): (Seed, usize)| {
                seed.at((first + row as usize) as u64).of_cells(Row::as_ref(rows.row(row)))
            };
            Work::new(Worksheet::new(self.filler.book, rows, row), self.draw.map_or(Seed(0), seed))
        };
        let mut chart = Chart {
            works: numbers.iter().map(work).collect(),
            turns: vec![0; numbers.len()],
            numbers,
            times,
        };
        self.fixed.iter().for_each(|&column| chart.carry_recorded(column));
        for place in 0..chart.works.len() {
            let deduced = chart.works[place].sheet.deduce();
            deduced
                .into_iter()
                .filter(|column| self.fixed.contains(column))
                .for_each(|column| chart.carry_filled(column, |own| own == place, false));
        }
        if chart.has_several_rows() {
            chart.assign_turns(&self.fixed);
        }
        chart
    }

    /// Each row as the patient's others see it at first. A fixed cell that is censored would only echo itself.
    fn known(&self, chart: &Chart) -> Vec<PerColumn<f32>> {
        let cells = |Work { sheet, .. }: &Work| {
            let mut cells = sheet.cells();
            for &column in self.fixed.iter().filter(|&&own| sheet.given[own] == Given::Censored) {
                cells[column] = f32::NAN;
            }
            cells
        };
        if chart.has_several_rows() { chart.works.iter().map(cells).collect() } else { Vec::new() }
    }

    /// Fills the rows whose `turn` it is, each beside what is `known` of its patient's others.
    fn take_turn(&self, charts: &mut [Chart<'m>], known: &[Vec<PerColumn<f32>>], turn: usize) {
        let mut others = Vec::new();
        for (chart, known) in charts.iter().zip(known) {
            others.extend(chart.due(turn).map(|place| chart.others(place, known)));
        }
        let works = charts.iter_mut().flat_map(|chart| chart.works.iter_mut().zip(&chart.turns));
        let tasks = works.filter(|(_, own)| **own == turn).zip(&others).map(|((work, _), others)| {
            if !others.is_empty() {
                work.sheet.deduce();
            }
            (work, &others[..])
        });
        self.filler.fill(tasks.collect());
    }

    /// Passes what a `turn` has settled on to the patient's rows that are still to come.
    fn pass_on(&self, chart: &mut Chart, known: &mut [PerColumn<f32>], turn: usize) {
        let turns = chart.turns.clone();
        for &column in &self.fixed {
            chart.carry_filled(column, |place| turns[place] <= turn, self.filler.is_drawing);
        }
        // A drawn value is as good as a recorded one, which ties a patient's draws together. A guess is not.
        if self.filler.is_drawing {
            for place in chart.due(turn) {
                known[place] = chart.works[place].unshifted_cells(self.filler.prepared.model);
            }
        }
    }

    fn fill(&self, patients: Range<u32>) -> Vec<(u32, Completion)> {
        let mut charts = Vec::from_iter(patients.map(|patient| self.chart(patient)));
        // Other rows are shown a censored cell at a likely value, and not at its limit.
        let several =
            charts.iter_mut().filter(|chart| chart.has_several_rows()).flat_map(|chart| &mut chart.works);
        self.filler.fill_censored(&mut Vec::from_iter(several.map(|work| (work, &[][..]))));
        let mut known = Vec::from_iter(charts.iter().map(|chart| self.known(chart)));
        let turns = charts.iter().map(|chart| chart.works.len().min(MOST_TURNS)).max().unwrap_or(0);
        for turn in 0..turns {
            self.take_turn(&mut charts, &known, turn);
            for (chart, known) in charts.iter_mut().zip(&mut known) {
                if chart.has_several_rows() {
                    self.pass_on(chart, known, turn);
                }
            }
        }
        let rows = charts.iter().flat_map(|chart| chart.numbers.iter().zip(&chart.works));
        rows.map(|(&row, work)| (row, work.completion(self.filler.is_drawing))).collect()
    }

    /// The patients of each task.
    fn tasks(&self) -> Vec<Range<u32>> {
        let enough = ROWS_PER_TASK.min(CELLS_PER_TASK / self.rows.width());
        let patients = self.rows.patient_count() as u32;
        let (mut tasks, mut first, mut rows) = (Vec::new(), 0, 0);
        for patient in 0..patients {
            rows += self.rows.patients.rows_of(patient).len();
            if rows >= enough || patient + 1 == patients {
                tasks.push(first..patient + 1);
                (first, rows) = (patient + 1, 0);
            }
        }
        tasks
    }
}

impl Model {
    /// Hands `each` every row's number and its completion, in no particular order: best guesses, or the draw at `place`.
    pub(super) fn fill(
        &self,
        rows: &Rows,
        place: Option<Place>,
        mut each: impl FnMut(u32, Completion),
    ) -> Result<(), Error> {
        let mut prepared = self.prepare_for(rows)?;
        let learnt = self.adaptation.as_ref().and_then(|own| own.visits.clone());
        let visits = learnt
            .filter(|_| rows.patients.are_known())
            .or_else(|| prepared.learn_visits(rows).map(Into::into));
        let draw = place.map(|place| (Seed(place.table_rows as u64).at(place.draw as u64), place.first_row));
        let refit = place.map(|place| self.for_draw(place.draw));
        if let (Some(refit), Some((seed, _))) = (&refit, draw) {
            prepared = refit.prepare()?.for_drawing(seed);
        }
        prepared.visits = visits;
        let book = Rulebook::new(&self.schema, self.found_rules(), Column::is_recorded)?;
        let visits = prepared.visits.as_deref();
        let fixed = visits
            .iter()
            .flat_map(|own| &own.fixed)
            .copied()
            .filter(|&column| !book.is_derived(column))
            .collect();
        let charting =
            Charting { filler: Filler::new(&prepared, &book, draw.is_some()), rows, visits, fixed, draw };
        for tasks in charting.tasks().chunks(TASKS_AT_ONCE) {
            let done: Vec<_> = tasks.par_iter().map(|patients| charting.fill(patients.clone())).collect();
            done.into_iter().flatten().for_each(|(row, completion)| each(row, completion));
        }
        Ok(())
    }

    /// What [`Self::complete`] gives; or at a `place`, the same with the values of [`Self::draw`].
    pub fn completions(&self, rows: &Rows, place: Option<Place>) -> Result<Vec<Completion>, Error> {
        let blank = Completion { guesses: Vec::new(), subgroup: 0, broken: Vec::new(), repeats: Vec::new() };
        let mut all = vec![blank; rows.len()];
        self.fill(rows, place, |row, completion| all[row as usize] = completion).map(|()| all)
    }
}
