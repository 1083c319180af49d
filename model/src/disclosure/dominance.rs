//! Finding the patients who would dominate sums of squares and products, so that training can leave them out.

use nalgebra::{DMatrix, DVector};

use super::{DOMINANT_SHARE, DisclosureRule};
use crate::math::median;

/// Among few rows of many columns, everyone dominates in some direction, and so nobody can be told apart.
/// A patient must also lie this many times as far out as the `min_count`th farthest, in squared distance.
const BEYOND_THE_CROWD: f64 = 3.0;
/// Keeps columns that are exactly collinear from making the scatter singular.
const LEAST_RIDGE: f64 = 1e-7;
/// The fewer rows there are for each column, the less their exact span means. The ridge grows by this power
/// of that ratio.
const RIDGE_POWER: i32 = 4;
const ROWS_AT_ONCE: usize = 256;

/// The indices of the patients who dominate. `leverages` holds each patient's share of the squares in the
/// direction that is worst for them.
fn dominant(rule: DisclosureRule, leverages: &[f64], max_share: f64) -> Vec<usize> {
    let odds = |share: f64| share / (1.0 - share).max(1e-12);
    let mut suspects: Vec<usize> =
        (0..leverages.len()).filter(|&place| leverages[place] > max_share).collect();
    if !suspects.is_empty() {
        let mut sorted = leverages.to_vec();
        let rank = rule.min_count().min(sorted.len().div_ceil(2)) - 1;
        let crowd = *sorted.select_nth_unstable_by(rank, |a, b| b.total_cmp(a)).1;
        suspects.retain(|&place| odds(leverages[place]) > BEYOND_THE_CROWD * odds(crowd));
    }
    suspects
}

/// The places of the values that dominate a column's squares about its mean, or are the few exceptions in a
/// constant one.
pub(crate) fn dominant_values(rule: DisclosureRule, values: &[f64]) -> Vec<usize> {
    if rule.is_off() || values.iter().all(|&value| value == values[0]) {
        return Vec::new();
    }
    let median = median(values.to_vec());
    let exceptions: Vec<usize> = (0..values.len()).filter(|&place| values[place] != median).collect();
    if rule.is_thin(exceptions.len() as f64) {
        return exceptions;
    }
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    let squares: f64 = values.iter().map(|value| (value - mean).powi(2)).sum();
    let shares = Vec::from_iter(values.iter().map(|value| (value - mean).powi(2) / squares));
    dominant(rule, &shares, DOMINANT_SHARE)
}

/// Those of `rows` that dominate the cross-products of `width` columns in any direction, which is their
/// leverage. They hold more than `max_share` of the squares there. That also finds the one patient who breaks
/// a relation that holds for all the others.
///
/// Each row is a patient. `write_values` writes a row's values, and returns how many times it counts.
pub(crate) fn dominant_rows(
    rule: DisclosureRule,
    rows: &[usize],
    width: usize,
    max_share: f64,
    write_values: impl Fn(usize, &mut [f64]) -> f64,
) -> Vec<usize> {
    if rule.is_off() || width == 0 || rows.is_empty() {
        return Vec::new();
    }
    let (mut mean, mut cells, mut total) = (DVector::<f64>::zeros(width), DVector::zeros(width), 0.0);
    // A running mean leaves a constant column exactly zero.
    for &row in rows {
        let copies = write_values(row, cells.as_mut_slice());
        total += copies;
        mean.zip_apply(&cells, |mean, cell| *mean += (cell - *mean) * (copies / total));
    }
    let centred_block = |rows: &[usize]| {
        let mut block = DMatrix::zeros(width, rows.len());
        for (&row, cells) in rows.iter().zip(block.as_mut_slice().chunks_exact_mut(width)) {
            let root = write_values(row, cells).sqrt();
            cells.iter_mut().zip(&mean).for_each(|(cell, mean)| *cell = root * (*cell - mean));
        }
        block
    };
    let dominating = |shares: Vec<f64>, max_share: f64| {
        Vec::from_iter(dominant(rule, &shares, max_share).into_iter().map(|place| rows[place]))
    };
    let blocks = || rows.chunks(ROWS_AT_ONCE).map(centred_block);
    let mut scatter: DMatrix<f64> = blocks().map(|block| &block * block.transpose()).sum();
    // Outliers in different columns would shield each other as a crowd.
    let mut largest = DVector::<f64>::zeros(width);
    for block in blocks() {
        block
            .column_iter()
            .for_each(|cells| largest.zip_apply(&cells, |top, cell| *top = top.max(cell * cell)));
    }
    for column in (0..width).filter(|&column| largest[column] > DOMINANT_SHARE * scatter[(column, column)]) {
        let shares: Vec<f64> = blocks()
            .flat_map(|block| {
                Vec::from_iter(block.row(column).iter().map(|cell| cell * cell / scatter[(column, column)]))
            })
            .collect();
        if let [row, ..] = dominating(shares, DOMINANT_SHARE)[..] {
            return vec![row];
        }
    }
    let ridge = (width as f64 / rows.len() as f64).powi(RIDGE_POWER).clamp(LEAST_RIDGE, 1.0);
    scatter.set_diagonal(&scatter.diagonal().map(|squares| squares * (1.0 + ridge) + 1e-12));
    let Some(inverse) = scatter.cholesky().map(|factor| factor.inverse()) else { return rows.to_vec() };
    let mut leverages = Vec::with_capacity(rows.len());
    for block in blocks() {
        leverages.extend((&inverse * &block).component_mul(&block).row_sum().iter());
    }
    dominating(leverages, max_share)
}

#[cfg(test)]
mod tests {
    use rand::RngExt;
    use rand_distr::StandardNormal;

    use super::*;
    use crate::math::random::Seed;

    fn found(rows: usize, width: usize, change: impl Fn(usize, &mut [f64])) -> Vec<usize> {
        dominant_rows(
            DisclosureRule::new(5),
            &Vec::from_iter(0..rows),
            width,
            DOMINANT_SHARE,
            |row, cells| {
                let mut random = Seed(row as u64).stream();
                cells.fill_with(|| random.sample(StandardNormal));
                change(row, cells);
                1.0
            },
        )
    }

    #[test]
    fn ordinary_rows_never_dominate_however_few_they_are() {
        for (rows, width) in [(12, 3), (20, 20), (30, 60), (40, 25), (500, 40)] {
            assert_eq!(found(rows, width, |_, _| ()), [0; 0], "{rows} by {width}");
        }
    }

    #[test]
    fn an_outlier_dominates_and_so_does_the_one_exception_to_a_formula() {
        assert_eq!(
            found(200, 24, |row, cells| cells
                .iter_mut()
                .for_each(|cell| *cell *= if row == 7 { 6.0 } else { 1.0 })),
            [7]
        );
        assert_eq!(found(200, 5, |row, cells| cells[0] = cells[1] + cells[2] + f64::from(row == 9)), [9]);
        let typos =
            |row: usize, cells: &mut [f64]| cells.get_mut(row).into_iter().for_each(|cell| *cell = 100.0);
        assert_eq!(found(200, 8, typos), [0]);
        assert_eq!(dominant_values(DisclosureRule::new(5), &[3.0, 2.0, 4.0, 3.0, 3.0, 3.0]), [1, 2]);
        assert_eq!(dominant_values(DisclosureRule::new(5), &[3.0, 3.0, 4.0, 3.0, 3.0, 3.0]), [2]);
    }
}
