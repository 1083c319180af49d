//! The width of 90% intervals, from histograms of the errors in predicted standard deviations.

use crate::math::Z90;

const BINS: usize = 32;
/// The width of a bin, in standard deviations.
const BIN_WIDTH: f64 = 0.125;
/// A column's errors are joined by this many drawn from all columns' errors.
const PRIOR_CELLS: f64 = 30.0;
/// A half-width is sought in hundredths of a standard deviation, up to so many.
const MOST_HUNDREDTHS: u32 = 400;

/// Counts of errors, by their size in predicted standard deviations.
pub(super) type Deviations = [f64; BINS];

pub(super) fn count_deviation(deviations: &mut Deviations, standard_deviations: f64) {
    deviations[((standard_deviations / BIN_WIDTH) as usize).min(BINS - 1)] += 1.0;
}

pub(super) fn added<'a>(parts: impl IntoIterator<Item = &'a Deviations>) -> Deviations {
    parts.into_iter().fold([0.0; BINS], |sum, part| std::array::from_fn(|bin| sum[bin] + part[bin]))
}

/// The share of the errors that lie within so many standard deviations.
fn coverage(deviations: &Deviations, half_width: f64) -> f64 {
    let inside = deviations
        .iter()
        .enumerate()
        .map(|(bin, count)| count * (half_width / BIN_WIDTH - bin as f64).clamp(0.0, 1.0));
    inside.sum::<f64>() / deviations.iter().sum::<f64>().max(1e-9)
}

/// How many standard deviations hold 90% of a `column`'s errors. Where those are few, it leans on the errors of `all_columns`.
pub(super) fn half_width(column: &Deviations, all_columns: &Deviations) -> f64 {
    let prior = PRIOR_CELLS / all_columns.iter().sum::<f64>().max(1e-9);
    let joined = std::array::from_fn(|bin| column[bin] + prior * all_columns[bin]);
    (1..=MOST_HUNDREDTHS)
        .map(|hundredths| f64::from(hundredths) / 100.0)
        .find(|&half_width| coverage(&joined, half_width) >= 0.9)
        .unwrap_or(Z90)
}

/// How many of a column's errors lie inside their interval, where each half of the rows sets the width for the other half.
pub(super) fn covered_out_of_sample(column: &[Deviations; 2], all_columns: &[Deviations; 2]) -> f64 {
    let inside = |half: usize| {
        let half_width = half_width(&column[1 - half], &all_columns[1 - half]);
        column[half].iter().sum::<f64>() * coverage(&column[half], half_width)
    };
    inside(0) + inside(1)
}
