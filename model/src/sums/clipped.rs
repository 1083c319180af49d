//! The sums of a private study. Each patient adds a vector of length at most one, so that is every sum's
//! sensitivity.
//!
//! This file alone enforces that bound, whatever a stage writes and whatever it was asked.

use chacha20::ChaCha20Rng;
use prio::dp::Rational;
use prio::dp::distributions::DiscreteGaussian;
use rand::SeedableRng;
use rand::distr::Distribution;
use rayon::prelude::*;

use crate::data::Rows;
use crate::error::Error;

/// The number of grid steps in one unit. The grid is that of the fixed-point numbers that are sent, so
/// sending rounds nothing.
const STEPS_PER_UNIT: f64 = (1u64 << 28) as f64;
/// The length to which a patient's vector is clipped. It leaves room for the rounding in a computed length.
const MAX_NORM: f64 = 1.0 - 1e-9;
/// The zCDP costs that a question may have. Within them, noise spans many thousands of steps and stays far
/// from overflow.
const COSTS: std::ops::RangeInclusive<f64> = 1e-12..=100.0;
/// The most sites among which the noise of one sum is divided.
const MAX_SHARERS: usize = 1 << 12;
/// Each run of this many cells has its own random stream, so that the runs can be sampled in parallel.
const CELLS_PER_STREAM: usize = 256;
const PATIENTS_PER_TASK: usize = 256;

/// A site's exact answer to a question of a private study. It must not leave the site, and has no `Debug`.
#[derive(Clone, PartialEq)]
pub struct ClippedSum {
    /// Each cell of the sum, in steps of the grid.
    steps: Vec<i64>,
    /// The zCDP cost ρ of releasing the sum.
    cost: f64,
}

/// The total of the sites' noisy answers.
#[derive(Clone, Copy)]
pub(crate) struct NoisyTotal<'a> {
    pub(crate) cells: &'a [f64],
    /// The standard deviation of the noise in each cell.
    pub(crate) noise: f64,
}

/// The standard deviation of the Gaussian noise that gives a sum of sensitivity one this zCDP `cost`.
pub(crate) fn noise_at(cost: f64) -> f64 {
    (2.0 * cost).sqrt().recip()
}

/// The factor that brings a vector with this sum of `squares` to a length of at most one.
pub(crate) fn clipping(squares: f64) -> f64 {
    squares.sqrt().max(1.0).recip()
}

/// Leaves in `out` the mean of the vectors that `write` adds to it for each of the `rows`. A row for which
/// `write` returns `false` does not count, and must add nothing.
pub(crate) fn mean_of_rows(rows: &[u32], out: &mut [f64], mut write: impl FnMut(u32, &mut [f64]) -> bool) {
    let count = rows.iter().filter(|&&row| write(row, out)).count();
    if count > 1 {
        out.iter_mut().for_each(|cell| *cell /= count as f64);
    }
}

impl ClippedSum {
    /// The sum of all patients' clipped vectors. Each function that `writer` makes is given one patient's
    /// rows after another, and `len` zeros to write that patient's vector into. What it writes must depend on
    /// those rows alone.
    pub(crate) fn of<W: FnMut(&[u32], &mut [f64])>(
        rows: &Rows,
        (len, cost): (usize, f64),
        writer: impl Fn() -> W + Sync,
    ) -> Result<Self, Error> {
        if !COSTS.contains(&cost) {
            return Err(Error::Malformed("a question's cost is out of range".into()));
        }
        let sum_of = |patients: &[u32]| {
            let (mut write, mut total, mut vector, mut patient_rows) =
                (writer(), vec![0; len], vec![0.0; len], Vec::new());
            for &patient in patients {
                patient_rows.clear();
                patient_rows.extend(rows.patients.rows_of(patient));
                // In the file's order, so that not even rounding depends on the other patients.
                patient_rows.sort_unstable();
                vector.fill(0.0);
                write(&patient_rows, &mut vector);
                let squares: f64 = vector.iter().map(|cell| cell * cell).sum();
                if squares.is_finite() {
                    // The cast rounds towards zero, which lengthens no vector.
                    let factor = MAX_NORM * STEPS_PER_UNIT * clipping(squares);
                    total
                        .iter_mut()
                        .zip(&vector)
                        .for_each(|(total, cell)| *total += i64::from((cell * factor) as i32));
                }
            }
            total
        };
        let add = |left: Vec<i64>, right: Vec<i64>| {
            left.iter().zip(right).map(|(left, right)| left + right).collect()
        };
        let patients = Vec::from_iter(0..rows.patient_count() as u32);
        Ok(Self {
            steps: patients.par_chunks(PATIENTS_PER_TASK).map(sum_of).reduce(|| vec![0; len], add),
            cost,
        })
    }

