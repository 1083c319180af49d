//! A study as a sequence of jobs, each of which is a sequence of stages.
//!
//! At the coordinator, a `job` is a model in one role with the stage that works on it. `stages` lists the stages, `order` says
//! which follows which, and a `run` goes through them, with a `checkpoint` between any two sums. A `question` carries one of the
//! `requests`, after `compression`. A `site` answers it, and can also run a whole study `alone`.
//!
//! [`Fit`] and [`Learner`] are the public fronts of a run and of a site.

mod alone;
mod checkpoint;
mod compression;
mod fit;
mod job;
mod learner;
mod order;
mod question;
mod requests;
mod run;
mod site;
mod stages;

pub use fit::Fit;
pub use learner::Learner;
pub use question::{Question, QuestionModel};

#[cfg(test)]
mod tests;
