//! The paper's parts, one to a file, each citing its equation.

mod decision_point;
mod decoder;
mod direct_path;
mod gaussian_head;
pub(super) mod loss;
mod missingness_head;
mod perceptron;
mod prior;
mod root_gate;
mod shaped_decoder;

pub(super) use decision_point::DecisionPoint;
pub(super) use decoder::{Decoded, Decoder, OutputLayer};
pub(super) use gaussian_head::{GaussianHead, GaussianTensors, IsotropicHead};
pub(super) use missingness_head::MissingnessHead;
pub(super) use perceptron::Perceptron;
pub(super) use prior::PatternPrior;
pub(super) use root_gate::RootGate;
pub(super) use shaped_decoder::ShapedDecoder;
