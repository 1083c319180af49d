//! What a stage of a study is.
//!
//! A [`Stage`] is one step of a job at the coordinator. It names its [`Request`], which checks itself against the plan at each
//! site and makes that site's sums, and it takes in their total. A stage of a private study is a [`NoisyStage`], and its request a
//! [`ClippedRequest`]. Which stage comes next is decided in `federation/order.rs`.

mod budget;
mod caches;
mod interface;
mod noisy;
mod progress;
mod request;

pub(crate) use budget::{Budget, Census, PrivateDraft};
pub(crate) use caches::{Caches, Memo};
pub(crate) use interface::{Flow, Stage, Study, impossible_sums};
pub(crate) use noisy::{ClippedRequest, NoisyStage, Priced};
pub use progress::{Phase, Progress};
pub(crate) use request::{Request, Responder};
