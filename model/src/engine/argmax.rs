//! The branch that a gate picks for each row.

/// The first feature that holds the largest value in one row of a `[features, rows]` tensor.
#[inline]
pub(crate) fn argmax_of_row(values: &[f32], rows: usize, row: usize) -> usize {
    let at = |feature: usize| values[feature * rows + row];
    (1..values.len() / rows).fold(0, |best, next| if at(next) > at(best) { next } else { best })
}

/// For each row of a `[features, rows]` tensor, the first feature that holds its largest value.
pub(crate) fn argmax(values: &[f32], rows: usize) -> impl Iterator<Item = usize> {
    (0..rows).map(move |row| argmax_of_row(values, rows, row))
}
