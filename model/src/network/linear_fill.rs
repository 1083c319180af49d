//! The fill of equation 1. The paper's is zero; this one is the best linear prediction from the row's other
//! numbers. The network then has only the curves to learn, and not a regression for every pattern of missing
//! values. It is shown the numbers whitened, and corrects the fill in units of its error, so that near-exact
//! relations do not drown in its own noise.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use crate::data::{Example, FieldIndex, FieldRole, Layout};
use crate::engine::{Matrix, MatrixView, add_product};
use crate::math::kernels::{ln, vectorised, zip1};
use crate::math::symmetric;

/// Fills and whitened numbers are clamped to so many standard deviations, because a line through odd cells
/// can lead far.
const LARGEST_DEVIATION: f64 = 6.0;
/// Added to each axis's variance before whitening, so that an exact relation does not magnify rounding.
const WHITENING_RIDGE: f64 = 0.01;
/// Added to a fill's variance, so that the network can correct even the surest.
const LEAST_VARIANCE: f32 = 0.003;
/// Keeps a division finite, whatever a damaged model holds.
const LEAST_PIVOT: f64 = 1e-12;

/// A Gaussian over some of the numbers. It is empty where the model does without.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LinearFill {
    fields: Vec<FieldIndex>,
    mean: Vec<f64>,
    /// The inverse of the covariance.
    precision: Vec<f32>,
    /// The symmetric root of the precision (ZCA whitening), which leaves each number as like itself as
    /// whitening can.
    whitening: Vec<f32>,
}

/// A visible cell, or the fill of one that is not.
pub(super) struct FilledCell {
    pub(super) field: FieldIndex,
    pub(super) value: f32,
    /// The logarithm of a fill's standard deviation, and zero for a visible cell.
    pub(super) scale: f32,
}

/// Buffers for one row after another.
#[derive(Default)]
pub(super) struct FillScratch {
    missing: Vec<usize>,
    deviations: Vec<f64>,
    /// The normal equations of the missing cells, each followed by its right-hand side.
    equations: Vec<f64>,
    /// The covariance of the missing cells, given the others.
    covariance: Vec<f64>,
    scales: Vec<f32>,
    /// A batch's numbers, before and after whitening.
    plain: Vec<f32>,
    whitened: Vec<f32>,
}

impl LinearFill {
    /// The fill of these `fields` from their mean and covariance, or `None` unless that is positive definite.
    pub(crate) fn new(fields: Vec<FieldIndex>, mean: Vec<f64>, covariance: DMatrix<f64>) -> Option<Self> {
        let mut axes = symmetric::eigendecomposition(covariance.clone(), 1e-12)?;
        axes.eigenvalues.apply(|eigenvalue| *eigenvalue = (*eigenvalue + WHITENING_RIDGE).sqrt().recip());
        let whitening = axes.recompose().iter().map(|&cell| cell as f32).collect();
        let precision = covariance.cholesky()?.inverse().iter().map(|&cell| cell as f32).collect();
        Some(Self { fields, mean, precision, whitening })
    }

    pub(crate) fn fits(&self, layout: &Layout) -> bool {
        let is_input = |&field: &FieldIndex| {
            layout.fields.get(field).is_some_and(|field| field.is_number() && !field.is_gold())
        };
        self.fields.iter().all(is_input)
            && self.mean.iter().all(|mean| mean.is_finite())
            && self.precision.iter().chain(&self.whitening).all(|cell| cell.is_finite())
            && self.mean.len() == self.fields.len()
            && [&self.precision, &self.whitening]
                .iter()
                .all(|matrix| matrix.len() == self.fields.len().pow(2))
    }

    /// The mean share of a field's variance that the row's other numbers leave unexplained. For a categorical
    /// field that is all of it.
    pub(crate) fn noise(&self, layout: &Layout) -> f64 {
        if self.fields.is_empty() {
            return 1.0;
        }
        let variances = self
            .precision
            .iter()
            .step_by(self.fields.len() + 1)
            .map(|&precision| f64::from(precision).recip().min(1.0));
        let of_a_number = variances.sum::<f64>() / self.fields.len() as f64;
        1.0 - (1.0 - of_a_number) * layout.continuous as f64 / layout.fields.len() as f64
    }

