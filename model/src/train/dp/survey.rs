//! A private study's first sum: the patients, each category's holders, and the octave in which each number lies.

use serde::{Deserialize, Serialize};

use super::budget_shares;
use super::zoom::{MOST_COLUMNS, Window, check_columns};
use crate::analysis::analysed_columns;
use crate::data::{Column, ColumnIndex, ColumnKind, Rows, Schema};
use crate::error::Error;
use crate::roles::{Parameters, PrivateModel};
use crate::settings::Settings;
use crate::stage::{Budget, Census, ClippedRequest, Flow, NoisyStage, Phase, PrivateDraft, Study};
use crate::sums::{ClippedSum, NoisyTotal, mean_of_rows};

/// The most numbers that are surveyed, and the most categorical columns.
const MOST_OF_A_KIND: usize = MOST_COLUMNS / 2;
const SMALLEST_OCTAVE: i32 = -20;
const OCTAVES: usize = 60;
/// The cell of zero. Negative values lie below it and positive ones above.
const ZERO: usize = OCTAVES;
/// The count of patients weighs as much as one column in so many.
const COLUMNS_PER_COUNT: f64 = 12.0;
/// A column is modelled if its holders exceed so many standard deviations of the noise.
const RECORDED: f64 = 4.0;
/// A number has a window if its fullest cell exceeds so many.
const FULLEST: f64 = 3.3;
/// A cell next to the window widens it if it exceeds so many.
const NEIGHBOURING: f64 = 2.5;
/// Any other cell must exceed so many.
const APART: f64 = 5.0;
/// A cell with a smaller share of the values does not widen the window.
const TAIL: f64 = 0.03;
/// The window has no margin if a single octave holds this share of the values.
const NEARLY_ALL: f64 = 0.8;
/// Otherwise each end moves out by this share of its distance from zero.
const MARGIN: f64 = 0.5;

/// Counts the patients, sets the categories' shares, and finds roughly where each number lies.
#[derive(Clone, Default)]
pub(crate) struct Survey {
    /// Where each number was found, once the sum is in.
    pub(crate) windows: Vec<Window>,
}

/// The columns to survey.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct SurveyRequest(Vec<ColumnIndex>);

impl ClippedRequest for SurveyRequest {
    fn roster_scope(&self) -> Phase {
        Phase::Statistics
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn len(&self, model: &PrivateModel) -> usize {
        1 + self.0.iter().map(|&column| width(&model.parameters.schema.columns[column])).sum::<usize>()
    }

    fn clipped_sum(&self, model: &PrivateModel, rows: &Rows, cost: f64) -> Result<ClippedSum, Error> {
        check_columns(self.0.iter().copied(), rows)?;
        ClippedSum::of(rows, (self.len(model), cost), || writer(&model.parameters.schema, &self.0, rows))
    }
}

impl NoisyStage for Survey {
    type Request = SurveyRequest;
    const PHASE: Phase = Phase::Statistics;

    fn cost(&self, budget: Budget) -> f64 {
        budget.share_of_model(budget_shares::SURVEY)
    }

    fn clipped_request(&self, draft: &PrivateDraft, study: &Study) -> SurveyRequest {
        SurveyRequest(choose_columns(&draft.model.parameters, &study.settings))
    }

