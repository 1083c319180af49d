//! A planned regression, bound to a schema's columns.
//!
//! It reads a row as the cells of its `columns`, in which a column is known by its position.

use std::ops::Range;
use std::sync::Arc;

use nalgebra::{DMatrix, DVector};

use super::exclusion::Exclusion;
use super::matrix::{Design, Intercept, Observation};
use super::terms::{Factor, Term, predictors, unscaling_matrix};
use super::transform::Transform;
use crate::analysis::frame::{AnalysisFrame, CellMatrix, OTHER_CATEGORY};
use crate::data::{ColumnIndex, Patients, Schema};
use crate::disclosure::Predictor;
use crate::error::Error;
use crate::math::glm::Family;
use crate::rules::{Condition, RuleSet};

/// A condition, with the positions of its columns in the formula.
#[derive(Clone)]
pub(crate) struct BoundCondition {
    pub(crate) condition: Condition,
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
    /// The categories of a categorical outcome, from the reference or the lowest on.
    pub(crate) outcome_categories: Vec<usize>,
    pub(super) event: Option<BoundCondition>,
    /// The position of the time after which a row of a Cox regression is at risk.
    pub(crate) entry: Option<usize>,
    pub(crate) exposure: Option<Factor>,
    pub(crate) weights: Option<Factor>,
    /// The plan's `where`.
    pub(crate) condition: Option<BoundCondition>,
    /// The terms: the intercept, then any [cuts](Self::cuts), and then the [slopes](Self::slopes).
    pub(crate) terms: Vec<Term>,
    /// The plan's `terms`.
    pub(crate) written: Vec<String>,
    /// Its expressions and splines, in the order in which they are first written.
    pub(crate) transforms: Vec<Arc<Transform>>,
    pub(crate) intercept: Intercept,
    pub(crate) is_robust: bool,
}

