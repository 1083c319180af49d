//! A study with gold columns has two phases: all rows, and those that were validated. This folder holds what needs only the chances
//! with which the second were picked, and no imputation model that is right.

mod identification;
mod influence;
mod next_wave;
mod raking;
mod raking_sums;
mod wave_list;

pub(crate) use identification::{UnvalidatedGroup, ValidationCounts, ValidationGroups};
pub(crate) use influence::{InfluenceSums, Linearisation};
pub(crate) use next_wave::{NextWave, WaveSums};
pub(crate) use raking::{RakedFit, RakingSums};
pub(crate) use raking_sums::{Sample, SecondPhase};
pub(crate) use wave_list::Candidates;

#[cfg(test)]
mod tests;
