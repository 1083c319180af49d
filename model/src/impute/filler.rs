//! Filling rows so that they keep to the rules, with best guesses or with a draw.
//!
//! What the rules leave no doubt about is settled first, and shown to the model. It then fills the gaps that are known
//! to apply, and the least change makes its values meet the rules. If that opens further questions, they come next.

use rand::RngExt;

use super::completion::with_constants;
use super::other_rows::OtherRow;
use super::work::Work;
use super::{Case, EnsemblePrediction, Prepared};
use crate::data::{
    ColumnIndex, Field, FieldKind, Given, Leeway, PerColumn, Row, Rulebook, Unknown, is_wanted,
};
use crate::math::random::Seed;
use crate::math::truncated;

/// A draw that breaks a bound or a condition is made again, so many times at most, before it is mended.
const REDRAWS: u64 = 8;
/// A row's censored cells are taken in at most so many turns; and twice over if they are several, since each informs the others.
const CENSORED_TURNS: usize = 4;
/// Of a column's standard deviation. However sure the model is, a rule may move a cell.
const LEAST_LEEWAY: f64 = 0.01;

/// With the patient's other rows.
pub(super) type Task<'t, 'b> = (&'t mut Work<'b>, &'t [OtherRow<'t>]);

pub(super) struct Filler<'m> {
    pub(super) prepared: &'m Prepared<'m>,
    pub(super) book: &'m Rulebook<'m>,
    pub(super) is_drawing: bool,
    fields: PerColumn<Option<&'m Field>>,
}

impl<'m> Filler<'m> {
    pub(super) fn new(prepared: &'m Prepared, book: &'m Rulebook, is_drawing: bool) -> Self {
        let mut fields: PerColumn<_> = vec![None; prepared.model.schema.columns.len()].into();
        prepared.layout().fields.iter().for_each(|field| fields[field.column] = Some(field));
        Self { prepared, book, is_drawing, fields }
    }

    /// What the rules fix must have been deduced.
    pub(super) fn fill(&self, mut tasks: Vec<Task<'_, 'm>>) {
        self.fill_censored(&mut tasks);
        for stage in 0.. {
            let rows = Vec::from_iter(tasks.iter().map(|(work, _)| work.sheet.cells()));
            if self.is_drawing {
                self.draw(&mut tasks, &rows, stage)
            } else {
                self.guess(&mut tasks, &rows)
            }
            self.mend(&mut tasks, &rows);
            tasks.retain_mut(|(work, _)| work.sheet.settle_gates());
            if tasks.is_empty() {
                return;
            }
            tasks.iter_mut().for_each(|(work, _)| work.forget_choices());
        }
    }

