//! Several sites in one process. The stable interface is the `simulator` command; these items serve
//! the tests.

pub mod bench;
pub mod cohort;
pub mod demo;
mod federation;

pub use federation::Study;
