//! The numbers that a term works out from a row: an expression, and the basis of a natural cubic spline in it.
//!
//! The basis is that of Harrell (2015, section 2.4.5). Its first function is the variable itself, so a test of the others is one of linearity.

use crate::data::{Column, ColumnIndex, Schema};
use crate::rules::Calculation;

/// So many made-up rows show what values an expression typically has.
const TYPICAL_ROWS: usize = 64;
/// An expression is taken for a straight line if it bends by less than this share of its range.
const STRAIGHT: f64 = 1e-4;

/// An expression of a formula's columns, or a spline in one.
pub(crate) struct Transform {
    /// The factor as the plan writes it.
    pub(crate) name: String,
    /// The expression alone.
    pub(crate) variable: String,
    /// Sets it apart from the formula's other transforms.
    pub(super) id: usize,
    calculation: Calculation,
    /// The positions of its columns in the formula.
    pub(crate) positions: Vec<usize>,
    /// The degrees of freedom that the plan asks of a spline, or 1.
    pub(crate) degrees: usize,
    /// A spline's knots, in rising order. With fewer than three it is a straight line.
    pub(crate) knots: Vec<f64>,
    /// Values that the expression typically has, in rising order.
    pub(crate) typical: Vec<f64>,
    /// Whether the expression is a straight line in its one column.
    is_straight: bool,
}

/// The cell below which about this `share` of a column lies.
fn typical_cell(column: &Column, share: f64) -> f32 {
    let mut below = 0.0;
    let reaches = |part: &f64| {
        below += part;
        below >= share
    };
    column.quantile(share).unwrap_or_else(|| column.shares().iter().position(reaches).unwrap_or(0) as f64)
        as f32
}

/// Values that a `column` typically has, in rising order. They come from the pooled statistics, and are no patient's.
pub(crate) fn typical_values(column: &Column) -> Vec<f64> {
    // A quantile just above zero, in a column of whole numbers, would have a huge reciprocal.
    let step = column.precision();
    let possible = |value: f64| if step > 0.0 { (value / step).round() * step } else { value };
    (0..TYPICAL_ROWS)
        .map(|row| possible(typical_cell(column, (row as f64 + 0.5) / TYPICAL_ROWS as f64).into()))
        .collect()
}

