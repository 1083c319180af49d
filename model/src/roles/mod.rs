//! The model in each of its roles, and its file.
//!
//! Every role holds [`Parameters`], and adds only what it needs:
//!
//! | role | type |
//! | --- | --- |
//! | in training | [`Draft`] |
//! | handed out by an ordinary study | [`SharedModel`] |
//! | handed out by a private study | [`PrivateModel`] |
//! | in an analysis | [`AnalysisModel`] |
//! | behind one multiple imputation | [`BootstrapDraw`] |
//! | in a message, a checkpoint or a file | [`ModelRecord`] |
//!
//! A [`StudyModel`] is either of the two that are handed out, and `personalise` adds the role at one site. Any role but the
//! record can be checked, which gives a [`Prepared`] model that predicts.

mod analysis;
mod bootstrap_draw;
mod draft;
mod file;
mod parameters;
mod prepared;
mod private;
mod record;
mod shared;
mod stacking;
mod study_model;

pub(crate) use analysis::AnalysisModel;
pub(crate) use bootstrap_draw::{BootstrapDraw, Refit};
pub(crate) use draft::Draft;
pub(crate) use parameters::{
    Amendments, Holdout, MAX_WEIGHTS, NetworkParameters, Origin, Parameters, Purpose,
};
pub(crate) use prepared::Prepared;
pub(crate) use private::PrivateModel;
pub(crate) use record::ModelRecord;
pub(crate) use shared::SharedModel;
pub(crate) use stacking::{BaseLearnerKind, PerBaseLearner, Stacking, StackingWeights};
pub(crate) use study_model::StudyModel;
