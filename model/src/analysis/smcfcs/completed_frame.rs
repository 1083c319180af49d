//! One imputation of a site's frame as the equations see it, and a sweep over its missing cells.

use nalgebra::DMatrix;
use rand::RngExt;
use rand_distr::StandardNormal;

use super::equation::{ChainEquation, EquationTarget};
use super::fcs_model::FcsModel;
use super::row_sampler::{RowSampler, SiteEquation};
use crate::analysis::design::{Design, Intercept, Observation};
use crate::analysis::frame::{AnalysisFrame, CellMatrix, MissingCell};
use crate::data::RowSet;
use crate::disclosure::Weighting;
use crate::math::random::Random;

/// If a patient has more rows than this, one that is redrawn hardly changes the others' context.
const MANY_ROWS: usize = 64;

/// A frame as one chain completes it, with each row's predictors.
pub(super) struct CompletedFrame<'a> {
    fcs: &'a FcsModel<'a>,
    frame: &'a AnalysisFrame,
    pub(super) cells: CellMatrix,
    /// The rows that take part.
    pub(super) rows: RowSet,
    /// The predictors, as `[predictors, all rows]`.
    predictors: DMatrix<f64>,
}

impl<'a> CompletedFrame<'a> {
    pub(super) fn new(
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

    /// Gives each of a patient's rows the totals of the others, over one more than their number.
    fn write_context(&mut self, patient: u32) {
        let FcsModel { formula: Some(formula), terms, context, .. } = self.fcs else { return };
        let rows = self
            .frame
            .patients
            .rows_of(patient)
            .map(|row| row as usize)
            .filter(|&row| self.rows.contains(row));
        let (mut totals, count) = (vec![0.0; context.len()], rows.clone().count() as f64);
        for row in rows.clone() {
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
        for row in rows {
            for (total, predictor) in totals.iter().zip(context.clone()) {
                self.predictors[(predictor, row)] = (total - self.predictors[(predictor, row)]) / count;
            }
        }
    }

    /// The design of an `equation` on these `rows`.
    pub(super) fn design(&self, equation: &ChainEquation, rows: &RowSet) -> Design {
        let rows = Vec::from_iter(rows.ones());
        let mut missing_rows = RowSet::with_capacity(self.cells.len());
        if let EquationTarget::Missingness(position) = equation.target {
            missing_rows.extend(
                self.frame
                    .missing_cells
                    .iter()
                    .filter(|missing| missing.position == position && missing.limit.is_none())
                    .map(|missing| missing.row),
            );
        }
        let mut terms = Vec::with_capacity(rows.len() * equation.predictors.len());
        let observe = |&row: &usize| {
            let (cells, predictors) =
                (self.cells.row(row), &self.predictors.as_slice()[row * self.fcs.width()..]);
            terms.extend(equation.predictors.iter().map(|&predictor| predictors[predictor]));
            let predictors_of =
                |position: usize| &predictors[self.fcs.variables[position].predictors.clone()];
            let (outcome, is_used) = match equation.target {
                EquationTarget::Outcome => {
                    let observed = self.fcs.formula.and_then(|formula| formula.observe(cells));
                    return observed
                        .map_or(Observation { outcome: 0.0, time: 1.0, weight: 0.0 }, |observation| {
                            Observation { weight: 1.0, ..observation }
                        });
                }
                EquationTarget::Number(position) => (predictors_of(position)[0], cells[position].is_finite()),
                EquationTarget::Category(position, rank) => (
                    predictors_of(position)[rank - 1],
                    cells[position].is_finite()
                        && predictors_of(position)[rank..].iter().all(|&indicator| indicator == 0.0),
                ),
                EquationTarget::Missingness(position) => {
                    (missing_rows.contains(row).into(), cells[position].is_finite())
                }
            };
            Observation { outcome, time: 1.0, weight: is_used.into() }
        };
        let observations = rows.iter().map(observe).collect();
        Design {
            family: equation.family,
            patients: self.frame.patients.clone(),
            terms: DMatrix::from_vec(equation.predictors.len(), rows.len(), terms),
            rows,
            observations,
            weighting: Weighting::default(),
        }
    }

    /// Gives each equation its `parameters`, and the site's own intercept or baseline hazard, which come from all its
    /// rows and stay here.
    ///
    /// Nothing would hold the level of a column that the site never records, so `anchor` gives the frame from which
    /// that is taken.
    pub(super) fn fit<'e>(
        &self,
        (equations, parameters): (&'e [ChainEquation], &[f32]),
        anchor: impl Fn(&ChainEquation) -> Option<&'e CompletedFrame<'e>>,
        random: &mut Random,
    ) -> Vec<SiteEquation<'e>> {
        let fit = |equation: &'e ChainEquation| {
            let (coefficients, dispersion) =
                Some(equation.read(parameters)).filter(|&(_, dispersion)| dispersion > 0.0)?;
            let (design, noise) = match anchor(equation) {
                Some(_) if equation.is_of_missingness() => return None,
                Some(start) => (start.design(equation, &self.rows), 0.0),
                None => (self.design(equation, &self.rows), random.sample(StandardNormal)),
            };
            let likelihood = design.at(&coefficients, Intercept::Shrunk);
            let intercept_noise = (dispersion / likelihood.site_effect_information()).sqrt() * noise;
            let offsets = likelihood.offsets().into_iter().map(|offset| offset + intercept_noise).collect();
            Some(SiteEquation { equation, coefficients, dispersion, offsets })
        };
        equations.iter().filter_map(fit).collect()
    }

    /// Redraws the missing cells of which `is_drawn` holds.
    pub(super) fn sweep(
        &mut self,
        equations: &[SiteEquation],
        is_drawn: impl Fn(&MissingCell) -> bool,
        random: &mut Random,
    ) {
        let rows = Vec::from_iter(self.rows.ones());
        let (fcs, frame, mut redrawn) = (self.fcs, self.frame, Vec::new());
        for in_row in frame.missing_by_row() {
            let row = in_row[0].row;
            redrawn.clear();
            redrawn.extend(
                in_row
                    .iter()
                    .filter(|missing| is_drawn(missing) && self.cells.row(row)[missing.position].is_finite()),
            );
            let Some(index) = rows.binary_search(&row).ok().filter(|_| !redrawn.is_empty()) else {
                continue;
            };
            let predictors = &mut self.predictors.as_mut_slice()[row * fcs.width()..][..fcs.width()];
            RowSampler { fcs, equations, index, cells: self.cells.row_mut(row), predictors, random }
                .redraw(&redrawn);
            let patient = frame.patients.of(row as u32);
            if frame.patients.rows_of(patient).len() <= MANY_ROWS && !fcs.context.is_empty() {
                self.write_context(patient);
            }
        }
    }
}
