//! The stages that take the plan's analyses of all kinds side by side.

mod analyses;
mod missing_check;

pub(crate) use analyses::{Analyses, AnsweredAnalyses};
pub(crate) use missing_check::{MissingCheck, MissingCheckRequest};
