//! Regression calibration as a base learner. It predicts the gold fields.

use super::interface::BaseLearner;
use super::stack::Stack;
use crate::calibration::Evidence;
use crate::data::Field;
use crate::impute::case::Case;
use crate::math::random::Random;
use crate::roles::{BaseLearnerKind, Parameters};

const KIND: BaseLearnerKind = BaseLearnerKind::Calibration;

pub(super) struct CalibrationLearner<'m> {
    parameters: &'m Parameters,
    /// A buffer for one row's terms.
    terms: Vec<f64>,
}

impl<'m> CalibrationLearner<'m> {
    pub(super) fn new(parameters: &'m Parameters) -> Self {
        Self { parameters, terms: Vec::new() }
    }
}

impl BaseLearner for CalibrationLearner<'_> {
    fn needs_filled_covariates(&self) -> bool {
        true
    }

    fn predict(&mut self, _: &Case, evidence: &Evidence, stack: &mut Stack) {
        for calibration in &self.parameters.calibrations {
            let gold = &evidence.layout.fields[calibration.field];
            calibration.predict(evidence, &stack.stacked, &mut self.terms, &mut stack.base[KIND]);
            stack.add(KIND, gold, self.parameters.stacking.weights[gold.index]);
        }
    }

    /// A calibration's errors are Gaussian, so it has no shape to add.
    fn draw(&self, _: &Evidence, _: &Stack, _: &Field, _: (f64, f64), _: &mut Random) -> Option<f64> {
        None
    }
}
