//! A planned regression, bound to a schema's columns.
//!
//! It reads a row as the cells of its `columns`, in which a column is known by its position.

use nalgebra::{DMatrix, DVector};

use super::matrix::{Design, Intercept, Observation};
use super::terms::{Factor, Term, predictors, unscaling_matrix};
use crate::analysis::frame::{AnalysisFrame, CellMatrix, OTHER_CATEGORY};
use crate::data::{ColumnIndex, Patients, Schema};
use crate::disclosure::{Predictor, Weighting};
use crate::error::Error;
use crate::math::glm::Family;
use crate::rules::{Condition, RuleSet};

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
    /// This formula with an intercept for each site, to compare it with; `None` if it has those already. They are shrunk a little, so
    /// that a site without events adds to its sums too, and the same headcount covers them.
    pub(crate) fn by_site(&self) -> Option<Self> {
        (!self.is_by_site()).then(|| Self { intercept: Intercept::Shrunk, ..self.clone() })
    }

    pub(crate) fn with_robust_errors(&self, is_robust: bool) -> Self {
        Self { is_robust, ..self.clone() }
    }

    pub(crate) fn is_by_site(&self) -> bool {
        self.intercept == Intercept::PerSite
    }

    /// Whether its results count events.
    pub(crate) fn has_events(&self) -> bool {
        matches!(self.family, Family::Logistic | Family::Cox)
    }

    /// The number of terms, with the intercept.
    pub(crate) fn len(&self) -> usize {
        self.terms.len()
    }

    /// The gold columns that it reads, or that one of its columns is derived from.
    pub(crate) fn gold_columns(&self, schema: &Schema) -> Result<Vec<ColumnIndex>, Error> {
        let derivations = RuleSet::new(schema, &[], |_| true)?.derivations(&self.columns);
        let inputs = derivations.into_iter().flat_map(|derivation| derivation.inputs);
        let columns = self.columns.iter().copied().chain(inputs);
        Ok(columns.filter(|&column| schema.surrogate_of(column).is_some()).collect())
    }

    /// Whether some term has the column at this `position` as a factor.
    pub(crate) fn has_term_of(&self, position: usize) -> bool {
        self.terms.iter().flat_map(|term| &term.factors).any(|factor| factor.position == position)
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
        let outcome = cells[self.outcome.position].is_finite().then(|| self.outcome.value(cells))?;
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
        let factors = || self.terms.iter().flat_map(|term| &term.factors);
        let has_a_term =
            |position: usize| factors().any(|factor| factor.position == position && factor.is_of_unnamed());
        let is_complete = factors().all(|&Factor { position, .. }| {
            cells[position].is_finite() || (cells[position] == OTHER_CATEGORY && has_a_term(position))
        });
        let time = if self.event.is_some() { self.outcome.value(cells) } else { amount(&self.exposure)? };
        is_complete.then_some(Observation { outcome, time, weight: amount(&self.weights)? })
    }

    /// Writes the value of each term in a row.
    pub(crate) fn write_terms(&self, cells: &[f32], terms: &mut [f64]) {
        terms.iter_mut().zip(&self.terms).for_each(|(value, term)| *value = term.value(cells));
    }

    /// What each term is made of.
    pub(crate) fn predictors(&self) -> Vec<Predictor> {
        predictors(&self.terms)
    }

    /// The matrix that takes a fit's coefficients to the columns' original units, but for a shift of the intercept.
    pub(crate) fn unscaling(&self) -> DMatrix<f64> {
        unscaling_matrix(&self.terms) * if self.family == Family::Linear { self.outcome.unit } else { 1.0 }
    }

    /// A fit's coefficients and their variances, in the columns' original units.
    pub(crate) fn in_original_units(
        &self,
        coefficients: &[f64],
        covariance: &DMatrix<f64>,
    ) -> [DVector<f64>; 2] {
        let unscale = self.unscaling();
        let mut coefficients = &unscale * DVector::from_column_slice(coefficients);
        coefficients[0] += match self.family {
            Family::Linear => self.outcome.centre,
            Family::Poisson => (self.outcome.unit / self.exposure.map_or(1.0, |exposure| exposure.unit)).ln(),
            Family::Logistic | Family::Cox => 0.0,
        };
        [coefficients, (&unscale * covariance * unscale.transpose()).diagonal()]
    }

    /// The design of the usable rows as they were recorded.
    pub(crate) fn recorded_design(&self, frame: &AnalysisFrame) -> Design {
        self.design(&frame.recorded, &frame.patients)
    }

    /// The design of the rows that are complete and meet `where`. A site whose own intercept would explain them all has none.
    pub(crate) fn design(&self, cells: &CellMatrix, patients: &Patients) -> Design {
        self.weighted_design(cells, patients, |_| 1.0)
    }

    /// The [design](Self::design) of the rows that have a `weight`, by which their sampling weights are multiplied.
    pub(crate) fn weighted_design(
        &self,
        cells: &CellMatrix,
        patients: &Patients,
        weight: impl Fn(usize) -> f64,
    ) -> Design {
        let (mut rows, mut observations, mut terms) = (Vec::new(), Vec::new(), Vec::new());
        for (row, weight) in
            (0..cells.len()).map(|row| (row, weight(row))).filter(|&(_, weight)| weight > 0.0)
        {
            let Some(observation) =
                self.observe(cells.row(row)).filter(|_| self.selects(cells.row(row)) == Some(true))
            else {
                continue;
            };
            rows.push(row);
            observations.push(Observation { weight: weight * observation.weight, ..observation });
            terms.extend(self.terms.iter().map(|term| term.value(cells.row(row))));
        }
        let terms = DMatrix::from_vec(self.len(), rows.len(), terms);
        let design = Design {
            family: self.family,
            rows,
            patients: patients.clone(),
            terms,
            observations,
            weighting: Weighting::default(),
        };
        if self.is_by_site() && !design.has_contrast() { design.retaining(|_| false) } else { design }
    }
}
