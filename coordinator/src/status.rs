//! Where a study stands, as `serve` last wrote it down.

use std::collections::BTreeMap;
use std::fmt;

use anyhow::Result;
use htree_model::{Phase, Spending};
use htree_proto::date;
use htree_proto::identity::{RENEW_BEFORE, SiteName};
use htree_support::files::{self, Access};
use serde::{Deserialize, Serialize};

use crate::attendance::Attendance;
use crate::folder::{Folder, STATUS};
use crate::job::Job;
use crate::question_list::Asked;
use crate::question_status::QuestionStatus;
use crate::registry::{Registration, Registry};
use crate::rounds::{ENROLLING, FINISHED, Rounds};

/// What `coordinator status --json` prints.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StudyStatus {
    /// `enrolling`, a phase of the job, `paused`, `stopped` or `finished`.
    pub phase: String,
    /// The rounds of training done.
    pub round: u32,
    /// The most rounds that there will be; zero while that is unknown.
    pub rounds: u32,
    /// The latest pooled held-out loss.
    loss: Option<f64>,
    /// The budget of a private study, and how much of it is spent.
    #[serde(skip_serializing_if = "Option::is_none")]
    privacy: Option<Spending>,
    /// The fingerprint of the study's certificate authority.
    #[serde(skip_serializing_if = "String::is_empty")]
    authority: String,
    pub(crate) is_serving: bool,
    /// Whether `serve` stays up for questions and next studies.
    pub(crate) is_staying: bool,
    /// Whom the study is waiting for, and why.
    pub(crate) waiting_for: Option<String>,
    /// Why the study has stopped, if it has.
    #[serde(skip_serializing_if = "Option::is_none")]
    problem: Option<String>,
    pub(crate) sites: Vec<SiteStatus>,
    pub(crate) attendance: Vec<Attendance>,
    pub(crate) questions: Vec<QuestionStatus>,
}

/// One site's line of the status.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct SiteStatus {
    pub(crate) name: SiteName,
    state: String,
    #[serde(default)]
    pub(crate) is_present: bool,
    fingerprint: Option<String>,
    certificate_expires: Option<String>,
    certificate_renews: Option<String>,
}

/// The status of every site in the `registry`. `state_of` is asked only about those that have enrolled.
fn site_statuses(
    registry: &Registry,
    is_present: impl Fn(&SiteName) -> bool,
    state_of: impl Fn(&SiteName) -> String,
) -> Vec<SiteStatus> {
    let describe = |(name, registration): (&SiteName, &Registration)| SiteStatus {
        name: name.clone(),
        state: match registration.fingerprint {
            _ if registration.is_revoked => "revoked".into(),
            None if registration.token_expires <= htree_proto::unix_time() => "invite expired".into(),
            None => "invited".into(),
            Some(_) => state_of(name),
        },
        is_present: is_present(name),
        fingerprint: registration.fingerprint.clone(),
        certificate_expires: registration.certificate_expires.and_then(date),
        certificate_renews: registration
            .certificate_expires
            .and_then(|expires| date(expires.saturating_sub(RENEW_BEFORE))),
    };
    registry.sites.iter().map(describe).collect()
}

impl StudyStatus {
    /// The status of a study that this process serves.
    pub(crate) fn of(rounds: &Rounds, registry: &Registry) -> Self {
        let progress = rounds.record().job().map(Job::progress);
        Self {
            phase: rounds.phase_name().to_owned(),
            round: progress.map_or(0, |progress| progress.round),
            rounds: progress.map_or(0, |progress| progress.rounds),
            loss: progress.and_then(|progress| progress.loss),
            privacy: rounds.record().spending(),
            authority: String::new(),
            is_serving: true,
            is_staying: rounds.is_staying(),
            waiting_for: rounds.waiting_for(),
            problem: rounds.problem().map(String::from),
            sites: site_statuses(
                registry,
                |site| rounds.is_present(site),
                |site| rounds.state_of(site).to_owned(),
            ),
            attendance: rounds.record().attendance.clone(),
            questions: rounds.question_statuses(),
        }
    }

    /// The status while a `serve` that stays waits for the plan of a next study.
    pub(crate) fn between_studies() -> Self {
        Self { phase: ENROLLING.into(), is_serving: true, is_staying: true, ..Self::default() }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.phase == FINISHED
    }

