//! What this site will let out: its policy, and the masks on its shares.

mod policy;
mod secrecy;

pub use policy::Policy;
pub(crate) use policy::Refusal;
pub(crate) use secrecy::Secrecy;
