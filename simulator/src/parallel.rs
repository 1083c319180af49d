//! Many independent fits in parallel, with their progress.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const LOG_EVERY: Duration = Duration::from_secs(30);

/// Does each task on one thread, and hands its result to `keep`, one at a time. Stops at the first error.
pub(crate) fn run_in_parallel<Task: Sync, Output>(
    tasks: &[Task],
    is_interactive: bool,
    work: impl Fn(&Task) -> Result<Output> + Sync,
    keep: impl FnMut(Output) -> Result<()> + Send,
) -> Result<()> {
    let bar = if is_interactive { ProgressBar::new(tasks.len() as u64) } else { ProgressBar::hidden() };
    let style = ProgressStyle::with_template("{bar:40} {pos}/{len} fits, about {eta} left")?;
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    let (next, sink) = (AtomicUsize::new(0), Mutex::new((keep, Instant::now())));
    let worker = || {
        while let Some(task) = tasks.get(next.fetch_add(1, Ordering::Relaxed)) {
            let result = work(task)?;
            let (keep, last_logged) = &mut *sink.lock().unwrap_or_else(PoisonError::into_inner);
            keep(result)?;
            bar.inc(1);
            if !is_interactive && last_logged.elapsed() >= LOG_EVERY {
                *last_logged = Instant::now();
                tracing::info!("{} of {} fits are done", bar.position(), tasks.len());
            }
        }
        Ok(())
    };
    // Each worker has a pool of its own, or a thread that waits within one task would take up another task.
    let worker_in_pool = || {
        let outcome: Result<()> = rayon::ThreadPoolBuilder::new().num_threads(1).build()?.install(worker);
        outcome.inspect_err(|_| next.store(tasks.len(), Ordering::Relaxed))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> =
            (0..rayon::current_num_threads()).map(|_| scope.spawn(worker_in_pool)).collect();
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}
