//! Each row's influence on a regression's coefficients: how far they would move if it were added once more.

use nalgebra::{DMatrix, DVector};

use crate::analysis::design::Formula;
use crate::analysis::estimation::Estimate;
use crate::analysis::frame::CellMatrix;
use crate::data::Patients;

/// A fit's coefficients, and how they respond to its score.
pub(crate) struct Linearisation {
    coefficients: Vec<f64>,
    /// The inverse of the information, which is zero for a term that has no coefficient.
    inverse: DMatrix<f64>,
    rows: f64,
}

/// The totals of some influences over several completions of a table, as `[directions, rows]`.
pub(crate) struct InfluenceSums {
    pub(super) totals: DMatrix<f64>,
    pub(super) squares: DMatrix<f64>,
    pub(super) tables: f64,
}

impl Linearisation {
    /// The mean over the `estimates` of all imputations; `None` unless all have converged.
    pub(crate) fn of(formula: &Formula, estimates: &[Estimate]) -> Option<Self> {
        let (terms, count) = (formula.len(), estimates.len() as f64);
        let (mut coefficients, mut inverse) = (DVector::zeros(terms), DMatrix::zeros(terms, terms));
        for estimate in estimates {
            coefficients += DVector::from_column_slice(estimate.coefficients()) / count;
            inverse += estimate.inverse()? / count;
        }
        Some(Self { coefficients: coefficients.data.into(), inverse, rows: estimates.first()?.rows() })
    }

    /// The variance of a `combination` of the coefficients, if the outcome had a dispersion of 1, for one row.
    pub(super) fn unit_variance(&self, combination: &DVector<f64>) -> f64 {
        combination.dot(&(&self.inverse * combination)) / self.rows
    }

    /// What takes a row's score to its influence on a `combination` of the coefficients. It is scaled so that influences are about 1,
    /// and ignores the `withheld` terms. There is none if those coefficients were not estimated.
    pub(super) fn direction(&self, combination: &DVector<f64>, withheld: &[usize]) -> Option<DVector<f64>> {
        let variance = Some(self.unit_variance(combination)).filter(|&variance| variance > 0.0)?;
        let mut direction = &self.inverse * combination / variance.sqrt();
        withheld
            .iter()
            .filter(|&&term| term < self.coefficients.len())
            .for_each(|&term| direction[term] = 0.0);
        Some(direction)
    }

    /// The directions of the terms that have a coefficient and are not `withheld`, in the plan's order and with the intercepts last.
    pub(crate) fn directions(&self, formula: &Formula, withheld: &[usize]) -> Vec<DVector<f64>> {
        let count = self.coefficients.len();
        let terms = formula.slopes().chain(0..formula.cuts().end).filter(|term| !withheld.contains(term));
        let unit = |term: usize| DVector::from_fn(count, |other, _| f64::from(other == term));
        terms.filter_map(|term| self.direction(&unit(term), withheld)).collect()
    }

    /// Each row's influence in these `directions`, as `[directions, rows]`. It is zero for a row that the regression does not use.
    pub(crate) fn influences(
        &self,
        formula: &Formula,
        (cells, patients): (&CellMatrix, &Patients),
        directions: &[DVector<f64>],
    ) -> DMatrix<f64> {
        let (design, mut all) =
            (formula.design(cells, patients), DMatrix::zeros(directions.len(), cells.len()));
        if !design.rows.is_empty() && !directions.is_empty() {
            let scores = design.at(&self.coefficients, formula.intercept).row_scores();
            let influences = DMatrix::from_columns(directions).tr_mul(&scores);
            for (&row, influence) in design.rows.iter().zip(influences.column_iter()) {
                all.set_column(row, &influence.map(|value| if value.is_finite() { value } else { 0.0 }));
            }
        }
        all
    }
}

impl InfluenceSums {
    pub(crate) fn zero(directions: usize, rows: usize) -> Self {
        Self {
            totals: DMatrix::zeros(directions, rows),
            squares: DMatrix::zeros(directions, rows),
            tables: 0.0,
        }
    }

    pub(crate) fn add(&mut self, influences: &DMatrix<f64>) {
        self.totals += influences;
        self.squares += influences.component_mul(influences);
        self.tables += 1.0;
    }

    pub(crate) fn means(&self) -> DMatrix<f64> {
        &self.totals / self.tables.max(1.0)
    }

    pub(crate) fn variances(&self) -> DMatrix<f64> {
        let centred = &self.squares - self.totals.component_mul(&self.means());
        centred.map(|squares| squares.max(0.0) / (self.tables - 1.0).max(1.0))
    }
}
