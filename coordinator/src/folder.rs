//! A study's folder, and the commands that change it without serving.

use std::fs::File;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use htree_proto::audit::{Entry, Log};
use htree_proto::fixed_point::MAX_SITES;
use htree_proto::identity::SiteName;
use htree_proto::invite::Invite;
use htree_proto::plan::{Plan, TEMPLATE};
use htree_proto::settings_file;
use htree_support::files::{self, Access};
use htree_support::mistake;
use rustls::pki_types::ServerName;
use serde::Deserialize;
use serde_json::Value;

use crate::authority::Authority;
use crate::registry::Registry;
use crate::{checkpoint, results};

const FORMAT: u32 = 1;
const SETTINGS: &str = "coordinator.toml";
const AUTHORITY_KEY: &str = "ca.key";
const AUTHORITY_CERTIFICATE: &str = "ca.pem";
pub(crate) const PLAN: &str = "study.toml";
pub(crate) const REGISTRY: &str = "sites.json";
pub(crate) const STATUS: &str = "status.json";
const LOCK_TRIES: u32 = 10;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    format: u32,
    pub(crate) hosts: Vec<String>,
    port: u16,
}

/// A folder made by `coordinator init`.
#[derive(Clone)]
pub struct Folder {
    pub(crate) root: PathBuf,
    pub(crate) settings: Settings,
}

fn check_hosts(hosts: &[String]) -> Result<()> {
    match hosts.iter().find(|host| ServerName::try_from(host.as_str()).is_err()) {
        Some(host) => Err(mistake!(
            "{host:?} is no host name or IP address; give one without scheme or port, as in --host study.example.org --port 7443"
        )),
        None if hosts.is_empty() => {
            Err(mistake!("the coordinator has no host name; add one to `hosts` in {SETTINGS}"))
        }
        None => Ok(()),
    }
}

impl Folder {
    /// Makes the authority and the plan. The first of `hosts` goes into invites.
    pub fn init(root: &Path, hosts: &[String], port: u16, plan: Option<&Path>) -> Result<Self> {
        if [AUTHORITY_KEY, SETTINGS].iter().any(|name| root.join(name).exists()) {
            return Err(mistake!(
                "{} already holds a study's keys, which are never overwritten; choose another folder",
                root.display()
            ));
        }
        check_hosts(hosts)?;
        let own_plan = root.join(PLAN);
        let source = plan.or(own_plan.exists().then_some(&own_plan));
        Plan::load(source)?;
        let text = source.map_or(Ok(TEMPLATE.to_owned()), files::read_text)?;
        if own_plan.exists() && files::read_text(&own_plan)? != text {
            return Err(mistake!(
                "{} already exists; move it away, or leave out --plan to use it",
                own_plan.display()
            ));
        }

        let (certificate, key) = Authority::generate()?;
        let settings = format!(
            "format = {FORMAT}\n# The names by which sites reach this machine. New invites use the first.\nhosts = {hosts:?}\nport = {port}\n"
        );
        files::create_folder(root, Access::Usual)?;
        files::write(&own_plan, text, Access::Usual)?;
        files::write(&root.join(AUTHORITY_CERTIFICATE), certificate, Access::Usual)?;
        files::write(&root.join(AUTHORITY_KEY), key, Access::Owner)?;
        files::write(&root.join(SETTINGS), settings, Access::Usual)?;
        Self::open(root)
    }

    /// Opens an existing study folder.
    pub fn open(root: &Path) -> Result<Self> {
        let path = root.join(SETTINGS);
        if !path.exists() {
            return Err(mistake!(
                "{0} is not a study folder; make one with `coordinator init {0}`",
                root.display()
            ));
        }
        let settings: Settings =
            settings_file::parse(&files::read_text(&path)?, &path.display().to_string())?;
        if settings.format != FORMAT {
            return Err(mistake!(
                "{} has format {}, but this release reads format {FORMAT}; install a newer release",
                root.display(),
                settings.format
            ));
        }
        check_hosts(&settings.hosts)?;
        Ok(Self { root: root.to_owned(), settings })
    }

    /// A file in the folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// Where to listen unless told otherwise: loopback if that is all that invites can name.
    pub fn listen_address(&self) -> SocketAddr {
        let addresses: Vec<Option<IpAddr>> = self
            .settings
            .hosts
            .iter()
            .map(
                |host| if host == "localhost" { Some(Ipv4Addr::LOCALHOST.into()) } else { host.parse().ok() },
            )
            .collect();
        let address = match addresses[0] {
            Some(first)
                if addresses.iter().all(|address| address.is_some_and(|address| address.is_loopback())) =>
            {
                first
            }
            _ if addresses.iter().all(|address| address.is_some_and(|address| address.is_ipv4())) => {
                Ipv4Addr::UNSPECIFIED.into()
            }
            // A name may have addresses of both families.
            _ => Ipv6Addr::UNSPECIFIED.into(),
        };
        SocketAddr::new(address, self.settings.port)
    }

