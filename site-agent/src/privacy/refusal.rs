//! Why a site will not go on.

/// What the coordinator is told when a site stops. It names no value, line or path.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Refusal(pub(crate) String);

/// What the coordinator may hear of an `error`. Only the text of a [`Refusal`] is fit to leave the site.
pub(crate) fn reason_to_send(error: &anyhow::Error) -> String {
    match error.downcast_ref() {
        Some(Refusal(reason)) => reason.clone(),
        None => "it has a local problem, which its own log explains".into(),
    }
}
