//! The status page of a study that this process does not run, from its folder.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::net::TcpListener;
use tokio::sync::watch;

use super::connection_limit::{self, LimitedListener};
use super::http::{self, Snapshot};
use crate::checkpoint;
use crate::folder::Folder;
use crate::rounds::StudyRecord;
use crate::status::StudyStatus;

/// How often the folder is read again.
const POLL_EVERY: Duration = Duration::from_secs(1);

fn snapshot(folder: &Folder, status: StudyStatus) -> Result<Arc<Snapshot>> {
    let record = match checkpoint::read::<StudyRecord>(&folder.root)? {
        Some(record) => record,
        None => {
            let (_, plan_text) = folder.plan()?;
            StudyRecord::new(String::new(), plan_text)
        }
    };
    Ok(Arc::new(Snapshot::new(status, &record, None)))
}

/// Serves the page at `port` until the process is stopped. It does not change the study.
pub async fn serve_status_page(folder: Folder, port: TcpListener) -> Result<()> {
    tracing::info!("the status page stays at http://{}/ until this is stopped", port.local_addr()?);
    let (snapshots, latest) = watch::channel(snapshot(&folder, StudyStatus::read(&folder)?)?);
    let follow = async {
        loop {
            tokio::time::sleep(POLL_EVERY).await;
            // While the plan is being edited, the page stays as it was.
            let changed =
                StudyStatus::read(&folder).ok().filter(|status| *status != snapshots.borrow().status);
            if let Some(Ok(fresh)) = changed.map(|status| snapshot(&folder, status)) {
                snapshots.send_replace(fresh);
            }
        }
    };
    let listener = LimitedListener::new(port, connection_limit::capacities().page);
    let ((), outcome) = tokio::join!(http::serve(listener, latest, folder.clone()), follow);
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn showing_a_study_leaves_a_damaged_checkpoint_to_serve() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = Folder::init(&scratch.path().join("study"), &["localhost".into()], 7443, None).unwrap();
        let record = StudyRecord::new("study".into(), String::new());
        (0..2).for_each(|_| checkpoint::save(&folder.root, &record).unwrap());
        let latest = folder.path(checkpoint::GENERATIONS[0]);
        std::fs::write(&latest, "damaged").unwrap();

        assert!(snapshot(&folder, StudyStatus::default()).is_ok() && latest.exists());
    }
}
