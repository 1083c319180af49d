//! Filling a whole table, in parallel tasks of whole patients.

use std::ops::Range;

use rayon::prelude::*;

use super::estimation::estimate_visits;
use super::timeline::Timeline;
use super::true_values::{TrueValues, without_readings};
use super::visits::{TimeSource, Visits};
use crate::data::{Column, ColumnIndex, PerColumn, Row, Rows, Rule};
use crate::error::Error;
use crate::impute::{Completion, Ensemble, Filled, Filler, Guide, OpenRow, OtherRowModel, Place, SiteLayer};
use crate::math::random::Seed;
use crate::roles::{Prepared, StudyModel};
use crate::rules::{ConstrainedRow, RuleSet};

/// A task has whole patients, and about so many rows unless they are wide.
const ROWS_PER_TASK: usize = 512;
const CELLS_PER_TASK: usize = 1 << 17;
/// This bounds the memory of the results that wait to be handed on.
const TASKS_AT_ONCE: usize = 16;

/// A study's model with all that a site adds to it, as it fills tables.
#[derive(Clone, Copy)]
pub(crate) struct TableImputer<'m> {
    pub(crate) model: &'m StudyModel,
    pub(crate) site: Option<&'m dyn SiteLayer>,
    pub(crate) guide: Option<&'m Guide>,
    /// The rules that the site's rows keep, though the plan does not state them.
    pub(crate) found_rules: &'m [Rule],
    /// Without these, they are estimated from each table that has patients with several rows.
    pub(crate) visits: Option<&'m Visits>,
}

impl<'m> From<&'m StudyModel> for TableImputer<'m> {
    fn from(model: &'m StudyModel) -> Self {
        Self { model, site: None, guide: None, found_rules: &[], visits: None }
    }
}

impl TableImputer<'_> {
    fn ensemble<'e>(&'e self, prepared: Prepared<'e>) -> Result<Ensemble<'e>, Error> {
        Ensemble::from(prepared).at_site(self.site).guided_by(self.guide)
    }

    /// Hands `each` every row's number and completion, in no particular order. They hold point imputations, or the draw at `place`.
    pub(crate) fn fill(
        &self,
        rows: &Rows,
        place: Option<Place>,
        mut each: impl FnMut(usize, Completion),
    ) -> Result<(), Error> {
        let schema = &self.model.parameters().schema;
        if schema.replicates.is_empty() {
            return self.fill_missing(rows, place, each);
        }
        let stored = |rows: &Rows, place: Option<Place>| {
            let mut filled = Filled::empty(schema, rows.len(), place.is_none());
            self.fill_missing(rows, place, |row, completion| filled.insert(row, completion)).map(|()| filled)
        };
        let filled = stored(rows, place)?;
        let predicted = stored(&without_readings(rows, &schema.replicates, place.map(|_| &filled)), None)?;
        let values = TrueValues { rows, filled, predicted, place };
        let is_fixed = |column: &ColumnIndex| self.visits.is_some_and(|visits| visits.fixed.contains(column));
        for (row, mut completion) in (0..rows.len()).filter_map(|row| Some((row, values.filled.get(row)?))) {
            for set in schema.replicates.iter().filter(|set| rows.row(row as u32)[set.column].is_nan()) {
                let sharing = match set.readings.first().is_some_and(is_fixed) {
                    true => {
                        rows.patients.rows_of(rows.patients.of(row as u32)).map(|row| row as usize).collect()
                    }
                    false => vec![row],
                };
                completion.guesses.extend(values.guess(set, &sharing).map(|guess| (set.column.0, guess)));
            }
            completion.guesses.sort_by_key(|&(column, _)| column);
            each(row, completion);
        }
        Ok(())
    }

    /// Does all of [`Self::fill`] but for the true values behind repeated readings.
    fn fill_missing(
        &self,
        rows: &Rows,
        place: Option<Place>,
        mut each: impl FnMut(usize, Completion),
    ) -> Result<(), Error> {
        let mut ensemble = self.ensemble(self.model.prepare_for(rows)?)?;
        let known = self.visits.filter(|_| rows.patients.are_known());
        let estimated = if known.is_none() { estimate_visits(&ensemble, rows)? } else { None };
        let visits = known.or(estimated.as_ref());

        let refit = place.and_then(|place| self.model.bootstrap_draw(place.draw));
        if let Some(refit) = &refit {
            ensemble = self.ensemble(refit.prepare()?)?;
        }
        let draw = place.map(|place| (Seed(place.table_rows as u64).at(place.draw as u64), place.first_row));
        if let Some((seed, _)) = draw {
            ensemble = ensemble.for_drawing(seed);
        }
        let ensemble = ensemble.with_other_rows(visits.map(|visits| visits as &dyn OtherRowModel));

        let rules = RuleSet::new(&self.model.parameters().schema, self.found_rules, Column::is_recorded)?;
        let fixed = visits.iter().flat_map(|visits| &visits.fixed).copied();
        let pass = TablePass {
            filler: Filler::new(&ensemble, &rules, draw.is_some()),
            rows,
            clock: visits.and_then(|visits| visits.clock),
            fixed: fixed.filter(|&column| !rules.is_derived(column)).collect(),
            draw,
        };
        for tasks in pass.tasks().chunks(TASKS_AT_ONCE) {
            let done: Vec<_> = tasks.par_iter().map(|patients| pass.fill(patients.clone())).collect();
            done.into_iter().flatten().for_each(|(row, completion)| each(row as usize, completion));
        }
        Ok(())
    }

    /// Stores what [`Self::fill`] gives.
    pub(crate) fn filled(
        &self,
        rows: &Rows,
        place: Option<Place>,
        keeps_spread: bool,
    ) -> Result<Filled, Error> {
        let mut filled = Filled::empty(&self.model.parameters().schema, rows.len(), keeps_spread);
        self.fill(rows, place, |row, completion| filled.insert(row, completion))?;
        Ok(filled)
    }
}

