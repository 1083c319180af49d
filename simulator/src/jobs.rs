//! Many fits side by side, with their progress.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const LOG_EVERY: Duration = Duration::from_secs(30);

/// Does each job on one thread, and hands its result to `keep`, one at a time. Stops at the first error.
pub(crate) fn side_by_side<J: Sync, T>(
    jobs: &[J],
    is_interactive: bool,
    work: impl Fn(&J) -> Result<T> + Sync,
    keep: impl FnMut(T) -> Result<()> + Send,
) -> Result<()> {
    let bar = if is_interactive { ProgressBar::new(jobs.len() as u64) } else { ProgressBar::hidden() };
    let style = ProgressStyle::with_template("{bar:40} {pos}/{len} fits, about {eta} left")?;
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    let (next, kept) = (AtomicUsize::new(0), Mutex::new((keep, Instant::now())));
    let worker = || {
        while let Some(job) = jobs.get(next.fetch_add(1, Ordering::Relaxed)) {
            let result = work(job)?;
            let (keep, logged) = &mut *kept.lock().unwrap_or_else(PoisonError::into_inner);
            keep(result)?;
            bar.inc(1);
            if !is_interactive && logged.elapsed() >= LOG_EVERY {
                *logged = Instant::now();
                tracing::info!("{} of {} fits are done", bar.position(), jobs.len());
            }
        }
        Ok(())
    };
    // Each has a pool of its own, or a thread that waits within one job would take up another.
    let alone = || {
        let outcome: Result<()> = rayon::ThreadPoolBuilder::new().num_threads(1).build()?.install(worker);
        outcome.inspect_err(|_| next.store(jobs.len(), Ordering::Relaxed))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..rayon::current_num_threads()).map(|_| scope.spawn(alone)).collect();
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
