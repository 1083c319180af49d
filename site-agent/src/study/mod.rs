//! Taking part in a study, without the network: what to do next, and the answer to each instruction.

mod conversation;
mod participant;

pub(crate) use conversation::{Action, Conversation, Event};
pub(crate) use participant::Participant;
