//! `coordinator next`: putting a study away, so that another can run with the same sites.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use htree_support::files::{self, Access};

use crate::folder::{Folder, PLAN, QUESTION_LIST, QUESTIONS, STATUS};
use crate::question_status::ANSWERS;
use crate::rounds::StudyRecord;
use crate::status::StudyStatus;
use crate::{checkpoint, results};

/// The file by which `next` asks a `serve` that stays to put the study away. It holds the number that the archive is to have.
const NEXT_REQUEST: &str = "next.request";
const EARLIER: &str = "earlier";
/// How often `next` looks whether `serve` has done so.
const POLL_EVERY: Duration = Duration::from_millis(50);

/// Where `next` has put a study.
pub struct Archived {
    /// The numbered folder.
    pub path: PathBuf,
    /// Whether a `serve` that stays is going on to the next study.
    pub is_served: bool,
}

impl Folder {
    /// Moves the study's state and results to a numbered folder. Sites stay enrolled.
    pub fn archive(&self) -> Result<Archived> {
        let mut numbers = (1..).map(|number: u32| number.to_string());
        let number = numbers.find(|number| !self.path(EARLIER).join(number).exists());
        let number = number.context("there are too many earlier studies")?;
        let (path, request) = (self.path(EARLIER).join(&number), self.path(NEXT_REQUEST));
        let status = StudyStatus::read(self)?;
        for question in status.questions.iter().filter(|question| question.is_open()) {
            tracing::warn!(
                "the question {:?} was still open; ask it again of the next study",
                question.name.as_str()
            );
        }
        if status.is_staying {
            files::write(&request, number, Access::Usual)?;
            while request.exists() && self.is_served()? {
                std::thread::sleep(POLL_EVERY);
            }
            if !request.exists() {
                return Ok(Archived { path, is_served: true });
            }
        }
        let _lock = self.lock()?;
        self.move_study_to(&path)?;
        files::remove(&request).map(|()| Archived { path, is_served: false })
    }

    /// Does what `next` has asked for, if anything, and returns where the study now is. The caller must hold the folder's lock.
    pub(crate) fn archive_on_request(&self) -> Result<Option<PathBuf>> {
        let request = self.path(NEXT_REQUEST);
        let Some(number) = files::read_if_present(&request)? else { return Ok(None) };
        let path = String::from_utf8_lossy(&number)
            .parse::<u32>()
            .map(|number| self.path(EARLIER).join(number.to_string()));
        let path = path.ok().filter(|path| !path.exists());
        path.iter().try_for_each(|path| self.move_study_to(path))?;
        files::remove(&request).map(|()| path)
    }

    fn move_study_to(&self, archive: &Path) -> Result<()> {
        files::create_folder(archive, Access::Usual)?;
        let plan = match checkpoint::recover::<StudyRecord>(&self.root) {
            Ok(Some(record)) => record.plan,
            _ => files::read_text(&self.plan_path())?,
        };
        files::write(&archive.join(PLAN), plan, Access::Usual)?;
        let names = results::all().chain([ANSWERS, QUESTION_LIST, QUESTIONS, STATUS]);
        // The checkpoints go last: while one is left, the study is still the current one.
        for name in names.chain(checkpoint::GENERATIONS.into_iter().rev()) {
            let path = self.path(name);
            if path.exists() {
                std::fs::rename(&path, archive.join(name))
                    .map_err(|error| files::explain("move", &path, &error))?;
            }
        }
        Ok(())
    }
}