    /// Whitens its fields in a batch's `input`.
    pub(super) fn whiten(
        &self,
        layout: &Layout,
        input: &mut Matrix,
        FillScratch { plain, whitened, .. }: &mut FillScratch,
    ) {
        if self.fields.is_empty() {
            return;
        }
        let features = self.fields.iter().filter_map(|&field| match layout.fields[field].role {
            FieldRole::Input { input, .. } => Some(input.nth(0)),
            _ => None,
        });
        let (size, rows, largest) = (self.fields.len(), input.rows, LARGEST_DEVIATION as f32);
        plain.clear();
        features.clone().for_each(|feature| plain.extend_from_slice(input.feature(feature)));
        whitened.clear();
        whitened.resize(plain.len(), 0.0);
        add_product(
            whitened,
            MatrixView::new(&self.whitening, size, size),
            MatrixView::new(plain, size, rows),
        );
        for (feature, whitened) in features.zip(whitened.chunks_exact(rows)) {
            zip1(input.feature_mut(feature), whitened, |cell, whitened| {
                *cell = whitened.clamp(-largest, largest)
            });
        }
    }

    /// The value of each of the fill's fields in this row.
    pub(super) fn filled(
        &self,
        example: &Example,
        scratch: &mut FillScratch,
    ) -> impl Iterator<Item = FilledCell> {
        let FillScratch { missing, deviations, .. } = scratch;
        missing.clear();
        deviations.clear();
        for (position, (&field, mean)) in self.fields.iter().zip(&self.mean).enumerate() {
            let cell = example.seen(field);
            missing.extend(cell.is_none().then_some(position));
            deviations.push(cell.map_or(0.0, |cell| f64::from(cell) - mean));
        }
        vectorised(
            #[inline(always)]
            || {
                self.solve(scratch);
                scratch.set_scales();
            },
        );
        let values =
            scratch.deviations.iter().zip(&self.mean).map(|(deviation, mean)| (deviation + mean) as f32);
        self.fields.iter().zip(values).zip(&scratch.scales).map(|((&field, value), &scale)| FilledCell {
            field,
            value,
            scale,
        })
    }

    /// Solves for the missing cells' deviations, by Gaussian elimination on the upper triangle.
    #[inline(always)]
    fn solve(&self, FillScratch { missing, deviations, equations, .. }: &mut FillScratch) {
        let (size, width) = (self.fields.len(), missing.len() + 1);
        equations.clear();
        for &lacked in missing.iter() {
            let row = &self.precision[lacked * size..][..size];
            equations.extend(missing.iter().map(|&other| f64::from(row[other])));
            // The row times the deviations, in four lanes so that it is vectorised.
            let mut sums = [0.0; 4];
            let ((cells, last_cells), (blocks, last)) = (row.as_chunks::<4>(), deviations.as_chunks::<4>());
            for (cells, block) in cells.iter().zip(blocks) {
                sums = std::array::from_fn(|lane| sums[lane] + f64::from(cells[lane]) * block[lane]);
            }
            let rest = last_cells.iter().zip(last).map(|(&cell, deviation)| f64::from(cell) * deviation);
            equations.push(-sums.into_iter().chain(rest).sum::<f64>());
        }
        for pivot in 0..missing.len() {
            let (pivot_row, later) = equations[pivot * width..].split_at_mut(width);
            pivot_row[pivot] = pivot_row[pivot].max(LEAST_PIVOT).recip();
            for (position, row) in (pivot + 1..).zip(later.chunks_exact_mut(width)) {
                let factor = pivot_row[position] * pivot_row[pivot];
                row[position..]
                    .iter_mut()
                    .zip(&pivot_row[position..])
                    .for_each(|(cell, above)| *cell -= factor * above);
            }
        }
        for (pivot, row) in equations.chunks_exact(width).enumerate().rev() {
            let known = row
                .iter()
                .zip(missing.iter())
                .skip(pivot + 1)
                .map(|(cell, &lacked)| cell * deviations[lacked]);
            deviations[missing[pivot]] = (row[width - 1] - known.sum::<f64>()) * row[pivot];
        }
        missing.iter().for_each(|&lacked| {
            deviations[lacked] = deviations[lacked].clamp(-LARGEST_DEVIATION, LARGEST_DEVIATION)
        });
    }
}

