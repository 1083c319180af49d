//! Several sites in one process. The stable interface is the `simulator` command; these items serve
//! the tests.

pub mod bench;
pub mod cohort;
pub mod coverage;
pub mod demo;
mod federation;
mod in_memory;
mod paper;
mod parallel;
mod trial;

pub use federation::SimulatedStudy;
pub use paper::Paper;
pub use trial::{Findings, Trial};
