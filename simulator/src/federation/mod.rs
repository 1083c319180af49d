//! A whole study in one process, through the real coordinator and agents, over TLS on loopback.

mod asking;

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use htree_coordinator::results::{self, ANSWERS, MODEL, write_reports};
use htree_coordinator::{Folder, Server};
use htree_plan::Plan;
use htree_proto::identity::SiteName;
use htree_report::{RESULT_TABLES, StudyReport};
use htree_site_agent::{Agent, Input, Meter, Outcome, Policy, compute, stem};
use htree_support::files::{self, Access};
use htree_support::mistake;
use tempfile::TempDir;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

const INVITE_LIFE: Duration = Duration::from_secs(3600);
/// The folder, among the results, that holds the coordinator's and the sites' state for later questions.
const STATE: &str = "simulation.state";
/// The coordinator's folder in there. A site's is named as it would be beside its table, so the two cannot clash.
const STUDY: &str = "study";
/// The copy of the plan in there, for a study that had no coordinator.
const PLAN: &str = "study.toml";

/// A site's name, its table and its completed table.
type SimulatedSite = (SiteName, Input, PathBuf);

/// The tables and options of `simulator run` and `simulator ask`.
pub struct SimulatedStudy {
    /// One table per site. A site's name is its file's stem.
    pub tables: Vec<PathBuf>,
    /// The plan's file; without it, the defaults.
    pub plan: Option<PathBuf>,
    /// Every site's policy file; without it, the defaults.
    pub policy: Option<PathBuf>,
    /// The folder for the results.
    pub out: PathBuf,
    /// Whether the completed tables say which cells were filled.
    pub mark: bool,
    /// Whether to show a progress bar.
    pub is_interactive: bool,
}

impl SimulatedStudy {
    /// Where the model is written.
    pub fn model(&self) -> PathBuf {
        self.out.join(MODEL)
    }

    fn site_file(&self, site: &SiteName) -> PathBuf {
        self.out.join(format!("{site}.site.safetensors"))
    }

    fn inputs(&self) -> Vec<&Path> {
        self.tables.iter().map(PathBuf::as_path).collect()
    }

    /// Checks the tables and makes the folder. Returns the sites, sorted by name.
    fn prepare(&self) -> Result<Vec<SimulatedSite>> {
        let (mut sites, mut names) = (Vec::new(), BTreeSet::new());
        for table in &self.tables {
            table.metadata().map_err(|error| files::explain("read", table, &error))?;
            let name: SiteName = stem(table).parse().with_context(|| {
                format!("rename {}, because a site is named after its file", table.display())
            })?;
            let completed = self.out.join(format!("{name}.completed.csv"));
            if !names.insert(name.clone())
                || self.tables.iter().any(|table| files::is_same_file(table, &completed))
            {
                return Err(mistake!(
                    "two tables belong to a site named {name}; rename one file, or leave it out"
                ));
            }
            sites.push((name, Input::new(table), completed));
        }
        if let Some(table) = self
            .tables
            .iter()
            .find(|table| RESULT_TABLES.iter().any(|name| files::is_same_file(table, &self.out.join(name))))
        {
            return Err(mistake!(
                "{} is an input, and inputs are never overwritten; choose another --out",
                table.display()
            ));
        }
        sites.sort_by(|a, b| a.0.cmp(&b.0));
        files::create_folder(&self.out, Access::Like(&self.inputs()))?;
        Ok(sites)
    }

    fn state(&self, name: &str) -> PathBuf {
        self.out.join(STATE).join(name)
    }

    /// A folder for a new study's state, which is removed unless it is [kept](Self::keep_state).
    fn draft_state(&self) -> Result<TempDir> {
        let draft = TempDir::with_prefix_in(format!(".{STATE}"), &self.out);
        let draft = draft.map_err(|error| files::explain("write to", &self.out, &error))?;
        files::restrict(draft.path()).map(|()| draft)
    }

    /// Puts a `draft` in place of the last study's state. The answers to that study are kept under another name.
    fn keep_state(&self, draft: TempDir) -> Result<()> {
        files::put_aside(&self.out.join(ANSWERS))?;
        files::remove(&self.out.join(STATE))?;
        files::restrict(draft.path())?;
        std::fs::rename(draft.path(), self.out.join(STATE))
            .map_err(|error| files::explain("move", draft.path(), &error))
    }

    /// Makes the coordinator's folder, at `root`.
    fn init(root: &Path, listener: &TcpListener, plan: Option<&Path>) -> Result<Folder> {
        files::create_folder(root, Access::Owner)?;
        Folder::init(root, &[Ipv4Addr::LOCALHOST.to_string()], listener.local_addr()?.port(), plan)
    }