/// One completion of one table.
struct TablePass<'m> {
    filler: Filler<'m>,
    rows: &'m Rows,
    clock: Option<TimeSource>,
    /// The columns that are the same in all of a patient's rows, and that no formula gives.
    fixed: Vec<ColumnIndex>,
    /// In a draw, its seed and the number of the first row.
    draw: Option<(Seed, usize)>,
}

impl<'m> TablePass<'m> {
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

    fn timeline(&self, patient: u32) -> Timeline<'m> {
        let (rows, schema) = (self.rows, &self.filler.ensemble.parameters().schema);
        let time = |row: u32| self.clock.map_or(f64::NAN, |clock| clock.time(schema, rows, row));
        let open = |row: u32| {
            let seed = |(seed, first_row): (Seed, usize)| {
                seed.at((first_row + row as usize) as u64).of_cells(Row::as_ref(rows.row(row)))
            };
            OpenRow::new(ConstrainedRow::new(self.filler.rules, rows, row), self.draw.map_or(Seed(0), seed))
        };
        Timeline::new(rows.patients.rows_of(patient).map(|row| (row, time(row))).collect(), &self.fixed, open)
    }

    fn fill(&self, patients: Range<u32>) -> Vec<(u32, Completion)> {
        let mut timelines = Vec::from_iter(patients.map(|patient| self.timeline(patient)));
        // Other rows are shown a censored cell at a likely value, and not at its limit.
        let with_several = timelines.iter_mut().filter(|timeline| timeline.has_several_rows());
        let rows = with_several.flat_map(|timeline| &mut timeline.rows);
        self.filler.fill_censored(&mut Vec::from_iter(rows.map(|row| (row, &[][..]))));

        let mut visible =
            Vec::from_iter(timelines.iter().map(|timeline| timeline.visible_cells(&self.fixed)));
        for turn in 0..timelines.iter().map(Timeline::turn_count).max().unwrap_or(0) {
            self.take_turn(&mut timelines, &visible, turn);
            for (timeline, visible) in timelines.iter_mut().zip(&mut visible) {
                if timeline.has_several_rows() {
                    self.pass_on(timeline, visible, turn);
                }
            }
        }
        let rows = timelines.iter().flat_map(|timeline| timeline.numbers.iter().zip(&timeline.rows));
        rows.map(|(&number, row)| (number, row.completion(self.filler.is_drawing))).collect()
    }

    /// Fills the rows whose `turn` it is, each beside what is `visible` of its patient's other rows.
    fn take_turn(&self, timelines: &mut [Timeline<'m>], visible: &[Vec<PerColumn<f32>>], turn: usize) {
        let mut other_rows = Vec::new();
        for (timeline, visible) in timelines.iter().zip(visible) {
            other_rows.extend(timeline.due(turn).map(|place| timeline.other_rows(place, visible)));
        }
        let rows = timelines.iter_mut().flat_map(|timeline| timeline.rows.iter_mut().zip(&timeline.turns));
        let due = rows.filter(|&(_, &its_turn)| its_turn == turn);
        let tasks = due.zip(&other_rows).map(|((row, _), other_rows)| {
            if !other_rows.is_empty() {
                row.sheet.deduce();
            }
            (row, &other_rows[..])
        });
        self.filler.fill(tasks.collect());
    }

    /// Passes what a `turn` has settled on to the patient's rows that are still to come.
    fn pass_on(&self, timeline: &mut Timeline, visible: &mut [PerColumn<f32>], turn: usize) {
        let turns = timeline.turns.clone();
        for &column in &self.fixed {
            timeline.carry_filled(column, |place| turns[place] <= turn, self.filler.is_drawing);
        }
        // A drawn value is as good as a recorded one, which ties a patient's draws together. A point imputation is not.
        if self.filler.is_drawing {
            for place in timeline.due(turn) {
                visible[place] = timeline.rows[place].unshifted_cells(self.filler.ensemble.personalised());
            }
        }
    }
}
