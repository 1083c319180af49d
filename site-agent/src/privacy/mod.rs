//! What this site will let out: its policy, the masks on its shares, and the account of its noise.

mod ledger;
mod policy;
mod refusal;
mod secrecy;
mod shared_ledger;

pub(crate) use ledger::{Ledger, NoiseRequest, TotalSpent};
pub use policy::Policy;
pub(crate) use refusal::Refusal;
pub(crate) use secrecy::Secrecy;
