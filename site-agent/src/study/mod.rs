//! Taking part in a study and its questions, without the network: what to do next, and the answer to each instruction.

mod columns_digest;
mod conversation;
mod fingerprint;
mod participant;
mod private_part;
mod site_model;
mod study_rows;

pub(crate) use conversation::{Action, Conversation, Event, Task};
pub(crate) use participant::{Mandate, Participant};
