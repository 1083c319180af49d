//! Training the network by federated averaging (McMahan et al., 2017).
//!
//! At the coordinator, `schedule` sets the learning rate and stops early, for each network that `search` proposes, with the
//! `defaults` for a study of its size. A `round` averages what the sites return, by default with `momentum`. At a site,
//! `local_steps` answers a round, and `validation_loss` measures the network on held-out rows.

mod defaults;
mod local_steps;
mod momentum;
mod round;
mod schedule;
mod search;
mod validation_loss;

pub(super) use defaults::first_round;
pub use momentum::Narrow;
pub(crate) use round::{LARGEST_CHANGE, Round};
pub(crate) use schedule::{NetworkTraining, TrainingRequest};
pub(crate) use validation_loss::ValidationLoss;
