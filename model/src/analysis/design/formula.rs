//! A planned regression, bound to a schema's columns.
//!
//! It reads a row as the cells of its `columns`, in which a column is known by its position.

use nalgebra::{DMatrix, DVector};

use super::matrix::{Design, Intercept, Observation};
use super::terms::{Factor, Term, unscaling_matrix};
use crate::analysis::frame::{AnalysisFrame, CellMatrix};
use crate::data::{ColumnIndex, Patients};
use crate::disclosure::RowSet;
use crate::math::glm::Family;
use crate::rules::Condition;

/// A condition, with the positions of its columns in the formula.
#[derive(Clone)]
pub(crate) struct BoundCondition {
    pub(super) condition: Condition,
    pub(crate) positions: Vec<usize>,
}

/// A regression's outcome, terms and options, bound to a schema.
#[derive(Clone)]
pub(crate) struct Formula {
    pub(crate) family: Family,
    /// The name of the outcome, as the results give it.
    pub(crate) name: String,
    /// The columns that the regression reads, with those of the outcome first.
    pub(crate) columns: Vec<ColumnIndex>,
    /// The number of columns that make up the outcome.
    pub(crate) outcome_columns: usize,
    /// The outcome; for a Cox regression, the time.
    pub(crate) outcome: Factor,
    pub(super) event: Option<BoundCondition>,
    pub(crate) exposure: Option<Factor>,
    pub(crate) weights: Option<Factor>,
    /// The plan's `where`.
    pub(crate) condition: Option<BoundCondition>,
    /// The terms, with the intercept first.
    pub(crate) terms: Vec<Term>,
    pub(crate) intercept: Intercept,
    pub(crate) is_robust: bool,
}

impl BoundCondition {
    fn holds(&self, cells: &[f32]) -> Option<bool> {
        self.condition.holds(self.positions.iter().map(|&position| cells[position]))
    }
}

impl Formula {
    /// This formula with an intercept for each site; `None` if it has those already.
    pub(crate) fn by_site(&self) -> Option<Self> {
        (!self.is_by_site()).then(|| Self { intercept: Intercept::PerSite, ..self.clone() })
    }

    pub(crate) fn is_by_site(&self) -> bool {
        self.intercept == Intercept::PerSite
    }

    /// The number of terms, with the intercept.
    pub(crate) fn len(&self) -> usize {
        self.terms.len()
    }

    /// Whether a row meets `where`; `None` if that depends on a missing value.
    pub(crate) fn selects(&self, cells: &[f32]) -> Option<bool> {
        self.condition.as_ref().map_or(Some(true), |condition| condition.holds(cells))
    }

    /// The variance that the family gives the scaled outcome, over that which it would give the outcome itself.
    pub(crate) fn dispersion(&self) -> f64 {
        if self.family == Family::Poisson { self.outcome.unit.recip() } else { 1.0 }
    }

    /// The scaled outcome, or whether there was an event; `None` if that is missing.
    pub(crate) fn response(&self, cells: &[f32]) -> Option<f64> {
        let outcome = Some(self.outcome.value(cells)).filter(|outcome| outcome.is_finite())?;
        self.event.as_ref().map_or(Some(outcome), |event| event.holds(cells).map(f64::from))
    }

    /// A row's outcome, time and weight; `None` if something is missing, or is out of range as a negative count is.
    pub(crate) fn observe(&self, cells: &[f32]) -> Option<Observation> {
        let amount = |factor: &Option<Factor>| {
            factor.as_ref().map_or(Some(1.0), |factor| {
                Some(factor.value(cells)).filter(|&size| size > 0.0 && size.is_finite())
            })
        };
        let outcome =
            self.response(cells).filter(|&outcome| outcome >= 0.0 || self.family != Family::Poisson)?;
        let is_complete =
            self.terms.iter().flat_map(|term| &term.factors).all(|factor| cells[factor.position].is_finite());
        let time = if self.event.is_some() { self.outcome.value(cells) } else { amount(&self.exposure)? };
        is_complete.then_some(Observation { outcome, time, weight: amount(&self.weights)? })
    }

    /// The rows that are complete and meet `where`.
    pub(crate) fn usable_rows(&self, cells: &CellMatrix) -> RowSet {
        cells.rows_where(|row| self.observe(row).is_some() && self.selects(row) == Some(true))
    }

    /// Writes the value of each term in a row.
    pub(crate) fn write_terms(&self, cells: &[f32], terms: &mut [f64]) {
        terms.iter_mut().zip(&self.terms).for_each(|(value, term)| *value = term.value(cells));
    }

    /// A fit's coefficients and their variances, in the columns' original units.
    pub(crate) fn in_original_units(
        &self,
        coefficients: &[f64],
        covariance: &DMatrix<f64>,
    ) -> [DVector<f64>; 2] {
        let (unit, centre) = match self.family {
            Family::Linear => (self.outcome.unit, self.outcome.centre),
            Family::Poisson => {
                (1.0, (self.outcome.unit / self.exposure.map_or(1.0, |exposure| exposure.unit)).ln())
            }
            Family::Logistic | Family::Cox => (1.0, 0.0),
        };
        let unscale = unscaling_matrix(&self.terms) * unit;
        let mut coefficients = &unscale * DVector::from_column_slice(coefficients);
        coefficients[0] += centre;
        [coefficients, (&unscale * covariance * unscale.transpose()).diagonal()]
    }

    /// The design of some `rows` as they were recorded.
    pub(crate) fn recorded_design(&self, frame: &AnalysisFrame, rows: &RowSet) -> Design {
        self.design(rows.ones().map(|row| (row, frame.recorded.row(row), 1.0)), &frame.patients)
    }

    /// The design of those `rows` that are complete. Each comes with its number, its cells, and a further factor of its
    /// weight.
    pub(crate) fn design<'c>(
        &self,
        rows: impl Iterator<Item = (usize, &'c [f32], f64)>,
        patients: &Patients,
    ) -> Design {
        let (mut numbers, mut observations, mut terms) = (Vec::new(), Vec::new(), Vec::new());
        for (row, cells, factor) in rows {
            let Some(observation) = self.observe(cells) else { continue };
            numbers.push(row);
            observations.push(Observation { weight: observation.weight * factor, ..observation });
            terms.extend(self.terms.iter().map(|term| term.value(cells)));
        }
        let terms = DMatrix::from_vec(self.len(), numbers.len(), terms);
        Design { family: self.family, rows: numbers, patients: patients.clone(), terms, observations }
    }
}