    /// Invites the `sites`, and serves the `folder` until each one's agent has done its `work`. Returns what they give, sorted by name.
    async fn serve<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
        &self,
        (state, folder, listener): (&Path, &Folder, TcpListener),
        sites: Vec<SimulatedSite>,
        work: fn(Agent, Meter) -> F,
    ) -> Result<Vec<(SiteName, T)>> {
        let mut agents = JoinSet::new();
        for (index, (name, input, out)) in sites.into_iter().enumerate() {
            let invite = state.join(format!("{name}.invite"));
            folder.invite(&name, INVITE_LIFE, &invite)?;
            let site = Agent {
                invite: Some(invite),
                state: Some(state.join(format!("{name}.state"))),
                out: Some(out),
                mark: self.mark,
                policy: self.policy.clone(),
                default_policy: if self.tables.len() == 1 {
                    Policy::without_peers()
                } else {
                    Policy::default()
                },
                ..Agent::new(input)
            };
            let work = work(site, Meter::new(self.is_interactive && index == 0));
            agents.spawn(async move {
                work.await.with_context(|| format!("at {name}")).map(|outcome| (name, outcome))
            });
        }
        let all_agents = async {
            let mut outcomes = Vec::new();
            while let Some(outcome) = agents.join_next().await {
                outcomes.push(outcome??);
            }
            Ok(outcomes)
        };
        let (_, mut outcomes) =
            tokio::try_join!(Server::open(folder.clone(), false)?.serve(listener, None), all_agents)?;
        outcomes.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(outcomes)
    }

    /// Trains federated. Returns each site's outcome, sorted by name.
    pub async fn federate(&self) -> Result<Vec<(SiteName, Outcome)>> {
        Plan::load(self.plan.as_deref())?;
        let (sites, listener) = (self.prepare()?, Server::bind((Ipv4Addr::LOCALHOST, 0).into())?);
        let draft = self.draft_state()?;
        let folder = Self::init(&draft.path().join(STUDY), &listener, self.plan.as_deref())?;
        let mut outcomes = self.serve((draft.path(), &folder, listener), sites, Agent::take_part).await?;
        self.keep_results(&folder, &mut outcomes)?;
        self.keep_state(draft).map(|()| outcomes)
    }

    fn copy(&self, from: &Path, to: &Path) -> Result<()> {
        files::write(to, files::read(from)?, Access::Like(&self.inputs()))
    }

    /// Copies those of some `results` that exist into a `folder`.
    fn copy_into(&self, folder: &Path, results: impl IntoIterator<Item = PathBuf>) -> Result<()> {
        let mut present = results.into_iter().filter(|from| from.exists());
        present.try_for_each(|from| self.copy(&from, &folder.join(from.file_name().unwrap_or_default())))
    }

    /// Copies the study's results and the site files out of the state folder, and points the `outcomes` at the copies.
    fn keep_results(&self, folder: &Folder, outcomes: &mut [(SiteName, Outcome)]) -> Result<()> {
        self.copy_into(&self.out, results::all().map(|name| folder.path(name)))?;
        for (name, Outcome { files: stored, .. }) in outcomes {
            if let Some(kept) = stored.site.replace(self.site_file(name)) {
                self.copy(&kept, &self.site_file(name))?;
            }
            stored.model = self.model();
        }
        Ok(())
    }

    /// Trains on all rows as one site: the reference that federation is judged against.
    pub async fn pool(&self) -> Result<Vec<(SiteName, Outcome)>> {
        let (plan, sites, model, meter) = (
            Plan::load(self.plan.as_deref())?,
            self.prepare()?,
            self.model(),
            Meter::new(self.is_interactive),
        );
        let text = self.plan.as_deref().map(files::read_text).transpose()?;
        let draft = self.draft_state()?;
        files::write(&draft.path().join(PLAN), text.unwrap_or_default(), Access::Owner)?;
        let names: Vec<SiteName> = sites.iter().map(|(name, ..)| name.clone()).collect();
        let sites =
            Vec::from_iter(sites.into_iter().map(|(name, input, out)| (input, [out, self.site_file(&name)])));
        let (pooled_plan, mark) = (plan.clone(), self.mark);
        let outcomes =
            compute(move || htree_site_agent::pooled(&sites, &pooled_plan, &model, mark, meter)).await??;
        if let Some(Outcome { evaluation, .. }) = outcomes.first() {
            let (name, settings) = (&plan.title(""), &plan.in_force(evaluation.settings.as_ref()));
            let sites = names.iter().map(|name| (name.to_string(), "its rows were pooled".into())).collect();
            write_reports(
                &self.out,
                &StudyReport {
                    evaluation,
                    name,
                    date: &htree_proto::today(),
                    settings,
                    doubts: &[],
                    sites,
                    attendance: Vec::new(),
                    questions: Vec::new(),
                    live: None,
                },
                Access::Like(&self.inputs()),
            )?;
        }
        self.keep_state(draft).map(|()| names.into_iter().zip(outcomes).collect())
    }
}
