//! One imputation of a site's frame as the equations see it.

use nalgebra::DMatrix;
use rand::RngExt;
use rand_distr::StandardNormal;

use super::site_equation::SiteEquation;
use crate::analysis::design::{Design, Intercept, Observation};
use crate::analysis::frame::{AnalysisFrame, CellMatrix};
use crate::analysis::smcfcs::model::{ChainEquation, EquationTarget, FcsModel};
use crate::data::RowSet;
use crate::math::random::Random;

/// If a patient has more rows than this, one that is redrawn hardly changes the others' context.
const MANY_ROWS: usize = 64;

/// A frame as one chain completes it, with each row's predictors.
pub(crate) struct CompletedFrame<'a> {
    pub(crate) fcs: &'a FcsModel<'a>,
    pub(crate) frame: &'a AnalysisFrame,
    pub(crate) cells: CellMatrix,
    /// The rows that take part.
    pub(crate) rows: RowSet,
    /// The predictors, as `[predictors, all rows]`.
    predictors: DMatrix<f64>,
}

impl<'a> CompletedFrame<'a> {
    pub(crate) fn new(
        fcs: &'a FcsModel,
        frame: &'a AnalysisFrame,
        cells: CellMatrix,
        spans_condition: bool,
    ) -> Self {
        let rows = cells.rows_where(|row| {
            fcs.formula.is_none_or(|formula| {
                formula.observe(row).is_some() && (spans_condition || formula.selects(row) == Some(true))
            })
        });
        let mut completed =
            Self { fcs, frame, predictors: DMatrix::zeros(fcs.width(), cells.len()), cells, rows };
        for (row, predictors) in completed.predictors.as_mut_slice().chunks_exact_mut(fcs.width()).enumerate()
        {
            fcs.write(completed.cells.row(row), predictors);
            predictors
                .iter_mut()
                .filter(|predictor| !predictor.is_finite())
                .for_each(|predictor| *predictor = 0.0);
        }
        if !fcs.context.is_empty() {
            for patient in frame.patients.among(completed.rows.ones()) {
                completed.write_context(patient);
            }
        }
        completed
    }

    pub(crate) fn predictors_of(&self, row: usize) -> &[f64] {
        &self.predictors.as_slice()[row * self.fcs.width()..][..self.fcs.width()]
    }

    /// A row's cells and its predictors.
    pub(crate) fn row_mut(&mut self, row: usize) -> (&mut [f32], &mut [f64]) {
        let width = self.fcs.width();
        (self.cells.row_mut(row), &mut self.predictors.as_mut_slice()[row * width..][..width])
    }

    /// The rows of a `patient` that take part.
    fn rows_of(&self, patient: u32) -> impl Iterator<Item = usize> + Clone {
        self.frame.patients.rows_of(patient).map(|row| row as usize).filter(|&row| self.rows.contains(row))
    }

    /// Gives each of a patient's rows the totals of the others, over one more than their number.
    fn write_context(&mut self, patient: u32) {
        let FcsModel { formula: Some(formula), terms, context, .. } = self.fcs else { return };
        let (rows, mut totals) = (Vec::from_iter(self.rows_of(patient)), vec![0.0; context.len()]);
        for &row in &rows {
            self.predictors[(context.start, row)] =
                formula.observe(self.cells.row(row)).map_or(0.0, |observation| observation.outcome);
            for (predictor, term) in context.clone().skip(1).zip(terms.clone()) {
                self.predictors[(predictor, row)] = self.predictors[(term, row)];
            }
            totals
                .iter_mut()
                .zip(context.clone())
                .for_each(|(total, predictor)| *total += self.predictors[(predictor, row)]);
        }
        for &row in &rows {
            for (total, predictor) in totals.iter().zip(context.clone()) {
                self.predictors[(predictor, row)] =
                    (total - self.predictors[(predictor, row)]) / rows.len() as f64;
            }
        }
    }

    /// Brings the context of a patient's rows up to date, after a cell of this `row` has changed.
    pub(crate) fn update_context(&mut self, row: usize) {
        let patient = self.frame.patients.of(row as u32);
        if self.frame.patients.rows_of(patient).len() <= MANY_ROWS && !self.fcs.context.is_empty() {
            self.write_context(patient);
        }
    }

