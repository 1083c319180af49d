//! The fill of equation 1. The paper's is zero; this one is the best linear guess from the row's other numbers.
//! The network then has only the curves to learn, and not a regression for every pattern of gaps.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use crate::data::{Example, FieldIndex, Layout};
use crate::math::kernels::vectorised;

/// In standard deviations. A line through odd cells can lead far beyond that.
const FARTHEST: f64 = 6.0;
/// Keeps a division finite, whatever a damaged model holds.
const LEAST_PIVOT: f64 = 1e-12;

/// A Gaussian over some of the numbers. It is empty where the model does without.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct LinearFill {
    fields: Vec<FieldIndex>,
    mean: Vec<f64>,
    /// The inverse of the covariance.
    precision: Vec<f32>,
}

/// Buffers for one row after another.
#[derive(Default)]
pub(super) struct Scratch {
    gaps: Vec<usize>,
    deviations: Vec<f64>,
    /// The gaps' normal equations, each followed by its right-hand side.
    equations: Vec<f64>,
}

impl LinearFill {
    /// `None` unless the `covariance` is positive definite.
    pub(crate) fn new(fields: Vec<FieldIndex>, mean: Vec<f64>, covariance: DMatrix<f64>) -> Option<Self> {
        let precision = covariance.cholesky()?.inverse().iter().map(|&cell| cell as f32).collect();
        Some(Self { fields, mean, precision })
    }

    pub(crate) fn fits(&self, layout: &Layout) -> bool {
        let is_input = |&field: &FieldIndex| {
            layout.fields.get(field).is_some_and(|own| own.is_number() && !own.is_gold())
        };
        self.fields.iter().all(is_input)
            && self
                .mean
                .iter()
                .copied()
                .chain(self.precision.iter().map(|&cell| cell.into()))
                .all(f64::is_finite)
            && self.mean.len() == self.fields.len()
            && self.precision.len() == self.fields.len().pow(2)
    }

    /// Each of its fields, with the cell that is in view or else the guess at it.
    pub(super) fn filled(
        &self,
        example: &Example,
        scratch: &mut Scratch,
    ) -> impl Iterator<Item = (FieldIndex, f32)> {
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
            || self.solve(scratch),
        );
        let values =
            scratch.deviations.iter().zip(&self.mean).map(|(deviation, mean)| (deviation + mean) as f32);
        self.fields.iter().copied().zip(values)
    }

    /// Gaussian elimination on the upper triangle, which writes the gaps' deviations.
    #[inline(always)]
    fn solve(&self, Scratch { gaps, deviations, equations }: &mut Scratch) {
        let (size, width) = (self.fields.len(), gaps.len() + 1);
        equations.clear();
        for &gap in gaps.iter() {
            let row = &self.precision[gap * size..][..size];
            equations.extend(gaps.iter().map(|&other| f64::from(row[other])));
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

#[cfg(test)]
mod tests {
    use nalgebra::DVector;
    use rand::RngExt;

    use super::*;
    use crate::math::random::Seed;

    #[test]
    fn gaps_get_their_conditional_mean_and_other_cells_stay() {
        let (mut random, mut scratch) = (Seed(1).stream(), Scratch::default());
        for size in 2..20 {
            let root = DMatrix::from_fn(size, 2 * size, |_, _| random.random_range(-1.0..1.0));
            let covariance = &root * root.transpose();
            let fill =
                LinearFill::new((0..size).map(FieldIndex).collect(), vec![0.5; size], covariance.clone());
            let cell = |place| if place > 0 && random.random_bool(0.4) { f32::NAN } else { random.random() };
            let cells: Vec<f32> = (0..size).map(cell).collect();
            let seen = Vec::from_iter((0..size).filter(|&place| !cells[place].is_nan()));
            let known =
                DVector::from_iterator(seen.len(), seen.iter().map(|&place| f64::from(cells[place]) - 0.5));
            let cross = covariance.select_columns(&seen);
            let right = &cross * cross.select_rows(&seen).cholesky().unwrap().solve(&known);
            for (field, found) in fill.unwrap().filled(&Example::new(cells.into()), &mut scratch) {
                assert!((f64::from(found) - 0.5 - right[field.0]).abs() < 1e-4);
            }
        }
    }
}
