//! The flow of patients through an analysis.

use serde::{Deserialize, Serialize};

/// How many rows an analysis rests on, and why it leaves the others out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PatientFlow {
    /// The rows of all its sites.
    pub rows: u64,
    /// Each reason for leaving rows out, with their number. A row counts under the first reason that holds.
    pub left_out: Vec<(String, u64)>,
    /// The rows that remain.
    pub analysed: u64,
    /// Whether those counts are blurred and rounded, because patients' values decide them.
    pub is_blurred: bool,
}