    pub(crate) fn is_training(&self) -> bool {
        self.phase == Phase::Training.name()
    }

    /// A sentence that says why the study does not go on, or `None` if every site is at work.
    pub(crate) fn hold_up(&self) -> Option<String> {
        if let Some(problem) = &self.problem {
            return Some(format!("The study has stopped: {problem}."));
        }
        if !self.is_serving {
            return Some("`serve` is not running.".into());
        }
        let waiting = self.waiting_for.as_ref()?;
        self.sites.iter().any(|site| !site.is_present).then(|| format!("The study is {waiting}."))
    }

    pub(crate) fn write(&self, folder: &Folder) -> Result<()> {
        files::write(&folder.path(STATUS), serde_json::to_vec_pretty(self)?, Access::Usual)
    }

    /// The status of the study in `folder`, whether or not it is being served.
    pub fn read(folder: &Folder) -> Result<Self> {
        let written = files::read_if_present(&folder.path(STATUS))?
            .and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let mut status = written.unwrap_or_else(|| Self { phase: ENROLLING.into(), ..Self::default() });
        // Whoever may only read the folder cannot try the lock, and gets what was written.
        status.is_serving = folder.is_served().unwrap_or(status.is_serving);
        status.is_staying &= status.is_serving;
        if let Ok(list) = folder.questions() {
            let written = |asked: &Asked| status.questions.iter().find(|question| question.id == asked.id);
            let listed = |asked| QuestionStatus::of_listed(asked, written(asked), status.is_serving);
            status.questions = list.questions.iter().map(listed).collect();
        }
        let plan = folder.plan().map(|(plan, _)| plan).unwrap_or_default();
        status.privacy = status.privacy.or(plan.privacy.map(|budget| Spending::new(budget, 0.0)));
        if status.rounds == 0 && status.privacy.is_none() {
            status.rounds = plan.training.rounds.unwrap_or(0);
        }
        let is_current = status.is_serving || status.is_finished();
        status.authority = folder.fingerprint()?;
        let known: BTreeMap<_, _> = status
            .sites
            .drain(..)
            .filter(|site| is_current && site.fingerprint.is_some())
            .map(|site| (site.name.clone(), site))
            .collect();
        status.sites = site_statuses(
            &folder.registry()?,
            |site| status.is_serving && known.get(site).is_some_and(|last_seen| last_seen.is_present),
            |site| known.get(site).map_or("enrolled", |last_seen| &last_seen.state).to_owned(),
        );
        Ok(status)
    }
}

impl fmt::Display for StudyStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "Phase: {}{}",
            self.phase,
            if self.is_serving { "" } else { " (`serve` is not running)" }
        )?;
        if self.rounds > 0 {
            writeln!(
                f,
                "Round: {} of {}{}",
                self.round,
                self.rounds,
                self.loss.map_or(String::new(), |loss| format!(", held-out loss {loss:.5}"))
            )?;
        }
        self.problem.iter().try_for_each(|problem| writeln!(f, "Stopped because {problem}"))?;
        self.privacy.iter().try_for_each(|spending| writeln!(f, "Privacy: {spending}"))?;
        if let Some(waiting) = &self.waiting_for {
            writeln!(f, "{} {waiting}", if self.is_serving { "Now" } else { "Last seen" })?;
        }
        writeln!(f, "The authority's fingerprint: {}", self.authority)?;
        writeln!(
            f,
            "Sites:{}",
            if self.sites.is_empty() { " none yet; add one with `coordinator invite`" } else { "" }
        )?;
        self.sites.iter().try_for_each(|site| writeln!(f, "  {}: {site}", site.name))?;
        self.attendance.iter().try_for_each(|entry| writeln!(f, "{entry}"))?;
        self.questions.iter().take(1).try_for_each(|_| writeln!(f, "Questions:"))?;
        self.questions.iter().try_for_each(|question| {
            let report = question.report.as_ref().map_or(String::new(), |path| format!("; see {path}"));
            writeln!(f, "  {}: {question}{report}", question.name)
        })
    }
}

impl fmt::Display for SiteStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.state)?;
        let dates = self.certificate_expires.as_ref().zip(self.certificate_renews.as_ref());
        dates.map_or(Ok(()), |(expires, renews)| {
            write!(f, "; certificate valid until {expires}, and can be renewed from {renews} on")
        })
    }
}
