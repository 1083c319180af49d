//! A hospital's agent. The stable interface is the `site-agent` command; these items serve the
//! simulator and the tests.

mod check;
mod completed;
mod link;
mod local;
mod participant;
mod policy;
mod progress;
mod results;
mod sample;
mod secrecy;
mod state;
mod study;
mod summary;
mod table;

pub use check::{Findings, check};
pub use completed::Extras;
pub use local::{alone, impute, pooled};
pub use policy::Policy;
pub use progress::{Meter, Traffic};
pub use results::{Outcome, stem};
pub use study::Site;
pub use summary::Summary;
pub use table::Input;

/// Runs `work` on the computing threads, where it keeps neither signals nor keepalives waiting.
/// `RAYON_NUM_THREADS` limits their number.
pub async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> anyhow::Result<T> {
    let (done, outcome) = tokio::sync::oneshot::channel();
    rayon::spawn_fifo(move || _ = done.send(work()));
    Ok(outcome.await?)
}
