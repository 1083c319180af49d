//! Which of a site's patients carry each predictor of a regression.
//!
//! Any combination of predictors can be worked out from their cross-products. So what counts is the part of a predictor that the
//! earlier ones do not explain. Few patients carry it if a category is rare, if two categories nearly agree, if a number has few
//! exceptions to one value, or if a few patients break a relation that holds for the rest.

use nalgebra::DMatrix;

use super::DisclosureRule;

/// Predictors are standardised, so a smaller residual is the rounding of single precision.
const NEGLIGIBLE: f64 = 1e-4;
/// A few patients cannot carry a predictor alone unless leaving them out would remove this share of its squares.
const SUSPECT_SHARE: f64 = 0.5;
/// A row whose leverage is this close to 1 is fitted exactly, and has no residual to speak of.
const LEAST_FREEDOM: f64 = 1e-6;

/// Some of a site's rows, with their weights.
#[derive(Clone, Copy)]
pub(super) struct WeightedRows<'a> {
    /// The values, as `[rows, columns]`.
    pub(super) values: &'a DMatrix<f64>,
    pub(super) weights: &'a [f64],
    /// Each row's patient, as a number below `patients`.
    pub(super) owners: &'a [usize],
    pub(super) patients: usize,
}

/// What one column adds to those before it.
pub(super) struct Direction {
    pub(super) column: usize,
    /// Each patient's part of its squares. It is empty if the earlier columns explain this one.
    pub(super) masses: Vec<f64>,
    /// How far those squares fall when each patient is left out (Belsley, Kuh and Welsch, 1980), or empty likewise.
    pub(super) falls: Vec<f64>,
    /// How many patients carry it: their exact number if they are few, and otherwise their effective number.
    pub(super) carriers: f64,
    /// Whether this site has too few patients to hide them by itself.
    pub(super) is_thin: bool,
}

/// Residuals that are orthogonal under some weights, by the modified Gram-Schmidt process.
struct Basis<'a> {
    weights: &'a [f64],
    /// Each residual, with its weighted squares.
    residuals: Vec<(Vec<f64>, f64)>,
}

impl Basis<'_> {
    fn product(&self, left: &[f64], right: &[f64]) -> f64 {
        self.weights.iter().zip(left).zip(right).map(|((weight, left), right)| weight * left * right).sum()
    }

    /// What the basis leaves of a `column`, also in the rows that have no weight.
    fn residual(&self, column: &[f64]) -> Vec<f64> {
        let mut residual = column.to_vec();
        for (earlier, squares) in &self.residuals {
            let slope = self.product(&residual, earlier) / squares;
            residual.iter_mut().zip(earlier).for_each(|(cell, earlier)| *cell -= slope * earlier);
        }
        residual
    }

    fn explains(&self, residual: &[f64]) -> bool {
        self.weights.iter().zip(residual).all(|(&weight, cell)| weight == 0.0 || cell.abs() < NEGLIGIBLE)
    }

    fn push(&mut self, residual: Vec<f64>) {
        let squares = self.product(&residual, &residual);
        self.residuals.push((residual, squares));
    }
}

/// The indices of the `count` largest `values`, largest first.
pub(super) fn largest(values: &[f64], count: usize) -> Vec<usize> {
    let (mut order, by_size) = (Vec::from_iter(0..values.len()), |a: &usize, b: &usize| {
        values[*b].total_cmp(&values[*a]).then(a.cmp(b))
    });
    if count < order.len() {
        order.select_nth_unstable_by(count, by_size);
        order.truncate(count);
    }
    order.sort_unstable_by(by_size);
    order
}

