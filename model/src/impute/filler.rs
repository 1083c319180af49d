//! Filling rows so that they keep to the rules, with point imputations or with a draw.
//!
//! What the rules leave no doubt about is settled first, and shown to the model. The model then fills the missing cells that
//! are known to apply, and the least change makes its values meet the rules. If that opens further questions, they come next.

use rand::RngExt;

use super::case::{Case, OtherRow};
use super::ensemble::Ensemble;
use super::open_row::OpenRow;
use super::point_imputation::with_constants;
use super::prediction::EnsemblePrediction;
use crate::data::{ColumnIndex, Field, FieldKind, PerColumn, Row, is_wanted};
use crate::math::random::{Random, Seed};
use crate::math::truncated;
use crate::rules::{CellStatus, Leeway, RuleSet, Unknown};

/// A draw that breaks a bound or a condition is made again, at most so many times, before it is mended.
const REDRAWS: u64 = 8;
/// A row's censored cells are taken in at most so many turns; and twice over if they are several, since each informs the others.
const CENSORED_TURNS: usize = 4;
/// However sure the model is, a rule may move a cell by this part of its column's standard deviation.
const LEAST_LEEWAY: f64 = 0.01;

/// A row to fill, and its patient's other rows.
type FillTask<'t, 'b> = (&'t mut OpenRow<'b>, &'t [OtherRow<'t>]);

/// Some columns of one task, to be predicted from these cells.
struct Query<'r> {
    task: usize,
    cells: &'r Row,
    columns: Vec<ColumnIndex>,
}

pub(crate) struct Filler<'m> {
    pub(crate) ensemble: &'m Ensemble<'m>,
    pub(crate) rules: &'m RuleSet<'m>,
    pub(crate) is_drawing: bool,
    /// Each column's field, if the model has one for it.
    fields: PerColumn<Option<&'m Field>>,
}

impl<'m> Filler<'m> {
    pub(crate) fn new(ensemble: &'m Ensemble, rules: &'m RuleSet, is_drawing: bool) -> Self {
        let mut fields: PerColumn<_> = vec![None; ensemble.parameters().schema.columns.len()].into();
        ensemble.layout().fields.iter().for_each(|field| fields[field.column] = Some(field));
        Self { ensemble, rules, is_drawing, fields }
    }

    /// Fills each task's row. The cells that the rules fix must have been deduced.
    pub(crate) fn fill(&self, mut tasks: Vec<FillTask<'_, 'm>>) {
        self.fill_censored(&mut tasks);
        for pass in 0.. {
            let cells = Vec::from_iter(tasks.iter().map(|(row, _)| row.sheet.cells()));
            if self.is_drawing {
                self.draw(&mut tasks, &cells, pass)
            } else {
                self.impute(&mut tasks, &cells)
            }
            self.mend(&mut tasks, &cells);
            tasks.retain_mut(|(row, _)| row.sheet.settle_gates());
            if tasks.is_empty() {
                return;
            }
            tasks.iter_mut().for_each(|(row, _)| row.forget_choices());
        }
    }

