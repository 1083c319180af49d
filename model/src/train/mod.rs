//! The stages that fit a model from sums.
//!
//! - `statistics` puts each column on a scale, and gives the network its linear initialisation.
//! - `network` trains the network by federated averaging.
//! - `mixture_em` is one step of expectation-maximisation, with which `mixture_fit` finds and later refines the mixture.
//! - `calibration_fit` fits the corrections of the gold columns.
//! - `bootstrap` fits the base learners again to bootstrap samples.
//! - `dp` has the stages of a private study, which takes the place of all these.

pub(crate) mod auxiliary_gaussian;
pub(crate) mod bootstrap;
pub(crate) mod calibration_fit;
pub(crate) mod dp;
pub(crate) mod mixture_em;
pub(crate) mod mixture_fit;
pub(crate) mod network;
pub(crate) mod slopes_fit;
pub(crate) mod statistics;
