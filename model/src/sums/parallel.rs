//! Sums over many rows, on several threads.

use rayon::prelude::*;

use super::Sum;

/// Work is cut at fixed places and added in order, so the number of threads cannot change a sum.
const ROWS_PER_TASK: usize = 1024;
const TASKS_AT_ONCE: usize = 16;
/// Fewer tasks run at once for a long sum, so that together they hold about this many numbers at most.
const NUMBERS_AT_ONCE: usize = 1 << 21;

/// The sum over all `rows`. `add` is given some of them at a time, and a copy of `zero` to add them to.
pub(crate) fn add_up<S: Sum>(rows: &[u32], zero: &S, add: impl Fn(&[u32], &mut S) + Sync) -> S {
    let (mut total, mut parts) = (zero.clone(), Vec::new());
    let tasks = (NUMBERS_AT_ONCE / zero.size().max(1)).clamp(1, TASKS_AT_ONCE);
    for rows in rows.chunks(ROWS_PER_TASK * tasks) {
        let sum_of = |rows: &[u32]| {
            let mut part = zero.clone();
            add(rows, &mut part);
            part
        };
        rows.par_chunks(ROWS_PER_TASK).map(sum_of).collect_into_vec(&mut parts);
        parts.iter().for_each(|part| total.add(part));
    }
    total
}