    fn absorb_noisy(&mut self, total: NoisyTotal, draft: &mut PrivateDraft, study: &mut Study) -> Flow {
        let SurveyRequest(columns) = self.clipped_request(draft, study);
        self.windows = read_counts(&mut draft.model.parameters.schema, &columns, &mut draft.census, total);
        study.evaluation.rows = draft.census.patients.round() as u64;
        Flow::Done
    }
}

/// The columns that the study looks at. Those that the plan has a use for come first.
fn choose_columns(parameters: &Parameters, plan: &Settings) -> Vec<ColumnIndex> {
    let (schema, analysed) =
        (&parameters.schema, analysed_columns(&parameters.schema, &parameters.shifts, plan));
    let mut columns = Vec::from_iter(schema.columns.keys());
    columns.sort_by_key(|&column| {
        let is_bounded =
            schema.columns[column].scale().is_some_and(|scale| scale.bounds != (f64::MIN, f64::MAX));
        (!analysed.contains(&column), !schema.is_paired(column), !is_bounded)
    });
    let (numbers, categorical): (Vec<_>, Vec<_>) =
        columns.into_iter().partition(|&column| schema.columns[column].is_continuous());
    [numbers, categorical]
        .into_iter()
        .flat_map(|of_a_kind| of_a_kind.into_iter().take(MOST_OF_A_KIND))
        .collect()
}

/// The number of a column's cells in the sum. The last one counts the patients who lack the column.
fn width(column: &Column) -> usize {
    column.labels().map_or(2 * OCTAVES + 1, <[_]>::len) + 1
}

/// What a patient adds to the count of patients, and to one cell of each column.
fn weights(columns: usize) -> [f64; 2] {
    let count = (columns as f64 / COLUMNS_PER_COUNT).max(1.0);
    [count, 1.0].map(|weight| (weight / (count + columns as f64)).sqrt())
}

/// The cell that counts this value.
fn octave(value: f64) -> usize {
    let step = (value.abs().log2().floor() - f64::from(SMALLEST_OCTAVE)).clamp(0.0, OCTAVES as f64 - 1.0)
        as usize
        + 1;
    match value {
        0.0 => ZERO,
        ..0.0 => ZERO - step,
        _ => ZERO + step,
    }
}

/// The range of the values that a cell counts.
fn edges(cell: usize) -> (f64, f64) {
    let edge = |step: usize| 2f64.powi(SMALLEST_OCTAVE + step as i32);
    match cell {
        ZERO => (0.0, 0.0),
        ..ZERO => (-edge(ZERO - cell), -edge(ZERO - cell - 1)),
        _ => (edge(cell - ZERO - 1), edge(cell - ZERO)),
    }
}

/// Writes what one patient, given by their rows, adds to the sum.
fn writer(schema: &Schema, columns: &[ColumnIndex], rows: &Rows) -> impl FnMut(&[u32], &mut [f64]) {
    let [of_count, of_cell] = weights(columns.len());
    move |patient, out| {
        out[0] = of_count;
        let mut first = 1;
        for &index in columns {
            let (column, missing) = (&schema.columns[index], width(&schema.columns[index]) - 1);
            let cells = &mut out[first..=first + missing];
            mean_of_rows(patient, cells, |row, cells| {
                let value = f64::from(rows.row(row)[index]);
                let cell = column.scale().map_or(value as usize, |scale| octave(scale.domain().clamp(value)));
                let is_recorded = !value.is_nan() && cell < missing;
                cells[cell.min(missing)] += if is_recorded { of_cell } else { 0.0 };
                is_recorded
            });
            cells[missing] = if cells.iter().all(|&count| count == 0.0) { of_cell } else { 0.0 };
            first += missing + 1;
        }
    }
}

/// The range that holds the bulk of a number's values.
fn bulk(counts: &[f64], bounds: (f64, f64), recorded: f64, noise: f64) -> Option<(f64, f64)> {
    let possible = octave(bounds.0)..=octave(bounds.1);
    let count =
        |cell: usize| if possible.contains(&cell) { counts.get(cell).copied().unwrap_or(0.0) } else { 0.0 };
    let around = |cell: usize| count(cell) + f64::midpoint(count(cell.wrapping_sub(1)), count(cell + 1));
    let fullest = possible.clone().max_by(|&first, &second| around(first).total_cmp(&around(second)))?;
    // With half of each neighbour, a count has one and a half times the variance.
    if around(fullest) < FULLEST * noise * 1.5f64.sqrt() {
        return None;
    }
    let exceeds = |cell: usize, deviations: f64| count(cell) > (deviations * noise).max(TAIL * recorded);
    let apart = || possible.clone().filter(|&cell| exceeds(cell, APART)).chain([fullest]);
    let (mut first, mut last) = (apart().min()?, apart().max()?);
    while exceeds(first.wrapping_sub(1), NEIGHBOURING) {
        first -= 1;
    }
    while exceeds(last + 1, NEIGHBOURING) {
        last += 1;
    }
    let (low, high) = (edges(first).0, edges(last).1);
    let widened = |end: f64, is_outer: bool| end * if is_outer { 1.0 + MARGIN } else { 1.0 - MARGIN };
    let is_tight = first == last && count(first) > NEARLY_ALL * recorded;
    let (low, high) =
        if is_tight { (low, high) } else { (widened(low, low < 0.0), widened(high, high > 0.0)) };
    Some((low.max(bounds.0), high.min(bounds.1))).filter(|(low, high)| low < high)
}

/// Fills in the `census` and the categories' shares, and returns where to look for each number that was found.
fn read_counts(
    schema: &mut Schema,
    columns: &[ColumnIndex],
    census: &mut Census,
    total: NoisyTotal,
) -> Vec<Window> {
    let [of_count, of_cell] = weights(columns.len());
    let (mut cells, noise) = (total.cells[1..].iter().map(|cell| cell / of_cell), total.noise / of_cell);
    (census.patients, census.recorded) =
        ((total.cells[0] / of_count).max(1.0), vec![0.0; schema.columns.len()].into());
    census.count_noise = noise;
    let mut windows = Vec::new();
    for &index in columns {
        let mut counts = Vec::from_iter(cells.by_ref().take(width(&schema.columns[index])));
        let recorded = (census.patients - counts.pop().unwrap_or(0.0)).min(census.patients);
        if recorded < RECORDED * noise {
            continue;
        }
        census.recorded[index] = recorded;
        match &mut schema.columns[index].kind {
            ColumnKind::Continuous(scale) => {
                let range = bulk(&counts, scale.bounds, recorded, noise);
                windows.extend(range.map(|(low, high)| Window { column: index, low, high }));
            }
            ColumnKind::Categorical { shares, .. } => {
                // No category of the plan is ruled out.
                counts.iter_mut().for_each(|count| *count = count.max(noise / 2.0));
                let holders: f64 = counts.iter().sum();
                *shares = counts.iter().map(|count| count / holders).collect();
            }
        }
    }
    windows
}

/// A warning of the columns that the shared model lacks.
pub(super) fn warn_of_unseen(schema: &Schema) -> Option<String> {
    let names =
        Vec::from_iter(schema.columns.iter().filter(|column| !column.is_recorded()).map(Column::name));
    let (named, rest) = names.split_at(names.len().min(MOST_OF_A_KIND));
    (!names.is_empty()).then(|| format!(
        "Each site fills these columns by itself, because too few of their values show through the noise, or there are too many columns: {}{}. If one holds labels, list them under [labels], as in {:?} = [\"a\", \"b\"]; otherwise more patients, a larger epsilon or fewer columns would help.",
        named.join(", "), if rest.is_empty() { "" } else { " and more" }, names[0]
    ))
}
