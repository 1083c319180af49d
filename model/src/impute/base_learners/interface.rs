//! What the ensemble asks of a base learner.

use super::stack::Stack;
use crate::calibration::Evidence;
use crate::data::Field;
use crate::impute::case::Case;
use crate::math::random::Random;

/// One base learner, at work on one row after another.
pub(in crate::impute) trait BaseLearner {
    /// Whether it reads `Evidence::filled`: the covariates, with the imputations of the learners that do not.
    fn needs_filled_covariates(&self) -> bool {
        false
    }

    /// How many rows it takes at once, if it works on blocks.
    fn block_len(&self) -> Option<usize> {
        None
    }

    /// Announces the cases that the next calls of [`Self::predict`] are about, in their order.
    fn begin_block(&mut self, _cases: &[Case]) {}

    /// Puts its prediction of the fields that it covers on the `stack`.
    fn predict(&mut self, case: &Case, evidence: &Evidence, stack: &mut Stack);

    /// Draws a standardised number whose stacked prediction has this mean and variance, in the shape of this learner's own
    /// distribution. With `None` it leaves the draw to the next learner, and in the end to a Gaussian.
    fn draw(
        &self,
        evidence: &Evidence,
        stack: &Stack,
        field: &Field,
        gaussian: (f64, f64),
        random: &mut Random,
    ) -> Option<f64>;
}
