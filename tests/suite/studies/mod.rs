//! Whole studies from start to end, also when processes and connections fail.

mod deployment;
mod federation;
mod interruptions;
mod pages;
mod processes;
mod questions;
mod schedules;
mod simulated_site;
mod standing;
