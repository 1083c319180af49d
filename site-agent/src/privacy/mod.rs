//! What this site will let out: its policy, the masks on its shares, and the account of its noise.

mod ledger;
mod policy;
mod secrecy;

pub(crate) use ledger::{Ledger, Request, Total};
pub use policy::Policy;
pub(crate) use policy::Refusal;
pub(crate) use secrecy::Secrecy;
