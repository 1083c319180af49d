//! A whole study in one process, through the real coordinator and agents, over TLS on loopback.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use htree_coordinator::results::{self, MODEL, REGRESSIONS, write_reports};
use htree_coordinator::{Folder, Server};
use htree_plan::Plan;
use htree_proto::identity::SiteName;
use htree_report::StudyReport;
use htree_site_agent::{Agent, Input, Meter, Outcome, Policy, compute, stem};
use htree_support::files::{self, Access};
use htree_support::mistake;
use tokio::task::JoinSet;

const INVITE_LIFE: Duration = Duration::from_secs(3600);

/// The tables and options of `simulator run`.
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

    /// Checks the tables and makes the folder. Returns each site's name, table and completed table, sorted by name.
    fn prepare(&self) -> Result<Vec<(SiteName, Input, PathBuf)>> {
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
        if let Some(table) =
            self.tables.iter().find(|table| files::is_same_file(table, &self.out.join(REGRESSIONS)))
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

    /// Trains federated. Returns each site's outcome, sorted by name.
    pub async fn federate(&self) -> Result<Vec<(SiteName, Outcome)>> {
        Plan::load(self.plan.as_deref())?;
        let (sites, scratch) = (self.prepare()?, tempfile::tempdir()?);
        let listener = Server::bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let root = scratch.path().join("study");
        files::create_folder(&root, Access::Owner)?;
        let folder = Folder::init(
            &root,
            &[Ipv4Addr::LOCALHOST.to_string()],
            listener.local_addr()?.port(),
            self.plan.as_deref(),
        )?;
        let mut agents = JoinSet::new();
        for (index, (name, input, out)) in sites.into_iter().enumerate() {
            let invite = scratch.path().join(format!("{index}.invite"));
            folder.invite(&name, INVITE_LIFE, &invite)?;
            let site = Agent {
                invite: Some(invite),
                state: Some(scratch.path().join(index.to_string())),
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
            let meter = Meter::new(self.is_interactive && index == 0);
            agents.spawn(async move {
                let outcome = site.take_part(meter).await.with_context(|| format!("at {name}"));
                outcome.map(|outcome| (name, outcome))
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
            tokio::try_join!(Server::open(folder.clone())?.serve(listener, None), all_agents)?;
        self.keep_results(&folder, &mut outcomes)?;
        outcomes.sort_by(|a, b| a.0.cmp(&b.0));
        Ok(outcomes)
    }

    /// Copies the study's results and the site files out of the scratch folder, and points the `outcomes` at the copies.
    fn keep_results(&self, folder: &Folder, outcomes: &mut [(SiteName, Outcome)]) -> Result<()> {
        let inputs = self.inputs();
        let copy = |from: &Path, to: &Path| files::write(to, files::read(from)?, Access::Like(&inputs));
        for name in results::ALL.into_iter().filter(|name| folder.path(name).exists()) {
            copy(&folder.path(name), &self.out.join(name))?;
        }
        for (name, Outcome { files: stored, .. }) in outcomes {
            if let Some(scratch) = stored.site.replace(self.site_file(name)) {
                copy(&scratch, &self.site_file(name))?;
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
                    live: None,
                },
                Access::Like(&self.inputs()),
            )?;
        }
        Ok(names.into_iter().zip(outcomes).collect())
    }
}
