//! `simulator ask`: a further question about the study in a folder of results.

use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use htree_coordinator::results::{ANSWERS, EVALUATION};
use htree_coordinator::{Folder, Server};
use htree_model::{Evaluation, Model};
use htree_plan::Plan;
use htree_site_agent::Agent;
use htree_support::files::{self, Access};
use htree_support::mistake;
use tokio::net::TcpListener;

use super::{PLAN, STATE, STUDY, SimulatedStudy};

impl SimulatedStudy {
    /// Gives a coordinator to results that have none: those of `--pooled`, or of an earlier release.
    fn adopt(&self, listener: &TcpListener) -> Result<()> {
        if !self.model().exists() {
            return Err(mistake!(
                "{} holds no model; name the --out of a `simulator run` that has finished",
                self.out.display()
            ));
        }
        let model = Model::from_bytes(&files::read(&self.model())?)
            .with_context(|| format!("cannot use {}", self.model().display()))?;
        let path = self.out.join(EVALUATION);
        let evaluation: Evaluation = serde_json::from_slice(&files::read(&path)?)
            .with_context(|| format!("{} is damaged", path.display()))?;
        files::create_folder(&self.out.join(STATE), Access::Owner)?;
        let plan = self.plan.clone().unwrap_or_else(|| self.state(PLAN));
        if self.plan.is_none() && !plan.exists() {
            let text = Plan::reconstructed(model.schema(), &evaluation.settings.clone().unwrap_or_default())?;
            files::write(&plan, text, Access::Owner)?;
        }
        // A folder without its model must never pass for the study.
        let scratch = self.draft_state()?;
        let (draft, root) = (scratch.path().join(STUDY), self.state(STUDY));
        Self::init(&draft, listener, Some(&plan))?.adopt(&model, evaluation)?;
        std::fs::rename(&draft, &root).map_err(|error| files::explain("move", &draft, &error))
    }

    /// Has the sites answer the question in a `file`. Returns the results, and their folder.
    pub async fn ask(&self, file: &Path) -> Result<(Evaluation, PathBuf)> {
        let listener = Server::bind((Ipv4Addr::LOCALHOST, 0).into())?;
        if !self.state(STUDY).exists() {
            self.adopt(&listener)?;
        } else if self.plan.is_some() {
            return Err(mistake!("{} remembers its study's plan; leave out --plan", self.out.display()));
        }
        let (mut sites, folder) =
            (self.prepare()?, Folder::open(&self.state(STUDY))?.move_to_port(listener.local_addr()?.port())?);
        // Nobody could answer or withdraw what an earlier run has left open.
        folder.withdraw_all()?;
        let asked = folder.ask(file)?;
        if folder.answer_to(&asked)?.is_some() {
            tracing::warn!(
                "this question was answered earlier; to ask it of the tables as they now are, give its file another name"
            );
        } else {
            let absent =
                folder.invited()?.into_iter().filter(|site| sites.iter().all(|(name, ..)| name != site));
            absent.into_iter().try_for_each(|site| folder.revoke(&site))?;
            sites.iter_mut().for_each(|(name, _, out)| *out = self.state(&format!("{name}.completed.csv")));
            let state = &self.out.join(STATE);
            let served = self.serve((state, &folder, listener), sites.clone(), Agent::answer_questions).await;
            served.and(files::restrict(state))?;
        }
        let evaluation = folder.answer_to(&asked)?.context("the question has no answer")?;
        let (name, access) = (asked.name.as_str(), Access::Like(&self.inputs()));
        let (answers, mut copies) = (self.out.join(ANSWERS), Vec::new());
        let written =
            std::fs::read_dir(folder.answer_path(&asked.name)).context("the answer was not written")?;
        copies.extend(written.flatten().map(|entry| entry.path()));
        copies.extend(sites.iter().map(|(site, ..)| {
            self.state(&format!("{site}.answers")).join(name).join(format!("{site}.validate.csv"))
        }));
        files::create_folder(&answers, access)?;
        files::create_folder(&answers.join(name), access)?;
        self.copy_into(&answers.join(name), copies)?;
        Ok((evaluation, answers.join(name)))
    }
}
