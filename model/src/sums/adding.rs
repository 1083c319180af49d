//! Adding over many rows, on several threads.

use rayon::prelude::*;

use super::Sum;

/// Work is cut at fixed places and added in order, so the number of threads cannot change a sum.
const ROWS_PER_TASK: usize = 1024;
const TASKS_AT_ONCE: usize = 16;
/// Long sums go fewer at a time, to bound memory.
const NUMBERS_AT_ONCE: usize = 1 << 21;

/// The sum that `add` makes of all `rows`, some at a time.
pub(crate) fn add_up<S: Sum>(rows: &[u32], zero: &S, add: impl Fn(&[u32], &mut S) + Sync) -> S {
    let (mut total, mut parts) = (zero.clone(), Vec::new());
    let tasks = (NUMBERS_AT_ONCE / zero.size().max(1)).clamp(1, TASKS_AT_ONCE);
    for rows in rows.chunks(ROWS_PER_TASK * tasks) {
        let part = |rows: &[u32]| {
            let mut part = zero.clone();
            add(rows, &mut part);
            part
        };
        rows.par_chunks(ROWS_PER_TASK).map(part).collect_into_vec(&mut parts);
        parts.iter().for_each(|part| total.add(part));
    }
    total
}
