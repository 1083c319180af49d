//! Taking part in a study, without the network: what to do next, and the answer to each instruction.

mod conversation;
mod home;
mod participant;
mod privately;

pub(crate) use conversation::{Action, Conversation, Event};
pub(crate) use participant::Participant;

/// Changes with any column's name or labels.
fn columns_digest(schema: &htree_model::Schema) -> anyhow::Result<String> {
    let columns = Vec::from_iter(schema.columns().iter().map(|column| (column.name(), column.labels())));
    Ok(htree_proto::digest(htree_proto::pack(&columns)?))
}
