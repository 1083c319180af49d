//! The base learners behind one interface, and the stack of their predictions.
//!
//! A new learner takes a [`BaseLearnerKind`] and a place in [`BaseLearnerKind::ALL`], and the compiler then asks for
//! the rest: its weight, its [`BaseLearner`] here, and its refit in `train/bootstrap`.

mod calibration;
mod interface;
mod mixture;
mod network;
mod stack;

pub(super) use interface::BaseLearner;
pub(super) use stack::Stack;

use super::ensemble::Ensemble;
use crate::roles::BaseLearnerKind;

pub(super) fn new<'m>(kind: BaseLearnerKind, ensemble: &'m Ensemble<'m>) -> Box<dyn BaseLearner + 'm> {
    match kind {
        BaseLearnerKind::Network => Box::new(network::NetworkLearner::new(ensemble)),
        BaseLearnerKind::Mixture => Box::new(mixture::MixtureLearner::new(ensemble.parameters())),
        BaseLearnerKind::Calibration => Box::new(calibration::CalibrationLearner::new(ensemble.parameters())),
    }
}