impl<'a> WeightedRows<'a> {
    pub(super) fn column(&self, column: usize) -> &'a [f64] {
        &self.values.as_slice()[column * self.owners.len()..][..self.owners.len()]
    }

    /// Each patient's total of a `value` of their rows.
    pub(super) fn by_patient(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut totals = vec![0.0; self.patients];
        self.owners.iter().enumerate().for_each(|(row, &patient)| totals[patient] += value(row));
        totals
    }

    /// The number of patients in whom these `values` are not all zero.
    pub(super) fn holders(&self, values: &[f64]) -> usize {
        let is_held = |row: usize| f64::from(self.weights[row] > 0.0 && values[row].abs() >= NEGLIGIBLE);
        self.by_patient(is_held).into_iter().filter(|&rows| rows > 0.0).count()
    }

    /// The direction of each of these `columns`, in turn.
    pub(super) fn directions(&self, columns: &[usize], rule: DisclosureRule) -> Vec<Direction> {
        let mut basis = Basis { weights: self.weights, residuals: Vec::new() };
        let (mut leverages, mut directions) = (vec![0.0; self.owners.len()], Vec::new());
        for (nth, &column) in columns.iter().enumerate() {
            let (residual, holders) =
                (basis.residual(self.column(column)), self.holders(self.column(column)));
            let has_few_holders = rule.is_thin(holders as f64);
            if basis.explains(&residual) {
                directions.push(Direction {
                    column,
                    masses: Vec::new(),
                    falls: Vec::new(),
                    carriers: 0.0,
                    is_thin: has_few_holders,
                });
                continue;
            }
            let square = |row: usize| self.weights[row] * residual[row] * residual[row];
            let masses = self.by_patient(square);
            let squares: f64 = masses.iter().sum();
            let falls = self.by_patient(|row| square(row) / f64::max(1.0 - leverages[row], LEAST_FREEDOM));
            let few = if has_few_holders {
                Some(holders)
            } else {
                let suspects = largest(&falls, rule.min_count().saturating_sub(1));
                let fall: f64 = suspects.iter().map(|&patient| falls[patient]).sum();
                (fall >= SUSPECT_SHARE * squares)
                    .then(|| self.sole_carriers(&suspects, &columns[..nth], column))
                    .flatten()
            };
            let effective = squares * squares / masses.iter().map(|mass| mass * mass).sum::<f64>();
            let carriers = few.map_or(effective.max(rule.min_count() as f64), |few| few as f64);
            directions.push(Direction { column, masses, falls, carriers, is_thin: few.is_some() });
            leverages.iter_mut().enumerate().for_each(|(row, leverage)| *leverage += square(row) / squares);
            basis.push(residual);
        }
        directions
    }

    /// If the `earlier` columns explain this `column` in all patients but some `suspects`, the number of those exceptions.
    fn sole_carriers(&self, suspects: &[usize], earlier: &[usize], column: usize) -> Option<usize> {
        let weight =
            |(patient, &weight): (&usize, &f64)| if suspects.contains(patient) { 0.0 } else { weight };
        let weights = Vec::from_iter(self.owners.iter().zip(self.weights).map(weight));
        let mut basis = Basis { weights: &weights, residuals: Vec::new() };
        for &earlier in earlier {
            let residual = basis.residual(self.column(earlier));
            if !basis.explains(&residual) {
                basis.push(residual);
            }
        }
        let residual = basis.residual(self.column(column));
        basis.explains(&residual).then(|| self.holders(&residual))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rand::RngExt;
    use rand_distr::StandardNormal;

    use super::*;
    use crate::math::random::Seed;

    /// The number of carriers of a `last` column, if they are few. Before it stand the intercept, two numbers and an indicator.
    fn few_carriers(rows: usize, seed: u64, last: impl Fn(usize, [f64; 3]) -> f64) -> Option<f64> {
        let mut random = Seed(seed).stream();
        let row = |row: usize| {
            let cells = [random.sample(StandardNormal), random.sample(StandardNormal), (row % 2) as f64];
            [1.0, cells[0], cells[1], cells[2], last(row, cells)]
        };
        let values = DMatrix::from_row_iterator(rows, 5, (0..rows).flat_map(row));
        let (weights, owners) = (vec![1.0; rows], Vec::from_iter(0..rows));
        let table = WeightedRows { values: &values, weights: &weights, owners: &owners, patients: rows };
        let direction = table.directions(&[0, 1, 2, 3, 4], DisclosureRule::new(5)).pop().unwrap();
        direction.is_thin.then_some(direction.carriers)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_few_exceptions_to_anything_are_counted(rows in 25..300usize, exceptions in 1..9usize, seed: u64) {
            let usual: [fn([f64; 3]) -> f64; 4] = [|_| 0.0, |_| 1.0, |cells| cells[2], |cells| cells[0] + cells[1]];
            for usual in usual {
                let found = few_carriers(rows, seed, |row, cells| usual(cells) + f64::from(row < exceptions));
                prop_assert_eq!(found, (exceptions < 5).then_some(exceptions as f64));
            }
        }

        #[test]
        fn a_skewed_number_is_carried_by_all(rows in 12..300usize, seed: u64) {
            prop_assert_eq!(few_carriers(rows, seed, |_, cells| (2.0 * cells[0]).exp()), None);
        }
    }
}
