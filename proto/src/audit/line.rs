//! The JSON of one line of the log.

use serde::{Deserialize, Serialize};

use super::entry::AuditEntry;

/// The format that each line states.
pub(super) const FORMAT: u32 = 1;

/// A line of the log, less its hash.
#[derive(Serialize, Deserialize)]
pub(super) struct LogLine {
    pub(super) format: u32,
    /// When the line was written, in RFC 3339.
    pub(super) time: String,
    #[serde(flatten)]
    pub(super) entry: AuditEntry,
}