/// The mean and the standard deviation of some `values`, as far as they have any.
fn centre_and_unit(values: impl ExactSizeIterator<Item = f64> + Clone) -> (f64, f64) {
    let count = values.len().max(1) as f64;
    let mean = values.clone().sum::<f64>() / count;
    let deviation = (values.map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt();
    (
        mean,
        if deviation > f64::from(f32::EPSILON) * mean.abs() && deviation.is_finite() {
            deviation
        } else {
            1.0
        },
    )
}

impl Transform {
    /// The expression with this `text`, which reads these `columns` at these `positions` of the formula.
    pub(super) fn new(
        text: &str,
        id: usize,
        calculation: Calculation,
        (columns, positions): (&[&Column], Vec<usize>),
    ) -> Self {
        let cells = Vec::from_iter(columns.iter().map(|column| typical_values(column)));
        // Odd strides pair the columns' quantiles in different orders, as a Latin hypercube does.
        let row = |row: usize| {
            (0..).zip(&cells).map(move |(nth, cells)| cells[row * (1 + 26 * nth) % TYPICAL_ROWS] as f32)
        };
        let values = Vec::from_iter((0..TYPICAL_ROWS).map(|index| calculation.value(row(index))));
        let is_straight = matches!(&cells[..], [cells] if {
            let [first, last] = [0, TYPICAL_ROWS - 1].map(|end| (cells[end], values[end]));
            let on_the_line = |cell: f64| first.1 + (last.1 - first.1) * (cell - first.0) / (last.0 - first.0);
            cells.iter().zip(&values).all(|(&cell, value)| (value - on_the_line(cell)).abs() <= STRAIGHT * (last.1 - first.1).abs())
        });
        let mut typical = Vec::from_iter(values.into_iter().filter(|value| value.is_finite()));
        typical.sort_unstable_by(f64::total_cmp);
        Self {
            name: text.into(),
            variable: text.into(),
            id,
            calculation,
            positions,
            degrees: 1,
            knots: Vec::new(),
            typical,
            is_straight,
        }
    }

    /// A spline in this expression. Until its `knots` are known, evenly spaced ones give it its number of terms.
    pub(super) fn spline(self, degrees: usize, knots: Option<&Vec<f64>>) -> Self {
        let is_sound = |knots: &&Vec<f64>| knots.len() <= degrees + 1 && knots.is_sorted_by(|a, b| a < b);
        let knots = knots
            .filter(is_sound)
            .cloned()
            .unwrap_or_else(|| (0..=degrees).map(|knot| knot as f64).collect());
        Self { name: format!("spline({}, {degrees})", self.variable), degrees, knots, ..self }
    }

    pub(crate) fn is_spline(&self) -> bool {
        self.degrees > 1
    }

    /// Whether some values could leave it without one.
    pub(crate) fn may_be_undefined(&self) -> bool {
        !self.is_straight
    }

    /// The number of functions in its basis.
    pub(crate) fn components(&self) -> usize {
        self.knots.len().max(2) - 1
    }

    /// Whether this `component` of its basis is no straight line in one column.
    pub(crate) fn bends(&self, component: usize) -> bool {
        component > 0 || !self.is_straight
    }

    /// The step between the values that it can take, if it is a column as it stands, and otherwise zero.
    pub(crate) fn precision(&self, schema: &Schema, columns: &[ColumnIndex]) -> f64 {
        match self.positions[..] {
            [position] if self.calculation.is_a_column() => schema.columns[columns[position]].precision(),
            _ => 0.0,
        }
    }

    /// The expression's value in a row; NaN if a cell is missing, or if it is not defined there.
    #[inline]
    pub(crate) fn value(&self, cells: &[f32]) -> f64 {
        self.calculation.value(self.positions.iter().map(|&position| cells[position]))
    }

    /// One function of the basis, where the expression has this `value`.
    #[inline]
    pub(crate) fn basis(&self, component: usize, value: f64) -> f64 {
        let (1.., &[first, .., before_last, last]) = (component, &self.knots[..]) else { return value };
        let (knot, cube) = (self.knots[component - 1], |knot: f64| (value - knot).max(0.0).powi(3));
        let tail =
            (cube(last) * (before_last - knot) - cube(before_last) * (last - knot)) / (last - before_last);
        if value.is_nan() { value } else { (cube(knot) + tail) / (last - first).powi(2) }
    }

    /// A typical value of one function of the basis, and a typical deviation from that.
    pub(super) fn centre_and_unit(&self, component: usize) -> (f64, f64) {
        let values = if self.components() > 1 { &self.knots } else { &self.typical };
        centre_and_unit(values.iter().map(|&value| self.basis(component, value)))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn spline(knots: Vec<f64>) -> Transform {
        let schema = Schema::new(vec![Column::continuous("x")], Vec::new()).unwrap();
        let calculation = Calculation::new("x", "", &schema).unwrap();
        Transform::new("x", 0, calculation, (&[&schema.columns()[0]], vec![0]))
            .spline(knots.len() - 1, Some(&knots))
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_natural_spline_is_straight_beyond_its_outer_knots(gaps in prop::collection::vec(0.1..9.0f64, 3..9)) {
            let knots = Vec::from_iter(gaps.iter().scan(0.0, |knot, gap| {
                *knot += gap;
                Some(*knot)
            }));
            let spline = spline(knots.clone());
            for component in 1..spline.components() {
                let bend = |at: f64| spline.basis(component, at - 0.05) - 2.0 * spline.basis(component, at) + spline.basis(component, at + 0.05);
                prop_assert!(bend(knots[0] - 1.0) == 0.0 && bend(knots[knots.len() - 1] + 1.0).abs() < 1e-9);
                prop_assert!(bend(knots[component]) > 1e-9);
            }
        }
    }
}
