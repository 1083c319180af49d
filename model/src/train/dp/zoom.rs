//! Each number's scale, from a histogram over the window in which it was found. A narrow one is looked at again.

use serde::{Deserialize, Serialize};

use super::budget_shares::ZOOMS;
use crate::data::{ColumnIndex, ColumnKind, Rows, Schema};
use crate::error::{Error, well_formed};
use crate::roles::PrivateModel;
use crate::settings::Settings;
use crate::stage::{Budget, Census, ClippedRequest, Flow, NoisyStage, Phase, PrivateDraft, Study};
use crate::sums::{ClippedSum, NoisyTotal, mean_of_rows};

/// The most columns in one sum. Every column makes the others' counts noisier.
pub(super) const MOST_COLUMNS: usize = 128;
/// The cells of a histogram. The outer two also count what lies beyond the window.
const CELLS: usize = 10;
/// What a whole number adds to one further cell, where it adds 1 to the histogram.
const WHOLE: f64 = 0.4;
/// A column holds whole numbers if this share of its values seems to be whole.
const MOSTLY_WHOLE: f64 = 0.75;
/// At least so many standard deviations of the noise are taken off every count.
const LEAST_CUT: f64 = 0.7;
/// A column is looked at again if four fifths of its values span fewer cells.
const NARROW: f64 = 1.7;
/// The next window reaches so many cells beyond the outer deciles.
const MARGIN: f64 = 1.0;

/// The range in which a number is looked for.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Window {
    pub(super) column: ColumnIndex,
    pub(super) low: f64,
    pub(super) high: f64,
}

/// Sets the numbers' scales from one histogram of each, and of a narrow one from up to two more.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Zoom {
    windows: Vec<Window>,
    #[serde(rename = "done")]
    looks_done: usize,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct ZoomRequest(Vec<Window>);

/// Checks that a request names columns of these `rows`, and not too many.
pub(super) fn check_columns(
    mut columns: impl ExactSizeIterator<Item = ColumnIndex>,
    rows: &Rows,
) -> Result<(), Error> {
    well_formed(columns.len() <= MOST_COLUMNS && columns.all(|column| column.0 < rows.width()), "columns")
}

impl ClippedRequest for ZoomRequest {
    fn roster_scope(&self) -> Phase {
        Phase::Statistics
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn len(&self, _: &PrivateModel) -> usize {
        self.0.len() * (CELLS + 1)
    }

    fn clipped_sum(&self, model: &PrivateModel, rows: &Rows, cost: f64) -> Result<ClippedSum, Error> {
        check_columns(self.0.iter().map(|window| window.column), rows)?;
        ClippedSum::of(rows, (self.len(model), cost), || writer(&self.0, rows))
    }
}

impl Zoom {
    /// There is none if no number was found.
    pub(crate) fn start(windows: Vec<Window>) -> Option<Self> {
        (!windows.is_empty()).then_some(Self { windows, looks_done: 0 })
    }
}

impl NoisyStage for Zoom {
    type Request = ZoomRequest;
    const PHASE: Phase = Phase::Statistics;

    fn cost(&self, budget: Budget) -> f64 {
        budget.share_of_model(ZOOMS[self.looks_done])
    }

    fn clipped_request(&self, _: &PrivateDraft, _: &Study) -> ZoomRequest {
        ZoomRequest(self.windows.clone())
    }

    fn absorb_noisy(&mut self, total: NoisyTotal, draft: &mut PrivateDraft, _: &mut Study) -> Flow {
        self.windows = set_scales(&mut draft.model.parameters.schema, &self.windows, &draft.census, total);
        self.looks_done += 1;
        Flow::done_if(self.windows.is_empty() || self.looks_done == ZOOMS.len())
    }
}

/// What a patient adds to one cell of each histogram, so that all they add has length one at most.
fn weight(windows: &[Window]) -> f64 {
    (windows.len() as f64 * (1.0 + WHOLE * WHOLE)).sqrt().recip()
}

/// Writes what one patient, given by their rows, adds to the sum.
fn writer(windows: &[Window], rows: &Rows) -> impl FnMut(&[u32], &mut [f64]) {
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
    sorted.sort_by(|first, second| second.total_cmp(first));
    let cuts = (1..=CELLS).map(|kept| (sorted[..kept].iter().sum::<f64>() - total) / kept as f64);
    let cut = cuts.fold(LEAST_CUT * noise, f64::max);
    let counts = Vec::from_iter(counts.iter().map(|count| (count - cut).max(0.0)));
    let kept: f64 = counts.iter().sum();
    let quantile = |share: f64| {
        let mut left = share * kept;
        let cell = counts.iter().position(|&count| {
            left -= count;
            left < 0.0
        })?;
        Some(cell as f64 + 1.0 + left / counts[cell])
    };
    Some([quantile(0.1)?, quantile(0.5)?, quantile(0.9)?])
}

/// Sets the scales, and returns the windows in which to look again.
fn set_scales(schema: &mut Schema, windows: &[Window], census: &Census, total: NoisyTotal) -> Vec<Window> {
    let (weight, mut narrow) = (weight(windows), Vec::new());
    for (&Window { column, low, high }, cells) in windows.iter().zip(total.cells.chunks_exact(CELLS + 1)) {
        let (counts, recorded) =
            (Vec::from_iter(cells.iter().map(|cell| cell / weight)), census.recorded[column]);
        // A correction is linear in the columns' own units, so a pair is never warped.
        let may_warp = !schema.is_paired(column);
        let (ColumnKind::Continuous(scale), Some(places @ [first, _, last])) =
            (&mut schema.columns[column].kind, deciles(&counts[..CELLS], recorded, total.noise / weight))
        else {
            continue;
        };
        let value = |place: f64| low + (high - low) * place / CELLS as f64;
        let is_whole = counts[CELLS] > WHOLE * MOSTLY_WHOLE * recorded;
        scale.fit_to_deciles(places.map(value), is_whole, may_warp);
        if last - first < NARROW && !(is_whole && high - low <= CELLS as f64) {
            narrow.push(Window { column, low: value(first - MARGIN), high: value(last + MARGIN) });
        }
    }
    narrow
}
