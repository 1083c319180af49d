//! All equations of one scheme, on one site's frame.

use super::joint::CompletedFrame;
use super::model::{ChainEquation, EquationTarget, FcsModel, Scheme};
use crate::analysis::design::{Design, Observation};
use crate::analysis::frame::{AnalysisFrame, Imputation};
use crate::data::RowSet;
use crate::math::glm::Family;

pub(super) struct FrameEquations<'a> {
    pub(super) fcs: &'a FcsModel<'a>,
    pub(super) frame: &'a AnalysisFrame,
    pub(super) scheme: &'a Scheme,
    /// The equations that impute.
    pub(super) imputing: Vec<ChainEquation>,
    pub(super) chances: Vec<ChainEquation>,
    /// For each of the `chances`, the rows in which its columns are not all recorded.
    lacking: Vec<RowSet>,
}

impl<'a> FrameEquations<'a> {
    pub(super) fn new(fcs: &'a FcsModel, frame: &'a AnalysisFrame, scheme: &'a Scheme) -> Self {
        let lacking =
            scheme.chance_steps(fcs).iter().map(|positions| fcs.rows_lacking(frame, positions)).collect();
        Self {
            fcs,
            frame,
            scheme,
            imputing: scheme.equations(fcs),
            chances: scheme.chance_equations(fcs),
            lacking,
        }
    }

    /// The equations in the order of their headcount.
    pub(super) fn all(&self) -> impl Iterator<Item = &ChainEquation> {
        self.imputing.iter().chain(&self.chances)
    }

    pub(super) fn completed(&self, imputation: &Imputation) -> CompletedFrame<'a> {
        let cells = self.frame.completed(imputation.iter().copied());
        CompletedFrame::new(self.fcs, self.frame, cells, self.scheme.spans_condition(self.fcs))
    }

    /// Whether the site never records what an `equation` predicts.
    pub(super) fn is_unrecorded(&self, equation: &ChainEquation) -> bool {
        !self.frame.is_recorded(equation.target.position())
    }

    /// The design of an `equation`. It has no rows if the site can say nothing of it.
    pub(super) fn design(&self, equation: &ChainEquation, completed: &CompletedFrame) -> Design {
        let (design, is_idle) = match equation.target {
            EquationTarget::Recorded(step) => {
                let is_asked = |row: usize| self.lacking[..step].iter().all(|earlier| !earlier.contains(row));
                let is_recorded = |row: usize| Observation::of((!self.lacking[step].contains(row)).into());
                let design = completed.design_of(equation, |row| is_asked(row).then(|| is_recorded(row)));
                let is_idle = design.events() == 0;
                (design, is_idle)
            }
            _ => {
                let design = completed.design(equation);
                let is_idle = (equation.is_of_missingness() && self.is_unrecorded(equation))
                    || (equation.family == Family::Cox && !design.has_contrast());
                (design, is_idle)
            }
        };
        design.retaining(|_| !is_idle)
    }
}
