//! Keeping long computations off the threads that serve the network.

/// Runs `work` on the computing threads, where it keeps neither signals nor keepalives waiting.
/// `RAYON_NUM_THREADS` limits their number.
pub async fn compute<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> anyhow::Result<T> {
    let (done, outcome) = tokio::sync::oneshot::channel();
    rayon::spawn_fifo(move || _ = done.send(work()));
    Ok(outcome.await?)
}
