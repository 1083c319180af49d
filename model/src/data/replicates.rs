//! Repeated readings of a value that is never measured exactly.
//!
//! Each reading is the true value plus an independent normal error, on the scale that makes the first reading symmetric. A later reading
//! may lie higher or lower than the first on average (Carroll and others, 2006, chapter 4).

use rand::RngExt;
use rand_distr::StandardNormal;
use serde::{Deserialize, Serialize};

use super::{ColumnIndex, Scale};
use crate::math::random::Seed;

/// A column of true values, which no table holds, and the columns that hold its readings.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Replicates {
    pub(crate) column: ColumnIndex,
    pub(crate) readings: Vec<ColumnIndex>,
    /// `None` until it is estimated, and if too few patients have two readings.
    pub(crate) error: Option<ReadingError>,
}

/// How readings err, in the standardised values of a `scale`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ReadingError {
    pub(crate) scale: Scale,
    /// The logarithm of the errors' variance, and its standard error.
    pub(crate) log_variance: (f64, f64),
    /// The share of a reading's variance within a site that is the true value's.
    pub(crate) reliability: f64,
    /// Each reading's mean error. That of the first is zero.
    pub(crate) shifts: Vec<f64>,
}

/// What one row's readings say of its true value.
#[derive(Clone, Copy, Default)]
pub(crate) struct Readings {
    pub(crate) count: f64,
    /// Their mean, standardised and less their shifts.
    pub(crate) mean: f64,
}

impl Replicates {
    /// Whether this can belong to a schema, given which of its columns hold numbers.
    pub(super) fn is_sound(&self, has_scale: impl Fn(ColumnIndex) -> bool) -> bool {
        let is_sound = |ReadingError { scale, log_variance, reliability, shifts }: &ReadingError| {
            let mut figures = [log_variance.0, log_variance.1].into_iter().chain(shifts.iter().copied());
            scale.is_sound()
                && scale.spread > 0.0
                && (0.0..=1.0).contains(reliability)
                && shifts.len() == self.readings.len()
                && figures.all(f64::is_finite)
        };
        self.readings.len() > 1
            && self.readings.iter().chain([&self.column]).all(|&column| has_scale(column))
            && self.error.iter().all(is_sound)
    }
}

impl ReadingError {
    /// The errors' variance: its estimate, or the one behind a multiple imputation. Those come in pairs that err in opposite directions.
    pub(crate) fn variance(&self, draw: Option<usize>) -> f64 {
        let (estimate, standard_error) = self.log_variance;
        let deviate = |draw: usize| {
            let normal: f64 = Seed(estimate.to_bits()).at(draw as u64 / 2).stream().sample(StandardNormal);
            if draw.is_multiple_of(2) { normal } else { -normal }
        };
        (estimate + standard_error * draw.map_or(0.0, deviate)).exp()
    }

    /// Sums up a row's `cells`, one for each reading.
    pub(crate) fn readings(&self, cells: impl Iterator<Item = f32>) -> Readings {
        let ((low, high), mut readings) = (self.scale.outlier_limits, Readings::default());
        for (cell, shift) in cells.zip(&self.shifts).filter(|(cell, _)| cell.is_finite()) {
            readings.count += 1.0;
            readings.mean +=
                (self.scale.standardise(f64::from(cell).clamp(low, high)) - shift - readings.mean)
                    / readings.count;
        }
        readings
    }
}