    /// Calls `each` with every query's row and its prediction, for which the queried columns are hidden.
    fn predict(
        &self,
        tasks: &mut [FillTask<'_, 'm>],
        queries: &[Query],
        mut each: impl FnMut(&mut OpenRow<'m>, &EnsemblePrediction),
    ) {
        if queries.is_empty() {
            return;
        }
        let other_rows = Vec::from_iter(queries.iter().map(|query| tasks[query.task].1));
        let cases = queries.iter().map(|Query { cells, columns, .. }| {
            let targets = columns.iter().filter_map(|&column| Some(self.fields[column]?.index)).collect();
            let mut case = Case { targets, ..Case::whole(self.ensemble.layout(), cells) };
            case.targets.iter().for_each(|&target| case.example.cells[target] = f32::NAN);
            case
        });
        let mut queries = queries.iter();
        self.ensemble.predict_beside(cases.zip(other_rows), |prediction| {
            queries.next().into_iter().for_each(|query| each(tasks[query.task].0, prediction))
        });
    }

    /// Gives each result at a detection limit a value beyond it: the median of what its row predicts there, or a draw from that.
    pub(crate) fn fill_censored(&self, tasks: &mut [FillTask<'_, 'm>]) {
        let parameters = self.ensemble.parameters();
        if !self.is_drawing && !parameters.censors_at_limits {
            return;
        }
        // Each task that has such results, with their columns.
        let mut censored = Vec::new();
        for (task, (OpenRow { sheet, .. }, _)) in tasks.iter_mut().enumerate() {
            let columns = Vec::from_iter(
                sheet.status.keys().filter(|&column| sheet.status[column] == CellStatus::Censored),
            );
            // The model has nothing to say of a column that is nearly all beyond its limit.
            for &column in columns.iter().filter(|&&column| self.fields[column].is_none()) {
                sheet.choose(column, parameters.schema.columns[column].mean().unwrap_or(0.0));
            }
            censored.extend((!columns.is_empty()).then_some((task, columns)));
        }
        for turn in 0..2 * CENSORED_TURNS {
            let (first, is_second_pass) = (turn % CENSORED_TURNS, turn >= CENSORED_TURNS);
            let is_due =
                |columns: &[ColumnIndex]| columns.len() > first && (columns.len() > 1 || !is_second_pass);
            let due = censored.iter().filter(|(_, columns)| is_due(columns));
            let cells =
                Vec::from_iter(due.clone().map(|&(task, _)| tasks[task].0.cells_without_imputations()));
            let queries = Vec::from_iter(due.zip(&cells).map(|((task, columns), cells)| Query {
                task: *task,
                cells,
                columns: columns.iter().copied().skip(first).step_by(CENSORED_TURNS).collect(),
            }));
            self.predict(tasks, &queries, |row, prediction| {
                let mut random = row.seed.named("censored").at(turn as u64).stream();
                for &target in prediction.targets {
                    self.choose_beyond_limit(
                        row,
                        prediction,
                        &self.ensemble.layout().fields[target],
                        &mut random,
                    );
                }
                row.sheet.evaluate();
            });
        }
    }

    fn choose_beyond_limit(
        &self,
        row: &mut OpenRow,
        prediction: &EnsemblePrediction,
        field: &Field,
        random: &mut Random,
    ) {
        let (FieldKind::Continuous(scale), Some(domain)) = (&field.kind, row.sheet.domain(field.column))
        else {
            return;
        };
        let (mean, variance) = self.ensemble.gaussian_for_draws(prediction, field);
        let ends = domain.ends().map(|end| scale.standardise(end.clamp(f32::MIN.into(), f32::MAX.into())));
        let probability = if self.is_drawing { random.random() } else { 0.5 };
        let value = scale.restore(truncated::quantile((mean, variance.sqrt()), ends, probability));
        row.sheet.choose(field.column, value);
    }

    fn impute(&self, tasks: &mut [FillTask<'_, 'm>], cells: &[PerColumn<f32>]) {
        let queries = Vec::from_iter(cells.iter().enumerate().map(|(task, cells)| Query {
            task,
            cells,
            columns: cells.keys().filter(|&column| is_wanted(cells[column])).collect(),
        }));
        self.predict(tasks, &queries, |row, prediction| {
            row.subgroup = prediction.subgroup + 1;
            row.choose(self.ensemble.personalised(), self.ensemble.impute_targets(prediction));
        });
    }

    fn draw(&self, tasks: &mut [FillTask<'_, 'm>], cells: &[PerColumn<f32>], pass: u64) {
        let model = self.ensemble.personalised();
        let mut due = Vec::from_iter(tasks.iter_mut().zip(cells).map(|((row, other_rows), cells)| {
            (row.sheet.unmet_conditions(), &mut **row, &**cells, *other_rows)
        }));
        for attempt in 0..=REDRAWS {
            let vary = |seed: Seed| if pass + attempt == 0 { seed } else { seed.at(pass).at(attempt) };
            let seeded = Vec::from_iter(
                due.iter().map(|(_, row, cells, other_rows)| (*cells, vary(row.seed), *other_rows)),
            );
            for ((_, row, cells, _), drawn) in due.iter_mut().zip(self.ensemble.draw(&seeded)) {
                row.choose(model, with_constants(drawn.guesses, model, cells));
            }
            due.retain_mut(|(unmet_before, row, ..)| row.sheet.unmet_conditions() > *unmet_before);
        }
    }

    /// Makes the chosen values meet the rules.
    fn mend(&self, tasks: &mut [FillTask<'_, 'm>], cells: &[PerColumn<f32>]) {
        let mut queries = Vec::new();
        for (task, (row, _)) in tasks.iter_mut().enumerate() {
            row.broken.clear();
            let mut columns = Vec::new();
            for group in self.rules.groups() {
                match row.sheet.is_met(group) {
                    true => {}
                    false if row.sheet.unknowns(group).next().is_none() => {
                        row.broken.extend(row.sheet.solve(group, &[]))
                    }
                    false => columns.extend(row.sheet.unknowns(group)),
                }
            }
            queries.extend((!columns.is_empty()).then_some(Query { task, cells: &cells[task], columns }));
        }
        self.predict(tasks, &queries, |row, prediction| {
            for group in self.rules.groups() {
                if !row.sheet.is_met(group) && row.sheet.unknowns(group).next().is_some() {
                    let unknowns = Vec::from_iter(
                        row.sheet.unknowns(group).filter_map(|column| self.unknown(row, prediction, column)),
                    );
                    row.broken.extend(row.sheet.solve(group, &unknowns));
                }
            }
        });
    }

    /// A chosen value as the solver takes it, with what moving it would cost.
    fn unknown(
        &self,
        row: &OpenRow,
        prediction: &EnsemblePrediction,
        column: ColumnIndex,
    ) -> Option<Unknown> {
        let (field, chosen) =
            (self.fields[column]?, Some(row.sheet.chosen[column]).filter(|chosen| !chosen.is_nan())?);
        let leeway = match &field.kind {
            FieldKind::Continuous(scale) => {
                let (mean, variance) = prediction.stacked.gaussian(field);
                Leeway::Sd(scale.imputed(mean, variance).1.max(LEAST_LEEWAY * scale.unit()))
            }
            FieldKind::Categorical => {
                // With Gumbel noise on the costs, the cheapest category is a draw.
                let mut random = row.seed.named("costs").at(column.0 as u64).stream();
                let mut noise =
                    || if self.is_drawing { random.sample::<f64, _>(rand_distr::Exp1).ln() } else { 0.0 };
                let probabilities = prediction.stacked.means(field).iter();
                let mut costs =
                    Vec::from_iter(probabilities.map(|probability| noise() - probability.max(1e-9).ln()));
                costs[chosen as usize] = costs.iter().copied().fold(f64::MAX, f64::min);
                Leeway::Costs(costs)
            }
        };
        Some(Unknown { column, imputed: chosen, leeway })
    }
}
