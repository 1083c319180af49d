//! The status page of a study that this process does not run, from its folder.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::net::TcpListener;
use tokio::sync::watch;

use super::door::{self, Door};
use super::http::{self, Snapshot};
use crate::checkpoint;
use crate::folder::Folder;
use crate::rounds::Record;
use crate::status::Status;

const LOOK_EVERY: Duration = Duration::from_secs(1);

fn snapshot(folder: &Folder, status: Status) -> Result<Arc<Snapshot>> {
    let record = match checkpoint::read(&folder.root)? {
        Some(record) => record,
        None => {
            let (_, plan_text) = folder.plan()?;
            Record::new(String::new(), plan_text)
        }
    };
    Ok(Arc::new(Snapshot::new(status, &record, None)))
}

/// Serves the page at `port` until the process is stopped. It does not change the study.
pub async fn show(folder: Folder, port: TcpListener) -> Result<()> {
    tracing::info!("the status page stays at http://{}/ until this is stopped", port.local_addr()?);
    let (shown, latest) = watch::channel(snapshot(&folder, Status::read(&folder)?)?);
    let follow = async {
        loop {
            tokio::time::sleep(LOOK_EVERY).await;
            // While the plan is being edited, the page stays as it was.
            let changed = Status::read(&folder).ok().filter(|own| *own != shown.borrow().status);
            if let Some(Ok(now)) = changed.map(|status| snapshot(&folder, status)) {
                shown.send_replace(now);
            }
        }
    };
    let door = Door::new(port, door::capacities().page);
    let ((), outcome) = tokio::join!(http::serve(door, latest), follow);
    outcome
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn showing_a_study_leaves_a_damaged_checkpoint_to_serve() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = Folder::init(&scratch.path().join("study"), &["localhost".into()], 7443, None).unwrap();
        let record = Record::new("study".into(), String::new());
        (0..2).for_each(|_| checkpoint::save(&folder.root, &record).unwrap());
        let latest = folder.path(checkpoint::GENERATIONS[0]);
        std::fs::write(&latest, "damaged").unwrap();

        assert!(snapshot(&folder, Status::default()).is_ok() && latest.exists());
    }
}