    pub(crate) fn authority(&self) -> Result<Authority> {
        Authority::new(
            files::read_text(&self.path(AUTHORITY_CERTIFICATE))?,
            &files::read_text(&self.path(AUTHORITY_KEY))?,
        )
    }

    /// That of the study's certificate authority. A site logs the same when it starts.
    pub fn fingerprint(&self) -> Result<String> {
        htree_proto::identity::fingerprint(&files::read_text(&self.path(AUTHORITY_CERTIFICATE))?)
    }

    /// The plan, and its text.
    pub(crate) fn plan(&self) -> Result<(Plan, String)> {
        let text = files::read_text(&self.path(PLAN))?;
        Ok((Plan::parse(&text, &self.path(PLAN).display().to_string())?, text))
    }

    pub(crate) fn registry(&self) -> Result<Registry> {
        let path = self.path(REGISTRY);
        let registry = files::read_if_present(&path)?
            .map_or(Ok(Registry::default()), |bytes| serde_json::from_slice(&bytes));
        registry.with_context(|| format!("{} is damaged; restore it from a backup", path.display()))
    }

    /// Changes the registry under a lock, because `invite` and `revoke` may run beside `serve`.
    pub(crate) fn change_registry<T>(&self, change: impl FnOnce(&mut Registry) -> Result<T>) -> Result<T> {
        let path = self.path("sites.lock");
        let lock = File::create(&path).and_then(|lock| lock.lock().map(|()| lock));
        let _lock = lock.map_err(|error| files::explain("lock", &path, &error))?;
        let before = self.registry()?;
        let mut registry = before.clone();
        let outcome = change(&mut registry)?;
        if registry != before {
            files::write(&self.path(REGISTRY), serde_json::to_vec_pretty(&registry)?, Access::Owner)?;
        }
        Ok(outcome)
    }

    pub(crate) fn audit(&self, entry: Entry) -> Result<()> {
        Log::open(&self.root)?.append(entry)
    }

    /// Held by `serve` while it runs. `None` if another process holds it.
    pub(crate) fn try_lock(&self) -> Result<Option<File>> {
        files::try_lock(&self.path("serve.lock"))
    }

    /// Like [`Self::try_lock`], but it outwaits `status`, which holds the lock for an instant.
    pub(crate) fn lock(&self) -> Result<File> {
        for _ in 0..LOCK_TRIES {
            if let Some(lock) = self.try_lock()? {
                return Ok(lock);
            }
            std::thread::sleep(LOCK_PAUSE);
        }
        Err(mistake!("another `coordinator serve` is running on {}; stop it first", self.root.display()))
    }

    /// Moves the study's state and results to a numbered folder, which it returns. Sites stay enrolled.
    pub fn archive(&self) -> Result<PathBuf> {
        let _lock = self.lock()?;
        let mut folders = (1..).map(|number: u32| self.path("earlier").join(number.to_string()));
        let archive =
            folders.find(|folder| !folder.exists()).context("there are too many earlier studies")?;
        files::create_folder(&archive, Access::Usual)?;
        let plan = checkpoint::load(&self.root)
            .ok()
            .flatten()
            .map_or_else(|| files::read_text(&self.path(PLAN)), |record| Ok(record.plan))?;
        files::write(&archive.join(PLAN), plan, Access::Usual)?;
        // The checkpoints go last: while one is left, the study is still the current one.
        for name in [results::MODEL, results::EVALUATION, results::REGRESSIONS, results::REPORT, STATUS]
            .into_iter()
            .chain(checkpoint::GENERATIONS.into_iter().rev())
        {
            let path = self.path(name);
            if path.exists() {
                std::fs::rename(&path, archive.join(name))
                    .map_err(|error| files::explain("move", &path, &error))?;
            }
        }
        Ok(archive)
    }

    /// Adds a site, and writes the invite that it needs to `out`.
    pub fn invite(&self, site: &SiteName, life: Duration, out: &Path) -> Result<()> {
        if out.exists() && Invite::load(out).is_err() {
            return Err(mistake!("{} exists and is no invite; choose another --out", out.display()));
        }
        let token = hex::encode(htree_proto::random::<32>()?);
        let Settings { hosts, port, .. } = &self.settings;
        let address = if hosts[0].contains(':') {
            format!("[{}]:{port}", hosts[0])
        } else {
            format!("{}:{port}", hosts[0])
        };
        let invite = Invite::new(site.clone(), address, token, self.authority()?.certificate);
        self.change_registry(|registry| {
            registry.invite(
                site.clone(),
                &invite.token,
                htree_proto::unix_time().saturating_add_unsigned(life.as_secs()),
            );
            if registry.invited().len() > MAX_SITES {
                return Err(mistake!("a study has at most {MAX_SITES} sites; revoke one first"));
            }
            self.audit(Entry::event("invite", Some(site), Value::Null))?;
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
        // Afterwards, so that a damaged log cannot keep a site in.
        self.audit(Entry::event("revoke", Some(site), Value::Null))
    }
}