    /// The sum's cells, without noise.
    pub fn exact(&self) -> impl Iterator<Item = f64> {
        self.steps.iter().map(|&steps| steps as f64 / STEPS_PER_UNIT)
    }

    /// What may be sent: each cell plus discrete Gaussian noise, and last the share of the whole variance
    /// that this adds.
    ///
    /// The `key` decides the noise. It must be secret, and serve no other sum. With more `sharers` than one,
    /// the answer may be seen only in a total with those of as many sites.
    pub fn with_noise(&self, key: [u8; 32], sharers: usize) -> Result<Vec<f64>, Error> {
        let share = (sharers.clamp(1, MAX_SHARERS) as f64).recip();
        let failed = || Error::Malformed("the noise is out of range".into());
        // The deviation is in steps, and is rounded up with one to spare, so that it is never less than the
        // cost says.
        let deviation =
            Rational::from_unsigned((STEPS_PER_UNIT * noise_at(self.cost) * share.sqrt()) as u64 + 2, 1);
        let gaussian = deviation.and_then(DiscreteGaussian::new).map_err(|_| failed())?;
        let noisy_run = |(stream, cells): (usize, &[i64])| {
            let mut random = ChaCha20Rng::from_seed(key);
            random.set_stream(stream as u64);
            let noisy = |&cell: &i64| {
                Some(cell.checked_add(gaussian.sample(&mut random).try_into().ok()?)? as f64 / STEPS_PER_UNIT)
            };
            cells.iter().map(noisy).collect::<Option<Vec<f64>>>()
        };
        let runs: Option<Vec<_>> =
            self.steps.par_chunks(CELLS_PER_STREAM).enumerate().map(noisy_run).collect();
        Ok([runs.ok_or_else(failed)?.concat(), vec![share]].concat())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_noise_has_the_variance_that_its_cost_and_sharers_say() {
        let blank = ClippedSum { steps: vec![0; 4000], cost: 0.125 };
        for (sharers, variance) in [(1, 4.0), (4, 1.0)] {
            let mut noisy = blank.with_noise([7; 32], sharers).unwrap();
            assert_eq!(noisy.pop(), Some(variance / 4.0));
            let found = noisy.iter().map(|cell| cell * cell).sum::<f64>() / 4000.0;
            assert!((found / variance - 1.0).abs() < 0.07, "{found}");
            assert!(noisy.iter().all(|cell| (cell * STEPS_PER_UNIT).fract() == 0.0));
            assert_ne!(noisy[..CELLS_PER_STREAM], noisy[CELLS_PER_STREAM..2 * CELLS_PER_STREAM]);
        }
    }

    #[test]
    fn no_vector_counts_for_more_than_one() {
        let sum = |cells: [f64; 2]| {
            let writer = || |_: &[u32], out: &mut [f64]| out.copy_from_slice(&cells);
            let sum = ClippedSum::of(&Rows::new(1, vec![0.0]), (2, 1.0), writer).unwrap();
            Vec::from_iter(sum.exact().map(|cell| (cell * 1e3).round()))
        };
        assert_eq!([sum([0.3, 0.4]), sum([3e9, -4e9])], [[300.0, 400.0], [600.0, -800.0]]);
        assert_eq!([sum([f64::NAN, 1.0]), sum([1e200, 1.0])], [[0.0; 2]; 2]);
    }
}
