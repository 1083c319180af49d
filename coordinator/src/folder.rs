//! A study's folder, and the commands that change it without serving.

use std::collections::BTreeSet;
use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use htree_model::{Evaluation, Model};
use htree_plan::{Plan, TEMPLATE};
use htree_proto::audit::{AuditEntry, AuditLog};
use htree_proto::fixed_point::MAX_SITES;
use htree_proto::identity::SiteName;
use htree_proto::invite::Invite;
use htree_proto::questions::QuestionName;
use htree_support::files::{self, Access};
use htree_support::mistake;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::authority::Authority;
use crate::checkpoint;
use crate::job::Job;
use crate::question_list::QuestionList;
use crate::question_status::ANSWERS;
use crate::registry::Registry;
use crate::rounds::StudyRecord;
use crate::settings::{CoordinatorSettings, SETTINGS};

const AUTHORITY_KEY: &str = "ca.key";
const AUTHORITY_CERTIFICATE: &str = "ca.pem";
pub(crate) const PLAN: &str = "study.toml";
pub(crate) const REGISTRY: &str = "sites.json";
pub(crate) const STATUS: &str = "status.json";
pub(crate) const QUESTION_LIST: &str = "questions.json";
/// The folder that holds a folder of checkpoints for each question.
pub(crate) const QUESTIONS: &str = "questions";
const SERVE_LOCK: &str = "serve.lock";
/// How often `serve` tries to take its lock from another that may be ending, and how long it waits between tries.
const LOCK_TRIES: u32 = 10;
const LOCK_PAUSE: Duration = Duration::from_millis(20);
/// The length of an invite's random token.
const TOKEN_BYTES: usize = 32;

/// A folder made by `coordinator init`.
#[derive(Clone)]
pub struct Folder {
    pub(crate) root: PathBuf,
    pub(crate) settings: CoordinatorSettings,
}

impl Folder {
    /// Makes a study folder, with its certificate authority and its plan. The first of `hosts` goes into
    /// invites.
    pub fn init(root: &Path, hosts: &[String], port: u16, plan: Option<&Path>) -> Result<Self> {
        if [AUTHORITY_KEY, SETTINGS].iter().any(|name| root.join(name).exists()) {
            return Err(mistake!(
                "{} already holds a study's keys, which are never overwritten; choose another folder",
                root.display()
            ));
        }
        let settings = CoordinatorSettings::text(hosts, port)?;
        let plan_path = root.join(PLAN);
        let source = plan.or(plan_path.exists().then_some(&plan_path));
        Plan::load(source)?;
        let text = source.map_or(Ok(TEMPLATE.to_owned()), files::read_text)?;
        if plan_path.exists() && files::read_text(&plan_path)? != text {
            return Err(mistake!(
                "{} already exists; move it away, or leave out --plan to use it",
                plan_path.display()
            ));
        }

        let (certificate, key) = Authority::generate()?;
        files::create_folder(root, Access::Usual)?;
        files::write(&plan_path, text, Access::Usual)?;
        files::write(&root.join(AUTHORITY_CERTIFICATE), certificate, Access::Usual)?;
        files::write(&root.join(AUTHORITY_KEY), key, Access::Owner)?;
        files::write(&root.join(SETTINGS), settings, Access::Usual)?;
        Self::open(root)
    }

    /// Opens an existing study folder.
    pub fn open(root: &Path) -> Result<Self> {
        Ok(Self { root: root.to_owned(), settings: CoordinatorSettings::load(root)? })
    }

    /// The path of the file `name` in the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// The path of the plan.
    pub fn plan_path(&self) -> PathBuf {
        self.path(PLAN)
    }

    /// The file that says where sites reach the coordinator.
    pub fn settings_path(&self) -> PathBuf {
        self.path(SETTINGS)
    }

    /// Where to listen unless told otherwise.
    pub fn listen_address(&self) -> SocketAddr {
        self.settings.listen_address()
    }

    pub(crate) fn authority(&self) -> Result<Authority> {
        Authority::new(
            files::read_text(&self.path(AUTHORITY_CERTIFICATE))?,
            &files::read_text(&self.path(AUTHORITY_KEY))?,
        )
    }

    /// The fingerprint of the study's certificate authority. A site logs the same when it starts.
    pub fn fingerprint(&self) -> Result<String> {
        htree_proto::identity::fingerprint(&files::read_text(&self.path(AUTHORITY_CERTIFICATE))?)
    }

    /// The plan, and its text.
    pub(crate) fn plan(&self) -> Result<(Plan, String)> {
        let path = self.plan_path();
        let text = files::read_text(&path)?;
        Ok((Plan::parse(&text, &path.display().to_string())?, text))
    }

    /// Reads the JSON file `name`, which counts as empty until it is first written.
    fn read_list<L: DeserializeOwned + Default>(&self, name: &str) -> Result<L> {
        let path = self.path(name);
        let list =
            files::read_if_present(&path)?.map_or(Ok(L::default()), |bytes| serde_json::from_slice(&bytes));
        list.with_context(|| format!("{} is damaged; restore it from a backup", path.display()))
    }

