//! The choice of the rows in which rules are sought and checked.

/// The fractional part of the golden ratio.
const GOLDEN_FRACTION: f64 = 0.618_033_988_749_895;

/// Up to `max_rows` rows, from all over a table of this many `rows`.
pub(super) fn spread_rows(rows: usize, max_rows: usize) -> impl Iterator<Item = u32> {
    // A stride could keep step with visits or forms, and the golden ratio's multiples never do.
    let place = move |nth: usize| (nth as f64 * GOLDEN_FRACTION).fract() * rows as f64;
    (0..rows.min(max_rows)).map(move |nth| if rows <= max_rows { nth as u32 } else { place(nth) as u32 })
}