    /// Writes the rows that an `equation` takes as one with this `row`: all of the patient's, or that row alone.
    pub(crate) fn write_unit(&self, equation: &ChainEquation, row: usize, unit: &mut Vec<usize>) {
        unit.clear();
        if equation.is_by_patient() {
            unit.extend(self.rows_of(self.frame.patients.of(row as u32)));
        }
        unit.extend(unit.is_empty().then_some(row));
    }

    /// Writes the mean predictors of the rows of a `unit`.
    pub(crate) fn write_means(&self, unit: &[usize], means: &mut Vec<f64>) {
        means.clear();
        means.resize(self.fcs.width(), 0.0);
        for &row in unit {
            means
                .iter_mut()
                .zip(self.predictors_of(row))
                .for_each(|(mean, value)| *mean += value / unit.len() as f64);
        }
    }

    /// The design of an `equation` on the rows that take part and for which there is an `observation`. A patient-level equation takes
    /// the first such row of each patient.
    pub(crate) fn design_of(
        &self,
        equation: &ChainEquation,
        observation: impl Fn(usize) -> Option<Observation>,
    ) -> Design {
        let (mut rows, mut observations, mut terms) = (Vec::new(), Vec::new(), Vec::new());
        let (mut seen, mut unit, mut means) = (self.cells.set_of([]), Vec::new(), Vec::new());
        for (row, observed) in self.rows.ones().filter_map(|row| Some((row, observation(row)?))) {
            if !equation.is_by_patient() {
                terms.extend(equation.values(self.predictors_of(row)));
            } else if !seen.put(self.frame.patients.of(row as u32) as usize) {
                self.write_unit(equation, row, &mut unit);
                self.write_means(&unit, &mut means);
                terms.extend(equation.values(&means));
            } else {
                continue;
            }
            rows.push(row);
            observations.push(observed);
        }
        let terms = DMatrix::from_vec(equation.len(), rows.len(), terms);
        Design::new(
            (equation.family, equation.cuts.clone()),
            (rows, &self.frame.patients),
            terms,
            observations,
        )
    }

    /// What a `row` holds of the `target`, if it says anything of that.
    pub(crate) fn observation(&self, target: EquationTarget, row: usize) -> Option<Observation> {
        let (cells, position) = (self.cells.row(row), target.position());
        let outcome = match target {
            EquationTarget::Outcome | EquationTarget::Regression => {
                return Some(Observation { weight: 1.0, ..self.fcs.formula?.observe(cells)? });
            }
            EquationTarget::Missingness(_) | EquationTarget::Recorded(_) => {
                cells[position].is_finite().then(|| self.frame.recorded.row(row)[position].is_nan().into())?
            }
            _ => self.fcs.covariate_outcome(target, cells, self.predictors_of(row))?,
        };
        Some(Observation::of(outcome))
    }

    /// The design of an `equation` that imputes. A direct one has only the recorded values, unless there never are any.
    pub(crate) fn design(&self, equation: &ChainEquation) -> Design {
        let is_used = |row: usize| {
            equation.direct.is_none()
                || equation.is_latent()
                || !self.frame.recorded.row(row)[equation.target.position()].is_nan()
        };
        self.design_of(equation, |row| is_used(row).then(|| self.observation(equation.target, row))?)
    }

    /// Gives an equation of the joint model its `parameters`, and the site's own intercept or baseline hazard, which come from all its
    /// rows and stay here. That is drawn if there is `random`.
    pub(crate) fn fit<'e>(
        &self,
        equation: &'e ChainEquation,
        parameters: &[f32],
        random: Option<&mut Random>,
    ) -> Option<SiteEquation<'e>> {
        let (coefficients, dispersion) =
            Some(equation.read(parameters)).filter(|&(_, dispersion)| dispersion > 0.0)?;
        let design = self.design(equation);
        let likelihood = design.at(&coefficients, Intercept::Shrunk);
        let noise = random.map_or(0.0, |random| random.sample(StandardNormal));
        let noise = (dispersion / likelihood.site_effect_information()).sqrt() * noise;
        let offsets = likelihood.offsets();
        // A row that says nothing of this equation still has the site's intercept.
        let mut by_row = vec![likelihood.site_effect() + noise; self.cells.len()];
        design.rows.iter().zip(offsets).for_each(|(&row, offset)| by_row[row] = offset + noise);
        Some(SiteEquation::new(equation, (coefficients, dispersion), by_row))
    }
}
