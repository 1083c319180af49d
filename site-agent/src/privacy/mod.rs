//! What this site will let out: its policy and approvals, the masks on its shares, and the account of its noise.

mod approval;
mod ledger;
mod policy;
mod refusal;
mod secrecy;
mod shared_ledger;

pub(crate) use approval::{Stance, admitted_plan, admitted_study, decision_on, stance_on, study_plan};
pub(crate) use ledger::{Ledger, NoiseRequest, TotalSpent};
pub use policy::Policy;
pub(crate) use refusal::{Refusal, reason_to_send};
pub(crate) use secrecy::Secrecy;
