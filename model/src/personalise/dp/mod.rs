//! A site's own stage after a private study.
//!
//! The site fits the `local_model` that it would fit alone, without noise. It then learns by cross-validation its `reliance`
//! on the study's model: how far that should move each of its imputations.

mod local_model;
mod reliance;

pub(crate) use local_model::{LocalFit, LocalPlan, LocalTrainer, personalise_privately};
