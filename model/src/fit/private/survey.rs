//! The first sum: the patients, each label's holders, and each number's octave.

use super::Census;
use super::zoom::Window;
use crate::data::{Column, ColumnIndex, Kind, Rows, Schema};
use crate::fit::Fit;
use crate::sums::{Noisy, mean_of_rows};

/// Of each kind. Every column makes the others' counts noisier.
const MOST_OF_A_KIND: usize = 64;
pub(super) const MOST_COLUMNS: usize = 2 * MOST_OF_A_KIND;
const SMALLEST_OCTAVE: i32 = -20;
const OCTAVES: usize = 60;
/// The cell of zero. Negative values lie below it and positive ones above.
const ZERO: usize = OCTAVES;
/// The count of patients weighs as much as one column in so many.
const COLUMNS_PER_COUNT: f64 = 12.0;
/// In standard deviations of the noise: what a column's holders must exceed, and its fullest cell; a neighbouring cell; and any other.
const RECORDED: f64 = 4.0;
const FULLEST: f64 = 3.3;
const NEIGHBOURING: f64 = 2.5;
const APART: f64 = 5.0;
/// A cell with a smaller share of the values does not widen the window.
const TAIL: f64 = 0.03;
/// The window has no margin if a single octave holds this share of the values.
const NEARLY_ALL: f64 = 0.8;
/// Otherwise each end moves out by this share of its distance from zero.
const MARGIN: f64 = 0.5;

/// The columns that the study looks at. Those that the plan has a use for come first.
pub(super) fn choose(fit: &Fit) -> Vec<ColumnIndex> {
    let (schema, analysed) = (&fit.draft.schema, fit.analysed_columns());
    let mut all = Vec::from_iter(schema.columns.keys());
    all.sort_by_key(|&own| {
        let is_bounded = schema.columns[own].scale().is_some_and(|own| own.bounds != (f64::MIN, f64::MAX));
        (!analysed.contains(&own), !schema.is_paired(own), !is_bounded)
    });
    let (numbers, labels): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|&own| schema.columns[own].is_continuous());
    [numbers, labels].into_iter().flat_map(|own| own.into_iter().take(MOST_OF_A_KIND)).collect()
}

/// A column's cells. The last counts its gaps.
fn width(column: &Column) -> usize {
    column.labels().map_or(2 * OCTAVES + 1, <[_]>::len) + 1
}

pub(super) fn len(schema: &Schema, columns: &[ColumnIndex]) -> usize {
    1 + columns.iter().map(|&own| width(&schema.columns[own])).sum::<usize>()
}

/// What a patient adds to the count of patients, and to one cell of each column.
fn weights(columns: usize) -> [f64; 2] {
    let count = (columns as f64 / COLUMNS_PER_COUNT).max(1.0);
    [count, 1.0].map(|own| (own / (count + columns as f64)).sqrt())
}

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

fn edges(cell: usize) -> (f64, f64) {
    let edge = |step: usize| 2f64.powi(SMALLEST_OCTAVE + step as i32);
    match cell {
        ZERO => (0.0, 0.0),
        ..ZERO => (-edge(ZERO - cell), -edge(ZERO - cell - 1)),
        _ => (edge(cell - ZERO - 1), edge(cell - ZERO)),
    }
}

pub(super) fn writer(
    schema: &Schema,
    columns: &[ColumnIndex],
    rows: &Rows,
) -> impl FnMut(&[u32], &mut [f64]) {
    let [of_count, of_cell] = weights(columns.len());
    move |patient, out| {
        out[0] = of_count;
        let mut first = 1;
        for &index in columns {
            let (column, gap) = (&schema.columns[index], width(&schema.columns[index]) - 1);
            let cells = &mut out[first..=first + gap];
            mean_of_rows(patient, cells, |row, cells| {
                let value = f64::from(rows.row(row)[index]);
                let cell = column.scale().map_or(value as usize, |own| octave(own.domain().clamp(value)));
                let is_recorded = !value.is_nan() && cell < gap;
                cells[cell.min(gap)] += if is_recorded { of_cell } else { 0.0 };
                is_recorded
            });
            cells[gap] = if cells.iter().all(|&own| own == 0.0) { of_cell } else { 0.0 };
            first += gap + 1;
        }
    }
}

/// The range that holds the bulk of a number's values.
fn bulk(counts: &[f64], bounds: (f64, f64), recorded: f64, noise: f64) -> Option<(f64, f64)> {
    let possible = octave(bounds.0)..=octave(bounds.1);
    let count =
        |cell: usize| if possible.contains(&cell) { counts.get(cell).copied().unwrap_or(0.0) } else { 0.0 };
    let around = |cell: usize| count(cell) + f64::midpoint(count(cell.wrapping_sub(1)), count(cell + 1));
    let fullest = possible.clone().max_by(|&a, &b| around(a).total_cmp(&around(b)))?;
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

/// Sets the labels' shares, and returns where to look for each number that was found.
pub(super) fn absorb(
    schema: &mut Schema,
    columns: &[ColumnIndex],
    census: &mut Census,
    total: Noisy,
) -> Vec<Window> {
    let [of_count, of_cell] = weights(columns.len());
    let (mut cells, noise) = (total.cells[1..].iter().map(|own| own / of_cell), total.noise / of_cell);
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
            Kind::Continuous(scale) => {
                let range = bulk(&counts, scale.bounds, recorded, noise);
                windows.extend(range.map(|(low, high)| Window { column: index, low, high }));
            }
            Kind::Categorical { shares, .. } => {
                // No label of the plan is ruled out.
                counts.iter_mut().for_each(|count| *count = count.max(noise / 2.0));
                let all: f64 = counts.iter().sum();
                *shares = counts.iter().map(|count| count / all).collect();
            }
        }
    }
    windows
}

/// A warning of the columns that the shared model lacks.
pub(super) fn unseen(schema: &Schema) -> Option<String> {
    let names = Vec::from_iter(schema.columns.iter().filter(|own| !own.is_recorded()).map(Column::name));
    let (named, rest) = names.split_at(names.len().min(MOST_OF_A_KIND));
    (!names.is_empty()).then(|| format!(
        "Each site fills these columns by itself, because too few of their values show through the noise, or there are too many columns: {}{}. If one holds labels, list them under [labels], as in {:?} = [\"a\", \"b\"]; otherwise more patients, a larger epsilon or fewer columns would help.",
        named.join(", "), if rest.is_empty() { "" } else { " and more" }, names[0]
    ))
}
