//! The next rows to validate: what all sites learn of them, and the list that stays at one site.

use serde::{Deserialize, Serialize};

/// The next wave of validation, over all sites.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ValidationWave {
    /// About how many rows the sites' lists mark, or how many patients.
    pub chosen: u64,
    /// Whether patients are marked as a whole, because the gold columns hold one value for a patient.
    pub by_patient: bool,
    /// Whether it is the first wave, which is chosen by the surrogates alone.
    pub pilot: bool,
    /// The outcome of the regression that it is chosen for.
    pub outcome: String,
    /// The term whose interval is to shrink.
    pub term: String,
    /// The share by which that term's raked interval should shrink; `None` if it has none yet.
    pub narrowing: Option<f64>,
}

/// Which of a site's rows to validate next. It rests on each patient's values, so it must stay at the site, and has no `Debug`.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ValidationList {
    /// For each row, whether it is chosen in this wave.
    pub validate: Vec<bool>,
    /// Each row's chance of being chosen in any wave so far, this one included.
    pub probability: Vec<f64>,
}