    /// Shows `each` the prediction of some columns of some tasks' `rows`, which hides them.
    fn predict(
        &self,
        tasks: &mut [Task<'_, 'm>],
        asked: &[(usize, &Row, Vec<ColumnIndex>)],
        mut each: impl FnMut(&mut Work<'m>, &EnsemblePrediction),
    ) {
        if asked.is_empty() {
            return;
        }
        let others = Vec::from_iter(asked.iter().map(|own| tasks[own.0].1));
        let cases = asked.iter().map(|(_, row, columns)| {
            let targets = columns.iter().filter_map(|&column| Some(self.fields[column]?.index)).collect();
            let mut case = Case { targets, ..self.prepared.case(row) };
            case.targets.iter().for_each(|&target| case.example.cells[target] = f32::NAN);
            case
        });
        let mut places = asked.iter().map(|own| own.0);
        self.prepared.predict_beside(cases.zip(others), |ensemble| {
            places.next().into_iter().for_each(|place| each(tasks[place].0, ensemble))
        });
    }

    /// Gives each result at a limit a value beyond it: the median of what the row predicts there, or a draw from that.
    pub(super) fn fill_censored(&self, tasks: &mut [Task<'_, 'm>]) {
        let model = self.prepared.model;
        if !self.is_drawing && !model.knows_limits {
            return;
        }
        // The place of each task that has such results, with their columns.
        let mut censored = Vec::new();
        for (place, (Work { sheet, .. }, _)) in tasks.iter_mut().enumerate() {
            let columns =
                Vec::from_iter(sheet.given.keys().filter(|&own| sheet.given[own] == Given::Censored));
            // The model has nothing to say of a column that is nearly all beyond its limit.
            for &column in columns.iter().filter(|&&column| self.fields[column].is_none()) {
                sheet.choose(column, model.schema.columns[column].mean().unwrap_or(0.0));
            }
            censored.extend((!columns.is_empty()).then_some((place, columns)));
        }
        for turn in 0..2 * CENSORED_TURNS {
            let (first, is_second_pass) = (turn % CENSORED_TURNS, turn >= CENSORED_TURNS);
            let is_due =
                |columns: &[ColumnIndex]| columns.len() > first && (columns.len() > 1 || !is_second_pass);
            let due = censored.iter().filter(|(_, columns)| is_due(columns));
            let rows = Vec::from_iter(due.clone().map(|(place, _)| tasks[*place].0.cells_with_gaps()));
            let in_turn =
                |all: &[ColumnIndex]| all.iter().copied().skip(first).step_by(CENSORED_TURNS).collect();
            let asked =
                Vec::from_iter(due.zip(&rows).map(|((place, all), row)| (*place, &**row, in_turn(all))));
            self.predict(tasks, &asked, |work, ensemble| {
                let mut random = work.seed.named("censored").at(turn as u64).stream();
                for field in ensemble.targets.iter().map(|&target| &self.prepared.layout().fields[target]) {
                    let (FieldKind::Number(scale), Some(domain)) =
                        (&field.kind, work.sheet.domain(field.column))
                    else {
                        continue;
                    };
                    let (mean, variance) = self.prepared.spread_of_a_draw(ensemble, field);
                    let ends = domain
                        .ends()
                        .map(|end| scale.standardise(end.clamp(f32::MIN.into(), f32::MAX.into())));
                    let share = if self.is_drawing { random.random() } else { 0.5 };
                    let value = scale.restore(truncated::quantile((mean, variance.sqrt()), ends, share));
                    work.sheet.choose(field.column, value);
                }
                work.sheet.work_out();
            });
        }
    }

    fn guess(&self, tasks: &mut [Task<'_, 'm>], rows: &[PerColumn<f32>]) {
        let gaps = |row: &Row| row.keys().filter(|&column| is_wanted(row[column])).collect();
        let asked = Vec::from_iter(rows.iter().enumerate().map(|(place, row)| (place, &**row, gaps(row))));
        self.predict(tasks, &asked, |work, ensemble| {
            work.subgroup = ensemble.subgroup + 1;
            work.choose(self.prepared.model, self.prepared.guesses(ensemble));
        });
    }

    fn draw(&self, tasks: &mut [Task<'_, 'm>], rows: &[PerColumn<f32>], stage: u64) {
        let mut due = Vec::from_iter(
            tasks
                .iter_mut()
                .zip(rows)
                .map(|((work, others), row)| (work.sheet.unmet_conditions(), &mut **work, &**row, *others)),
        );
        for attempt in 0..=REDRAWS {
            let seed = |own: Seed| if stage + attempt == 0 { own } else { own.at(stage).at(attempt) };
            let seeded =
                Vec::from_iter(due.iter().map(|(_, work, row, others)| (*row, seed(work.seed), *others)));
            for ((_, work, row, _), drawn) in due.iter_mut().zip(self.prepared.draw(&seeded)) {
                work.choose(self.prepared.model, with_constants(drawn.guesses, self.prepared.model, row));
            }
            due.retain_mut(|(before, work, ..)| work.sheet.unmet_conditions() > *before);
        }
    }

    /// Makes the chosen values meet the rules.
    fn mend(&self, tasks: &mut [Task<'_, 'm>], rows: &[PerColumn<f32>]) {
        let mut asked = Vec::new();
        for (place, (work, _)) in tasks.iter_mut().enumerate() {
            work.broken.clear();
            let mut unknowns = Vec::new();
            for group in self.book.groups() {
                match work.sheet.is_met(group) {
                    true => {}
                    false if work.sheet.unknowns(group).next().is_none() => {
                        work.broken.extend(work.sheet.solve(group, &[]))
                    }
                    false => unknowns.extend(work.sheet.unknowns(group)),
                }
            }
            asked.extend((!unknowns.is_empty()).then_some((place, &*rows[place], unknowns)));
        }
        self.predict(tasks, &asked, |work, ensemble| {
            for group in self.book.groups() {
                if !work.sheet.is_met(group) && work.sheet.unknowns(group).next().is_some() {
                    let unknowns = Vec::from_iter(
                        work.sheet.unknowns(group).filter_map(|column| self.unknown(work, ensemble, column)),
                    );
                    work.broken.extend(work.sheet.solve(group, &unknowns));
                }
            }
        });
    }

    fn unknown(&self, work: &Work, ensemble: &EnsemblePrediction, column: ColumnIndex) -> Option<Unknown> {
        let (field, guess) =
            (self.fields[column]?, Some(work.sheet.chosen[column]).filter(|own| !own.is_nan())?);
        let leeway = match &field.kind {
            FieldKind::Number(scale) => {
                let (mean, variance) = ensemble.blended.gaussian(field);
                Leeway::Sd(scale.guess(mean, variance).1.max(LEAST_LEEWAY * scale.unit()))
            }
            FieldKind::Label => {
                // With Gumbel noise, the cheapest label is a draw.
                let mut random = work.seed.named("costs").at(column.0 as u64).stream();
                let mut noise =
                    || if self.is_drawing { random.sample::<f64, _>(rand_distr::Exp1).ln() } else { 0.0 };
                let mut costs = Vec::from_iter(
                    ensemble.blended.means(field).iter().map(|own| noise() - own.max(1e-9).ln()),
                );
                costs[guess as usize] = costs.iter().copied().fold(f64::MAX, f64::min);
                Leeway::Costs(costs)
            }
        };
        Some(Unknown { column, guess, leeway })
    }
}
