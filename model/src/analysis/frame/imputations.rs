//! The imputations that the fitted model gives an analysis to start from.

use super::analysis_frame::{AnalysisFrame, Imputation};
use crate::data::ColumnIndex;

/// An analysis in whose columns nothing is missing has this one table.
pub(crate) const WITHOUT_DRAWS: usize = 1;

/// The model's imputations of the frame of one analysis, collected one by one.
pub(crate) struct InitialImputations {
    pub(crate) frame: AnalysisFrame,
    /// The imputations under MAR, from which the chains start.
    pub(crate) starts: Vec<Imputation>,
    /// The imputations at each multiple of the assumed shifts. It is empty unless a column that no chain redraws needs
    /// them.
    pub(crate) shifted: Vec<Vec<Imputation>>,
}

impl InitialImputations {
    pub(crate) fn of(frame: AnalysisFrame) -> Self {
        Self { frame, starts: Vec::new(), shifted: Vec::new() }
    }

    /// Adds the next imputation. `filled` gives the columns and values that a row was filled with.
    pub(crate) fn add(&mut self, filled: &impl Fn(usize) -> Vec<(ColumnIndex, f32)>) {
        self.starts.push(self.frame.imputation(filled));
    }

    /// Adds the next imputation at the `nth` multiple of the assumed shifts.
    pub(crate) fn add_shifted(&mut self, nth: usize, filled: &impl Fn(usize) -> Vec<(ColumnIndex, f32)>) {
        self.shifted.resize(self.shifted.len().max(nth + 1), Vec::new());
        self.shifted[nth].push(self.frame.imputation(filled));
    }
}