    /// Changes the JSON file `name` under a lock, because the commands that do so may run beside each other and beside `serve`.
    fn change_list<L, T>(&self, name: &str, change: impl FnOnce(&mut L) -> Result<T>) -> Result<T>
    where
        L: Serialize + DeserializeOwned + Default + Clone + PartialEq,
    {
        let path = self.path(name).with_extension("lock");
        let lock = File::create(&path).and_then(|lock| lock.lock().map(|()| lock));
        let _lock = lock.map_err(|error| files::explain("lock", &path, &error))?;
        let before: L = self.read_list(name)?;
        let mut list = before.clone();
        let outcome = change(&mut list)?;
        if list != before {
            files::write(&self.path(name), serde_json::to_vec_pretty(&list)?, Access::Owner)?;
        }
        Ok(outcome)
    }

    pub(crate) fn registry(&self) -> Result<Registry> {
        self.read_list(REGISTRY)
    }

    pub(crate) fn change_registry<T>(&self, change: impl FnOnce(&mut Registry) -> Result<T>) -> Result<T> {
        self.change_list(REGISTRY, change)
    }

    pub(crate) fn questions(&self) -> Result<QuestionList> {
        self.read_list(QUESTION_LIST)
    }

    pub(crate) fn change_questions<T>(
        &self,
        change: impl FnOnce(&mut QuestionList) -> Result<T>,
    ) -> Result<T> {
        self.change_list(QUESTION_LIST, change)
    }

    /// The folder of the checkpoints of the question with this `id`.
    pub(crate) fn question_path(&self, id: &str) -> PathBuf {
        self.path(QUESTIONS).join(id)
    }

    /// The folder of a question's results.
    pub fn answer_path(&self, name: &QuestionName) -> PathBuf {
        self.path(ANSWERS).join(name.as_str())
    }

    /// Appends to the study's audit log.
    pub(crate) fn audit(&self, entry: AuditEntry) -> Result<()> {
        AuditLog::open(&self.root)?.append(entry)
    }

    /// Whether a process holds the lock that `serve` takes while it runs.
    pub(crate) fn is_served(&self) -> Result<bool> {
        files::is_locked(&self.path(SERVE_LOCK))
    }

    /// Takes the lock of `serve`, or fails. It waits for any process that only asks whether the folder [is served](Self::is_served).
    pub(crate) fn lock(&self) -> Result<File> {
        let mut refusals = 0;
        while refusals < LOCK_TRIES {
            if let Some(lock) = files::try_lock(&self.path(SERVE_LOCK))? {
                return Ok(lock);
            }
            refusals += u32::from(self.is_served()?);
            std::thread::sleep(LOCK_PAUSE);
        }
        Err(mistake!("another `coordinator serve` is running on {}; stop it first", self.root.display()))
    }

    /// Makes the folder's study one that was finished elsewhere under the folder's plan, so that it can be asked questions.
    pub fn adopt(&self, model: &Model, evaluation: Evaluation) -> Result<()> {
        let (plan, text) = self.plan()?;
        let members = evaluation.site_names.iter().filter_map(|name| name.parse().ok()).collect();
        let (id, job) =
            (hex::encode(htree_proto::random::<16>()?), Job::finished(model, plan.settings(), evaluation));
        checkpoint::save(&self.root, &StudyRecord::of_finished(id, text, job, members))
    }

    /// Has the sites reach the coordinator at another `port`, once they have new invites.
    pub fn move_to_port(self, port: u16) -> Result<Self> {
        files::write(
            &self.settings_path(),
            CoordinatorSettings::text(&self.settings.hosts, port)?,
            Access::Usual,
        )?;
        Self::open(&self.root)
    }

    /// The sites that are invited and not revoked.
    pub fn invited(&self) -> Result<BTreeSet<SiteName>> {
        Ok(self.registry()?.invited())
    }

    /// Adds a site, and writes the invite that it needs to `out`.
    pub fn invite(&self, site: &SiteName, validity: Duration, out: &Path) -> Result<()> {
        if out.exists() && Invite::load(out).is_err() {
            return Err(mistake!("{} exists and is no invite; choose another --out", out.display()));
        }
        let token = hex::encode(htree_proto::random::<TOKEN_BYTES>()?);
        let address = self.settings.invite_address();
        let invite = Invite::new(site.clone(), address, token, self.authority()?.certificate);
        self.change_registry(|registry| {
            registry.invite(
                site.clone(),
                &invite.token,
                htree_proto::unix_time().saturating_add_unsigned(validity.as_secs()),
            );
            if registry.invited().len() > MAX_SITES {
                return Err(mistake!("a study has at most {MAX_SITES} sites; revoke one first"));
            }
            self.audit(AuditEntry::event("invite", Some(site), Value::Null))?;
            files::write(out, invite.to_text()?, Access::Owner)
        })
    }

    /// Shuts a site out, even if it is connected.
    pub fn revoke(&self, site: &SiteName) -> Result<()> {
        self.change_registry(|registry| match registry.revoke(site) {
            true => Ok(()),
            false => Err(mistake!(
                "the study has no site {:?}; `coordinator status` lists its sites",
                site.as_str()
            )),
        })?;
        // The log is written last, so that a damaged one cannot keep a site in.
        self.audit(AuditEntry::event("revoke", Some(site), Value::Null))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_that_asks_whether_a_folder_is_served_does_not_pass_for_serve() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = Folder::init(&scratch.path().join("study"), &["localhost".into()], 7443, None).unwrap();
        let asking = files::open_log(&folder.path(SERVE_LOCK)).unwrap();
        asking.lock_shared().unwrap();
        assert!(!folder.is_served().unwrap());
        drop(asking);
        let _serving = folder.lock().unwrap();
        assert!(folder.is_served().unwrap() && folder.lock().is_err());
    }
}
