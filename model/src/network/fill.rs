//! The fill of equation 1. The paper's is zero; this one is the best linear guess from the row's other numbers.
//! The network then has only the curves to learn, and not a regression for every pattern of gaps. It is shown the numbers
//! whitened, and corrects the fill in units of its error, so that near-exact relations do not drown in its own noise.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use crate::data::{Example, FieldIndex, Layout, Role};
use crate::engine::{Matrix, View, add_product};
use crate::math::kernels::{ln, vectorised, zip1};
use crate::math::symmetric;

/// In standard deviations. A line through odd cells can lead far beyond that.
const FARTHEST: f64 = 6.0;
/// Added to each axis's variance before whitening, so that an exact relation does not magnify rounding.
const WHITENING_RIDGE: f64 = 0.01;
/// Added to a guess's variance, so that the network can correct even the surest.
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
    /// Its symmetric root, which leaves each number as like itself as whitening can.
    whitening: Vec<f32>,
}

/// A cell that is in view, or else the guess at it.
pub(super) struct Filled {
    pub(super) field: FieldIndex,
    pub(super) value: f32,
    /// The logarithm of a guess's standard deviation, and zero for a cell in view.
    pub(super) scale: f32,
}

/// Buffers for one row after another.
#[derive(Default)]
pub(super) struct Scratch {
    gaps: Vec<usize>,
    deviations: Vec<f64>,
    /// The gaps' normal equations, each followed by its right-hand side.
    equations: Vec<f64>,
    /// The gaps' covariance, given the other cells.
    covariance: Vec<f64>,
    scales: Vec<f32>,
    /// A batch's numbers, before and after whitening.
    plain: Vec<f32>,
    white: Vec<f32>,
}

impl LinearFill {
    /// `None` unless the `covariance` is positive definite.
    pub(crate) fn new(fields: Vec<FieldIndex>, mean: Vec<f64>, covariance: DMatrix<f64>) -> Option<Self> {
        let mut axes = symmetric::axes(covariance.clone(), 1e-12)?;
        axes.eigenvalues.apply(|own| *own = (*own + WHITENING_RIDGE).sqrt().recip());
        let whitening = axes.recompose().iter().map(|&cell| cell as f32).collect();
        let precision = covariance.cholesky()?.inverse().iter().map(|&cell| cell as f32).collect();
        Some(Self { fields, mean, precision, whitening })
    }

    pub(crate) fn fits(&self, layout: &Layout) -> bool {
        let is_input = |&field: &FieldIndex| {
            layout.fields.get(field).is_some_and(|own| own.is_number() && !own.is_gold())
        };
        self.fields.iter().all(is_input)
            && self.mean.iter().all(|mean| mean.is_finite())
            && self.precision.iter().chain(&self.whitening).all(|cell| cell.is_finite())
            && self.mean.len() == self.fields.len()
            && [&self.precision, &self.whitening].iter().all(|own| own.len() == self.fields.len().pow(2))
    }

    /// The mean share of a field's variance that the row's other numbers leave open. For a label that is all of it.
    pub(crate) fn noise(&self, layout: &Layout) -> f64 {
        if self.fields.is_empty() {
            return 1.0;
        }
        let variances =
            self.precision.iter().step_by(self.fields.len() + 1).map(|&own| f64::from(own).recip().min(1.0));
        let of_a_number = variances.sum::<f64>() / self.fields.len() as f64;
        1.0 - (1.0 - of_a_number) * layout.continuous as f64 / layout.fields.len() as f64
    }

    /// Whitens its fields in a batch's `input`.
    pub(super) fn whiten(
        &self,
        layout: &Layout,
        input: &mut Matrix,
        Scratch { plain, white, .. }: &mut Scratch,
    ) {
        if self.fields.is_empty() {
            return;
        }
        let features = self.fields.iter().filter_map(|&field| match layout.fields[field].role {
            Role::Input { input, .. } => Some(input.nth(0)),
            _ => None,
        });
        let (size, rows, farthest) = (self.fields.len(), input.rows, FARTHEST as f32);
        plain.clear();
        features.clone().for_each(|feature| plain.extend_from_slice(input.feature(feature)));
        white.clear();
        white.resize(plain.len(), 0.0);
        add_product(white, View::new(&self.whitening, size, size), View::new(plain, size, rows));
        for (feature, white) in features.zip(white.chunks_exact(rows)) {
            zip1(input.feature_mut(feature), white, |cell, white| *cell = white.clamp(-farthest, farthest));
        }
    }

    /// Each of its fields in this row.
    pub(super) fn filled(&self, example: &Example, scratch: &mut Scratch) -> impl Iterator<Item = Filled> {
        let Scratch { gaps, deviations, .. } = scratch;
        gaps.clear();
        deviations.clear();
        for (place, (&field, mean)) in self.fields.iter().zip(&self.mean).enumerate() {
            let cell = example.seen(field);
            gaps.extend(cell.is_none().then_some(place));
            deviations.push(cell.map_or(0.0, |cell| f64::from(cell) - mean));
        }
        vectorised(
            #[inline(always)]
            || {
                self.solve(scratch);
                scratch.note_scales();
            },
        );
        let values =
            scratch.deviations.iter().zip(&self.mean).map(|(deviation, mean)| (deviation + mean) as f32);
        self.fields.iter().zip(values).zip(&scratch.scales).map(|((&field, value), &scale)| Filled {
            field,
            value,
            scale,
        })
    }

