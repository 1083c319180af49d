//! A regression under differential privacy: on the complete rows, weighted to stand for the others, with intervals that
//! allow for the noise.
//!
//! It uses no imputations. They would come from a noisy model whose errors no interval could account for, and each
//! would cost a share of the budget.

mod counts;
mod estimate;
mod iterate;
mod refusal;
mod regression;
mod request;
mod stage;
mod weights;

pub(crate) use request::PrivateRegressionRequest;
pub(crate) use stage::NoisyRegression;
