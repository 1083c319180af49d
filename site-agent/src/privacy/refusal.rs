//! Why a site will not go on.

/// What the coordinator is told when a site stops. It names no value, line or path.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Refusal(pub(crate) String);