impl BoundCondition {
    pub(crate) fn holds(&self, cells: &[f32]) -> Option<bool> {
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

    /// The terms that stand for the intercepts of an ordinal outcome, one for each category but the lowest.
    pub(crate) fn cuts(&self) -> Range<usize> {
        1..if self.family == Family::Ordinal { self.outcome_categories.len().max(1) } else { 1 }
    }

    /// The terms that come of the plan's `terms`.
    pub(crate) fn slopes(&self) -> Range<usize> {
        self.cuts().end..self.len()
    }

    /// The terms that come of the `nth` of the plan's `terms`.
    pub(crate) fn terms_of(&self, nth: usize) -> Vec<usize> {
        self.slopes().filter(|&term| self.terms[term].written == Some(nth)).collect()
    }

    pub(crate) fn splines(&self) -> impl Iterator<Item = &Transform> {
        self.transforms.iter().map(|transform| &**transform).filter(|transform| transform.is_spline())
    }

    /// The gold columns that it reads, or that one of its columns is derived from.
    pub(crate) fn gold_columns(&self, schema: &Schema) -> Result<Vec<ColumnIndex>, Error> {
        let derivations = RuleSet::new(schema, &[], |_| true)?.derivations(&self.columns);
        let inputs = derivations.into_iter().flat_map(|derivation| derivation.inputs);
        let columns = self.columns.iter().copied().chain(inputs);
        Ok(columns.filter(|&column| schema.surrogate_of(column).is_some()).collect())
    }

    /// Whether some term reads the column at this `position`.
    pub(crate) fn has_term_of(&self, position: usize) -> bool {
        self.terms[self.slopes()].iter().any(|term| term.reads(position))
    }

    /// Whether a row meets `where`; `None` if that depends on a missing value.
    pub(crate) fn selects(&self, cells: &[f32]) -> Option<bool> {
        self.condition.as_ref().map_or(Some(true), |condition| condition.holds(cells))
    }

    /// The variance that the family gives the scaled outcome, over that which it would give the outcome itself.
    pub(crate) fn dispersion(&self) -> f64 {
        if self.family == Family::Poisson { self.outcome.unit.recip() } else { 1.0 }
    }

    /// The scaled outcome, the rank of its category, or whether there was an event; `None` if that is missing.
    pub(crate) fn response(&self, cells: &[f32]) -> Option<f64> {
        let cell = Some(cells[self.outcome.position]).filter(|cell| cell.is_finite())?;
        match (&self.event, self.family) {
            (Some(event), _) => event.holds(cells).map(f64::from),
            (_, Family::Ordinal) => self
                .outcome_categories
                .iter()
                .position(|&category| category as f32 == cell)
                .map(|rank| rank as f64),
            _ => Some(self.outcome.value(cells)),
        }
    }

    /// Whether every expression has a value in a row.
    pub(crate) fn is_defined(&self, cells: &[f32]) -> bool {
        self.transforms.iter().all(|transform| transform.value(cells).is_finite())
    }

    /// A row's outcome, times and weight, or why the regression cannot use it.
    pub(crate) fn examine(&self, cells: &[f32]) -> Result<Observation, Exclusion> {
        let outcome = self.response(cells).ok_or(match self.family {
            Family::Cox => Exclusion::MissingTime,
            _ if cells[self.outcome.position] == OTHER_CATEGORY => Exclusion::RareOutcome,
            _ => Exclusion::NotApplicable,
        })?;
        let entry = self.entry.map_or(f32::NEG_INFINITY, |position| cells[position]);
        let factors = || self.terms[self.slopes()].iter().flat_map(|term| &term.factors);
        let has_a_term =
            |position: usize| factors().any(|factor| factor.position == position && factor.is_of_unnamed());
        let is_recorded = |factor: &Factor| match factor.transform {
            Some(_) => factor.positions().iter().all(|&position| !cells[position].is_nan()),
            None => {
                cells[factor.position].is_finite()
                    || (cells[factor.position] == OTHER_CATEGORY && has_a_term(factor.position))
            }
        };
        let [exposure, weight] = [&self.exposure, &self.weights]
            .map(|amount| amount.as_ref().map_or(1.0, |factor| factor.value(cells)));
        let exit = cells[self.outcome.position];
        match () {
            () if entry.is_nan() => Err(Exclusion::MissingTime),
            () if !factors().all(is_recorded) || !(exposure + weight).is_finite() => {
                Err(Exclusion::NotApplicable)
            }
            () if !self.is_defined(cells) => Err(Exclusion::Undefined),
            () if exposure <= 0.0 || weight <= 0.0 || (outcome < 0.0 && self.family == Family::Poisson) => {
                Err(Exclusion::OutOfRange)
            }
            () if entry >= exit => Err(Exclusion::NeverAtRisk),
            () => Ok(Observation {
                outcome,
                entry,
                time: if self.event.is_some() { exit.into() } else { exposure },
                weight,
            }),
        }
    }

    /// A row's outcome, times and weight, if the regression can use it.
    pub(crate) fn observe(&self, cells: &[f32]) -> Option<Observation> {
        self.examine(cells).ok()
    }

    /// The recorded values at whose quantiles a `spline` has its knots. Each patient gives one, from a row that may meet `where`.
    pub(crate) fn values_for_knots(&self, spline: &Transform, frame: &AnalysisFrame) -> Vec<f32> {
        let of_patient = |patient: u32| {
            let rows = frame.patients.rows_of(patient).map(|row| frame.recorded.row(row as usize));
            let values =
                rows.filter(|row| self.selects(row) != Some(false)).map(|row| spline.value(row) as f32);
            let values = Vec::from_iter(values.filter(|value| value.is_finite()));
            // The first row alone would give a time of visit no spread.
            values.get((patient as usize).checked_rem(values.len())?).copied()
        };
        (0..frame.patient_count() as u32).filter_map(of_patient).collect()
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
        let mut matrix = unscaling_matrix(&self.terms);
        for (cut, slope) in self.cuts().flat_map(|cut| self.slopes().map(move |slope| (cut, slope))) {
            matrix[(cut, slope)] = matrix[(0, slope)];
        }
        matrix * if self.family == Family::Linear { self.outcome.unit } else { 1.0 }
    }

    /// A fit's coefficients and their covariance, in the columns' original units.
    pub(crate) fn in_original_units(
        &self,
        coefficients: &[f64],
        covariance: &DMatrix<f64>,
    ) -> (DVector<f64>, DMatrix<f64>) {
        let unscale = self.unscaling();
        let mut coefficients = &unscale * DVector::from_column_slice(coefficients);
        coefficients[0] += match self.family {
            Family::Linear => self.outcome.centre,
            Family::Poisson => {
                (self.outcome.unit / self.exposure.as_ref().map_or(1.0, |exposure| exposure.unit)).ln()
            }
            Family::Logistic | Family::Cox | Family::Ordinal => 0.0,
        };
        (coefficients, &unscale * covariance * unscale.transpose())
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
        let design = self.whole_design(cells, patients, weight);
        if self.is_by_site() && !design.has_contrast() { design.retaining(|_| false) } else { design }
    }

    /// The [weighted design](Self::weighted_design), also where the site's own intercept would explain it all.
    pub(crate) fn whole_design(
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
        Design::new((self.family, self.cuts()), (rows, patients), terms, observations)
    }
}
