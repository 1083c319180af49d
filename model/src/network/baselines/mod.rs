//! The paper's three baselines: MIWAE, not-MIWAE and PSMVAE.

mod miwae;
mod psmvae;

pub(super) use miwae::Miwae;
pub(super) use psmvae::Psmvae;
