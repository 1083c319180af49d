//! What a chain's equations are, and how the coordinator moves their parameters.

mod equation;
mod fcs_model;
mod local_frame;
mod posterior;
mod scheme;
mod variable;

pub(super) use equation::{ChainEquation, EquationTarget, parameter_count};
pub(crate) use fcs_model::{FcsModel, FcsPurpose};
pub(super) use local_frame::LocalFrame;
pub(super) use posterior::{keep_above, standard_normals};
pub(super) use scheme::{MAX_INCOMPLETE, Scheme, groups};
pub(super) use variable::{Scaling, VariableKind};
