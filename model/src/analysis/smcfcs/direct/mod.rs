//! Direct equations, which give a gold or patient-level column from all else and are fitted to its recorded values.
//!
//! Where most values are missing, a joint model that is fitted to the completed rows learns mostly from its own imputations. It then
//! takes hundreds of sweeps to forget its start, and ends wherever its assumptions about the outcome's shape lead it.

mod lattice;
mod likelihood;
mod sampler;
mod tilt;

pub(super) use sampler::DirectSampler;
pub(super) use tilt::Tilt;