impl FillScratch {
    /// Sets the missing cells' scales. Their variances come from inverting the eliminated equations from the
    /// last up (Takahashi's recurrence).
    #[inline(always)]
    fn set_scales(&mut self) {
        let Self { missing, deviations, equations, covariance, scales, .. } = self;
        let size = missing.len();
        scales.clear();
        scales.resize(deviations.len(), 0.0);
        covariance.clear();
        covariance.resize(size * size, 0.0);
        for (pivot, row) in equations.chunks_exact(size + 1).enumerate().rev() {
            let (pivot_row, later) = covariance[pivot * size..].split_at_mut(size);
            for (position, other) in (pivot + 1..).zip(later.chunks_exact(size)) {
                let factor = row[position] * row[pivot];
                pivot_row[pivot + 1..]
                    .iter_mut()
                    .zip(&other[pivot + 1..])
                    .for_each(|(cell, other)| *cell -= factor * other);
            }
            let explained: f64 = (pivot + 1..size).map(|position| row[position] * pivot_row[position]).sum();
            pivot_row[pivot] = row[pivot] * (1.0 - explained);
            (pivot + 1..)
                .zip(later.chunks_exact_mut(size))
                .for_each(|(position, other)| other[pivot] = pivot_row[position]);
            scales[missing[pivot]] = 0.5 * ln((pivot_row[pivot] as f32).max(0.0) + LEAST_VARIANCE);
        }
    }
}

#[cfg(test)]
mod tests {
    use nalgebra::DVector;
    use rand::RngExt;

    use super::*;
    use crate::math::random::Seed;

    #[test]
    fn missing_cells_get_their_conditional_mean_and_variance_and_other_cells_stay() {
        let (mut random, mut scratch) = (Seed(1).stream(), FillScratch::default());
        for size in 2..20 {
            let root = DMatrix::from_fn(size, 2 * size, |_, _| random.random_range(-1.0..1.0));
            let covariance = &root * root.transpose() / size as f64;
            let fill =
                LinearFill::new((0..size).map(FieldIndex).collect(), vec![0.5; size], covariance.clone());
            let cell =
                |position| if position > 0 && random.random_bool(0.4) { f32::NAN } else { random.random() };
            let cells: Vec<f32> = (0..size).map(cell).collect();
            let seen = Vec::from_iter((0..size).filter(|&position| !cells[position].is_nan()));
            let known = DVector::from_iterator(
                seen.len(),
                seen.iter().map(|&position| f64::from(cells[position]) - 0.5),
            );
            let cross = covariance.select_columns(&seen);
            let factor = cross.select_rows(&seen).cholesky().unwrap();
            let (expected, remaining) =
                (&cross * factor.solve(&known), &covariance - &cross * factor.solve(&cross.transpose()));
            for FilledCell { field: FieldIndex(position), value, scale } in
                fill.unwrap().filled(&Example::new(cells.into()), &mut scratch)
            {
                assert!((f64::from(value) - 0.5 - expected[position]).abs() < 1e-4);
                let variance = if seen.contains(&position) {
                    1.0
                } else {
                    remaining[(position, position)] as f32 + LEAST_VARIANCE
                };
                assert!(((2.0 * scale).exp() / variance - 1.0).abs() < 1e-3);
            }
        }
    }

    #[test]
    fn noise_is_what_other_numbers_leave_unexplained_and_all_of_a_category() {
        let layout = Layout::new(&crate::network::tests::schema(2, &[2]));
        let covariance = DMatrix::from_row_slice(2, 2, &[1.0, 0.8, 0.8, 1.0]);
        let fill = LinearFill::new(vec![FieldIndex(0), FieldIndex(1)], vec![0.0; 2], covariance).unwrap();
        assert!((fill.noise(&layout) - (0.36 + 0.36 + 1.0) / 3.0).abs() < 1e-6);
        assert_eq!(LinearFill::default().noise(&layout), 1.0);
    }

    #[test]
    fn whitened_numbers_are_uncorrelated() {
        let covariance = DMatrix::from_row_slice(2, 2, &[1.0, 0.8, 0.8, 1.0]);
        let fill = LinearFill::new(vec![FieldIndex(0), FieldIndex(1)], vec![0.0; 2], covariance.clone());
        let whitening = DMatrix::from_vec(2, 2, fill.unwrap().whitening).cast::<f64>();
        assert!((&whitening * covariance * &whitening - DMatrix::identity(2, 2)).amax() < 0.05);
    }
}