    /// Gaussian elimination on the upper triangle, which writes the gaps' deviations.
    #[inline(always)]
    fn solve(&self, Scratch { gaps, deviations, equations, .. }: &mut Scratch) {
        let (size, width) = (self.fields.len(), gaps.len() + 1);
        equations.clear();
        for &gap in gaps.iter() {
            let row = &self.precision[gap * size..][..size];
            equations.extend(gaps.iter().map(|&other| f64::from(row[other])));
            // The row times the deviations, in four lanes so that it is vectorised.
            let mut sums = [0.0; 4];
            let ((cells, last_cells), (own, last)) = (row.as_chunks::<4>(), deviations.as_chunks::<4>());
            for (cells, own) in cells.iter().zip(own) {
                sums = std::array::from_fn(|lane| sums[lane] + f64::from(cells[lane]) * own[lane]);
            }
            let rest = last_cells.iter().zip(last).map(|(&cell, own)| f64::from(cell) * own);
            equations.push(-sums.into_iter().chain(rest).sum::<f64>());
        }
        for pivot in 0..gaps.len() {
            let (own, later) = equations[pivot * width..].split_at_mut(width);
            own[pivot] = own[pivot].max(LEAST_PIVOT).recip();
            for (place, row) in (pivot + 1..).zip(later.chunks_exact_mut(width)) {
                let factor = own[place] * own[pivot];
                row[place..].iter_mut().zip(&own[place..]).for_each(|(cell, own)| *cell -= factor * own);
            }
        }
        for (pivot, row) in equations.chunks_exact(width).enumerate().rev() {
            let known =
                row.iter().zip(gaps.iter()).skip(pivot + 1).map(|(cell, &gap)| cell * deviations[gap]);
            deviations[gaps[pivot]] = (row[width - 1] - known.sum::<f64>()) * row[pivot];
        }
        gaps.iter().for_each(|&gap| deviations[gap] = deviations[gap].clamp(-FARTHEST, FARTHEST));
    }
}

impl Scratch {
    /// Inverts the eliminated equations from the last gap up (Takahashi's recurrence), for the gaps' variances.
    #[inline(always)]
    fn note_scales(&mut self) {
        let Self { gaps, deviations, equations, covariance, scales, .. } = self;
        let size = gaps.len();
        scales.clear();
        scales.resize(deviations.len(), 0.0);
        covariance.clear();
        covariance.resize(size * size, 0.0);
        for (pivot, row) in equations.chunks_exact(size + 1).enumerate().rev() {
            let (own, later) = covariance[pivot * size..].split_at_mut(size);
            for (place, other) in (pivot + 1..).zip(later.chunks_exact(size)) {
                let factor = row[place] * row[pivot];
                own[pivot + 1..]
                    .iter_mut()
                    .zip(&other[pivot + 1..])
                    .for_each(|(own, other)| *own -= factor * other);
            }
            let explained: f64 = (pivot + 1..size).map(|place| row[place] * own[place]).sum();
            own[pivot] = row[pivot] * (1.0 - explained);
            (pivot + 1..)
                .zip(later.chunks_exact_mut(size))
                .for_each(|(place, other)| other[pivot] = own[place]);
            scales[gaps[pivot]] = 0.5 * ln((own[pivot] as f32).max(0.0) + LEAST_VARIANCE);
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
    fn gaps_get_their_conditional_mean_and_variance_and_other_cells_stay() {
        let (mut random, mut scratch) = (Seed(1).stream(), Scratch::default());
        for size in 2..20 {
            let root = DMatrix::from_fn(size, 2 * size, |_, _| random.random_range(-1.0..1.0));
            let covariance = &root * root.transpose() / size as f64;
            let fill =
                LinearFill::new((0..size).map(FieldIndex).collect(), vec![0.5; size], covariance.clone());
            let cell = |place| if place > 0 && random.random_bool(0.4) { f32::NAN } else { random.random() };
            let cells: Vec<f32> = (0..size).map(cell).collect();
            let seen = Vec::from_iter((0..size).filter(|&place| !cells[place].is_nan()));
            let known =
                DVector::from_iterator(seen.len(), seen.iter().map(|&place| f64::from(cells[place]) - 0.5));
            let cross = covariance.select_columns(&seen);
            let factor = cross.select_rows(&seen).cholesky().unwrap();
            let (right, left) =
                (&cross * factor.solve(&known), &covariance - &cross * factor.solve(&cross.transpose()));
            for Filled { field: FieldIndex(place), value, scale } in
                fill.unwrap().filled(&Example::new(cells.into()), &mut scratch)
            {
                assert!((f64::from(value) - 0.5 - right[place]).abs() < 1e-4);
                let variance =
                    if seen.contains(&place) { 1.0 } else { left[(place, place)] as f32 + LEAST_VARIANCE };
                assert!(((2.0 * scale).exp() / variance - 1.0).abs() < 1e-3);
            }
        }
    }

    #[test]
    fn noise_is_what_other_numbers_leave_open_and_all_of_a_label() {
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
