//! Vectors of sums: building one from many rows, and reading the pooled one.

use nalgebra::DMatrix;
use rayon::prelude::*;

/// Work is cut at fixed places and added in order, so the number of threads cannot change a sum.
const ROWS_PER_TASK: usize = 1024;
const TASKS_AT_ONCE: usize = 16;

/// The `len` sums that `add` makes of all `rows`.
pub(crate) fn add_up(rows: &[u32], len: usize, add: impl Fn(&[u32], &mut [f64]) + Sync) -> Vec<f64> {
    let mut total = vec![0.0; len];
    let mut parts = Vec::new();
    // Long vectors go fewer at a time, to bound memory.
    let tasks = ((1 << 21) / len.max(1)).clamp(1, TASKS_AT_ONCE);
    for rows in rows.chunks(ROWS_PER_TASK * tasks) {
        let part = |rows: &[u32]| {
            let mut sums = vec![0.0; len];
            add(rows, &mut sums);
            sums
        };
        rows.par_chunks(ROWS_PER_TASK).map(part).collect_into_vec(&mut parts);
        for part in &parts {
            total.iter_mut().zip(part).for_each(|(total, part)| *total += part);
        }
    }
    total
}

/// The size of a symmetric matrix's lower triangle.
pub(crate) fn triangle(size: usize) -> usize {
    size * (size + 1) / 2
}

/// Takes one quantity after another from a vector whose length has been checked.
pub(crate) struct Reader<'a>(pub(crate) &'a [f64]);

impl<'a> Reader<'a> {
    pub(crate) fn take(&mut self, count: usize) -> &'a [f64] {
        let (taken, rest) = self.0.split_at(count);
        self.0 = rest;
        taken
    }

    pub(crate) fn one(&mut self) -> f64 {
        self.take(1)[0]
    }

    /// A matrix stored as its lower triangle, row by row.
    pub(crate) fn symmetric(&mut self, size: usize) -> DMatrix<f64> {
        let lower = self.take(triangle(size));
        DMatrix::from_fn(size, size, |row, column| lower[triangle(row.max(column)) + row.min(column)])
    }
}
