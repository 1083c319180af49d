//! The likelihood of a row's or a patient's outcomes under the planned regression, as a function of one covariate.
//! If the regression has a curve in that covariate, the likelihood of the covariates that follow it counts too.

use crate::analysis::smcfcs::joint::{CompletedFrame, SiteEquation, sequel_likelihood};
use crate::analysis::smcfcs::model::{ChainEquation, EquationTarget, Scheme};

/// With a higher correlation between a patient's residuals, their differences would count for too much.
const MAX_CORRELATION: f64 = 0.9;

/// The planned regression at one site.
pub(crate) struct Tilt<'e> {
    fitted: SiteEquation<'e>,
    /// The correlation between two deviance residuals of one patient, which stays at the site.
    correlation: f64,
    /// The equations of the covariates in sequence, and for each column the covariates that follow it.
    in_sequence: Vec<SiteEquation<'e>>,
    sequels: Vec<Vec<usize>>,
}

/// A row in which values are tried out.
pub(crate) struct TrialRow {
    cells: Vec<f32>,
    predictors: Vec<f64>,
}

impl TrialRow {
    pub(crate) fn new(completed: &CompletedFrame) -> Self {
        Self { cells: vec![0.0; completed.fcs.columns.len()], predictors: vec![1.0; completed.fcs.width()] }
    }
}

impl<'e> Tilt<'e> {
    /// `None` unless the `equations` have such a regression, and it has been fitted.
    pub(crate) fn new(
        completed: &CompletedFrame,
        scheme: &Scheme,
        equations: &'e [ChainEquation],
        parameters: &[f32],
    ) -> Option<Self> {
        let equation = equations.iter().find(|equation| equation.target == EquationTarget::Regression)?;
        let in_sequence =
            equations.iter().filter(|equation| matches!(equation.target, EquationTarget::Sequel(..)));
        let mut tilt = Self {
            fitted: completed.fit(equation, parameters, None)?,
            correlation: 0.0,
            in_sequence: in_sequence
                .filter_map(|equation| completed.fit(equation, parameters, None))
                .collect(),
            sequels: scheme.all_sequels(completed.fcs),
        };
        if equations.iter().any(ChainEquation::is_by_patient) {
            tilt.correlation = tilt.estimate_correlation(completed);
        }
        Some(tilt)
    }

    /// The moment estimate, in which every patient with several rows counts alike.
    fn estimate_correlation(&self, completed: &CompletedFrame) -> f64 {
        let mut patients = vec![[0.0; 3]; completed.frame.patient_count()];
        for row in completed.rows.ones() {
            let Some(observed) = completed.observation(EquationTarget::Regression, row) else { continue };
            let predictor = self.fitted.predict(row, completed.predictors_of(row));
            let residual = self.fitted.deviance_residual(observed.outcome, predictor);
            let sums = &mut patients[completed.frame.patients.of(row as u32) as usize];
            *sums = [sums[0] + 1.0, sums[1] + residual, sums[2] + residual * residual];
        }
        let (mut covariance, mut variance) = (0.0, f64::MIN_POSITIVE);
        for [rows, total, squares] in patients.into_iter().filter(|&[rows, ..]| rows > 1.0) {
            covariance += (total * total - squares) / (rows * (rows - 1.0));
            variance += squares / rows;
        }
        (covariance / variance).clamp(0.0, MAX_CORRELATION)
    }

    /// The log-likelihood of the outcomes of a `unit`'s rows, if the column at `position` held this `cell` in them. Several rows have
    /// an exchangeable correlation, which is exact for a linear regression with a random intercept.
    pub(crate) fn log_likelihood(
        &self,
        completed: &CompletedFrame,
        unit: &[usize],
        (position, cell): (usize, f32),
        TrialRow { cells, predictors }: &mut TrialRow,
    ) -> f64 {
        let (fcs, sequels, mut total, mut squares, mut of_sequels) =
            (completed.fcs, &self.sequels[position], 0.0, 0.0, 0.0);
        for &row in unit {
            cells.copy_from_slice(completed.cells.row(row));
            if !sequels.is_empty() {
                predictors.copy_from_slice(completed.predictors_of(row));
            }
            let is_defined = fcs.set(position, cell, cells, predictors);
            let outcome = fcs.formula.and_then(|formula| formula.response(cells)).filter(|_| is_defined);
            let Some(outcome) = outcome else { return f64::NEG_INFINITY };
            let predictor = self.fitted.predict(row, predictors);
            // A patient's rows may all repeat one value of another covariate, so together they count once.
            of_sequels += sequel_likelihood(fcs, (&self.in_sequence, sequels), row, (cells, predictors))
                / unit.len() as f64;
            if unit.len() == 1 {
                return of_sequels + self.fitted.log_likelihood(outcome, predictor);
            }
            let residual = self.fitted.deviance_residual(outcome, predictor);
            (total, squares) = (total + residual, squares + residual * residual);
        }
        let shared = self.correlation / (1.0 + (unit.len() as f64 - 1.0) * self.correlation);
        of_sequels - 0.5 * (squares - shared * total * total) / (1.0 - self.correlation)
    }
}
