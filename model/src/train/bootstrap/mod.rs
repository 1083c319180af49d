//! Refitting the base learners to bootstrap samples, each time from the fitted model on.
//!
//! The `stage` takes one sample through each learner's `refitter`: the `network` if a draw needs it, the `mixture`, and the
//! `calibration`s, for which `chained_step` completes the validation rows by the refit so far.

mod calibration;
mod chained_step;
mod mixture;
mod network;
mod refitter;
mod stage;

pub(crate) use chained_step::ChainedCalibrationStep;
pub(crate) use refitter::RefitRequest;
pub(crate) use stage::Bootstrap;
