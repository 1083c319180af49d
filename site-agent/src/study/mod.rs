//! Taking part in a study, without the network: what to do next, and the answer to each instruction.

mod columns_digest;
mod conversation;
mod participant;
mod private_part;
mod site_model;

pub(crate) use conversation::{Action, Conversation, Event};
pub(crate) use participant::Participant;
