//! Attacks on the disclosure rule, with made-up rows.
//!
//! *Neighbours* are two or three analyses, draws, sweeps, steps or tables that differ in one patient, the *target*. A reader takes
//! their difference and guesses the target's value. It must explain under 40% of that value's variance, and nearly all of it at
//! exact sites, which shows that it works.
//!
//! `HTREE_ATTACKS=10 cargo test --release --test attacks -- --nocapture` prints each share, from ten times as many replicates.

#![expect(clippy::unwrap_used, reason = "these helpers serve tests alone")]

mod analyses;
mod em_steps;
mod imputations;
mod odd_patients;
mod patients;
mod pilot;
mod readers;
mod sites;
mod tables;
mod trial;
mod views;
