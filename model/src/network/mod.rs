//! The HTree-VAE of Khadem Charvadeh, Yi, Gönen and Faroughi, and the paper's three baselines. Equation and
//! section numbers are the paper's.
//!
//! A `Minibatch` holds the input. `parts/` has the paper's parts, from which `htree/` and `baselines/` build whole
//! networks, and a [`Network`] is one of those. `gradient.rs` trains it, and `predictor.rs` imputes with it.

mod architecture;
mod baselines;
mod batch;
#[cfg(test)]
mod engine_tests;
mod gradient;
mod htree;
mod linear_fill;
mod parts;
mod pass;
mod prediction;
mod predictor;
mod shallow;
mod temperature;
#[cfg(test)]
mod tests;

pub(crate) use architecture::Network;
pub(crate) use batch::Minibatch;
pub(crate) use batch::VISIBLE_WEIGHT;
pub(crate) use gradient::GradientStep;
pub(crate) use gradient::GradientWorkspace;
pub(crate) use gradient::RoutingState;
pub(crate) use linear_fill::LinearFill;
pub(crate) use prediction::Prediction;
pub(crate) use predictor::NetworkPredictor;
pub(crate) use shallow::Activations;
pub(crate) use shallow::ShallowNetwork;
pub(crate) use temperature::temperature;
