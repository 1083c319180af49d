//! What the bootstrap asks of a base learner.

use super::chained_step::ChainedCalibrationStep;
use crate::error::Error;
use crate::roles::{Draft, SharedModel};
use crate::stage::Flow;
use crate::train::mixture_em::EmStep;
use crate::train::network::Round;

#[allow(clippy::large_enum_variant, reason = "there is one at a time")]
pub(crate) enum RefitRequest {
    Network(Round),
    Mixture(EmStep),
    Calibration(ChainedCalibrationStep),
}

/// Fits one base learner of the draft again. Its methods are those of a [`Stage`](crate::stage::Stage).
pub(super) trait Refitter {
    /// `original` is the model that is refitted.
    fn request(&self, original: &SharedModel) -> RefitRequest;

    fn answer_len(&self, draft: &Draft) -> usize;

    fn absorb(&mut self, total: &[f64], draft: &mut Draft) -> Result<Flow, Error>;
}
