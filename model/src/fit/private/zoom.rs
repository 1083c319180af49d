//! Each number's scale, from a histogram over the window in which it was found. A narrow one is looked at again.

use serde::{Deserialize, Serialize};

use super::Census;
use crate::data::{ColumnIndex, Kind, Rows, Schema};
use crate::sums::{Noisy, mean_of_rows};

/// The outer two also count what lies beyond the window.
const CELLS: usize = 10;
/// What a whole number adds to one further cell, where it adds 1 to the histogram.
const WHOLE: f64 = 0.4;
const MOSTLY_WHOLE: f64 = 0.75;
/// In standard deviations of the noise. At least this is taken off every count.
const LEAST_CUT: f64 = 0.7;
/// A column is looked at again if four fifths of its values span fewer cells.
const NARROW: f64 = 1.7;
/// In cells.
const MARGIN: f64 = 1.0;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Window {
    pub(super) column: ColumnIndex,
    pub(super) low: f64,
    pub(super) high: f64,
}

pub(super) fn len(windows: &[Window]) -> usize {
    windows.len() * (CELLS + 1)
}

fn weight(windows: &[Window]) -> f64 {
    (windows.len() as f64 * (1.0 + WHOLE * WHOLE)).sqrt().recip()
}

pub(super) fn writer(windows: &[Window], rows: &Rows) -> impl FnMut(&[u32], &mut [f64]) {
    let weight = weight(windows);
    move |patient, out| {
        for (Window { column, low, high }, cells) in windows.iter().zip(out.chunks_exact_mut(CELLS + 1)) {
            mean_of_rows(patient, cells, |row, cells| {
                let value = f64::from(rows.row(row)[*column]);
                if !value.is_nan() {
                    cells[(((value - low) / (high - low) * CELLS as f64) as usize).min(CELLS - 1)] += weight;
                    cells[CELLS] += weight * WHOLE * f64::from(value.fract() == 0.0);
                }
                !value.is_nan()
            });
        }
    }
}

/// The first decile, the median and the last decile, in cells, of noisy `counts` that should add up to `total`.
fn deciles(counts: &[f64], total: f64, noise: f64) -> Option<[f64; 3]> {
    // The nearest histogram with that total takes the same off every count.
    let mut sorted = counts.to_vec();
    sorted.sort_by(|a, b| b.total_cmp(a));
    let cuts = (1..=CELLS).map(|kept| (sorted[..kept].iter().sum::<f64>() - total) / kept as f64);
    let cut = cuts.fold(LEAST_CUT * noise, f64::max);
    let counts = Vec::from_iter(counts.iter().map(|count| (count - cut).max(0.0)));
    let all: f64 = counts.iter().sum();
    let quantile = |share: f64| {
        let mut left = share * all;
        let cell = counts.iter().position(|&count| {
            left -= count;
            left < 0.0
        })?;
        Some(cell as f64 + 1.0 + left / counts[cell])
    };
    Some([quantile(0.1)?, quantile(0.5)?, quantile(0.9)?])
}

/// Sets the scales, and returns the windows in which to look again.
pub(super) fn absorb(schema: &mut Schema, windows: &[Window], census: &Census, total: Noisy) -> Vec<Window> {
    let (weight, mut narrow) = (weight(windows), Vec::new());
    for (&Window { column, low, high }, cells) in windows.iter().zip(total.cells.chunks_exact(CELLS + 1)) {
        let (counts, recorded) =
            (Vec::from_iter(cells.iter().map(|own| own / weight)), census.recorded[column]);
        // A correction is linear in the columns' own units, so a pair is never warped.
        let may_warp = !schema.is_paired(column);
        let (Kind::Continuous(scale), Some(places @ [first, _, last])) =
            (&mut schema.columns[column].kind, deciles(&counts[..CELLS], recorded, total.noise / weight))
        else {
            continue;
        };
        let value = |place: f64| low + (high - low) * place / CELLS as f64;
        let is_whole = counts[CELLS] > WHOLE * MOSTLY_WHOLE * recorded;
        scale.sketch(places.map(value), is_whole, may_warp);
        if last - first < NARROW && !(is_whole && high - low <= CELLS as f64) {
            narrow.push(Window { column, low: value(first - MARGIN), high: value(last + MARGIN) });
        }
    }
    narrow
}
