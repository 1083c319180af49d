//! The operator's side of a later question: `ask`, waiting for the answer, and `withdraw`.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use htree_model::Evaluation;
use htree_plan::Plan;
use htree_proto::audit::AuditEntry;
use htree_proto::questions::{LONGEST_QUESTION, NEXT_STUDY, QuestionName};
use htree_support::{files, mistake};
use serde_json::json;

use crate::checkpoint;
use crate::folder::Folder;
use crate::question_list::Asked;
use crate::question_status::QuestionState;
use crate::rounds::{Outcome, QuestionRecord, StudyRecord};
use crate::status::StudyStatus;

/// How often the status is read while an answer is awaited.
const POLL_EVERY: Duration = Duration::from_millis(100);
/// The length of a question's random id.
const ID_BYTES: usize = 16;

/// A question's name, which is the stem of its `file`.
fn name_of(file: &Path) -> Result<QuestionName> {
    let rename = || format!("rename {}, because a question is named after its file", file.display());
    let name: QuestionName =
        file.file_stem().unwrap_or_default().to_string_lossy().parse().with_context(rename)?;
    if name.is(NEXT_STUDY) {
        return Err(mistake!("the sites know a next study as {NEXT_STUDY:?}").context(rename()));
    }
    Ok(name)
}

impl Folder {
    /// Checks the question in a `file` against the finished study, and stores it. If it is there already, that one is returned.
    pub fn ask(&self, file: &Path) -> Result<Asked> {
        let (text, origin) = (files::read_text(file)?, file.display().to_string());
        let name = name_of(file)?;
        if text.len() > LONGEST_QUESTION {
            return Err(mistake!(
                "{origin} has more than {LONGEST_QUESTION} bytes; split it into several questions"
            ));
        }
        let study = checkpoint::read::<StudyRecord>(&self.root)?.filter(StudyRecord::is_finished).ok_or_else(|| mistake!(
            "the study in {} is not finished, so it has no model to ask; finish it with `coordinator serve`",
            self.root.display()
        ))?;
        let plan = Plan::parse(&study.plan, "the study's plan")?.asked(&text, &origin)?;
        let (_, warnings) =
            study.job().context("the study has no model")?.ask(None, plan, &[]).context(origin.clone())?;
        warnings.iter().for_each(|warning| tracing::warn!("{warning}"));

        let id = hex::encode(htree_proto::random::<ID_BYTES>()?);
        let asked = Asked { id, study: study.study, name, text, is_withdrawn: false };
        self.change_questions(|list| {
            if let Some(earlier) = list.find(asked.name.as_str()) {
                match (self.outcome_of(earlier)?, earlier.text == asked.text) {
                    (None | Some(Outcome::Answered(_)), true) => return Ok(earlier.clone()),
                    (None, false) => return Err(mistake!(
                        "another question {:?} is still open; give {origin} another name, or end that one with `coordinator withdraw`",
                        earlier.name.as_str()
                    )),
                    (Some(Outcome::Answered(_)), false) => return Err(mistake!(
                        "another question {:?} has been answered, and results never change; give {origin} another name",
                        earlier.name.as_str()
                    )),
                    (Some(_), _) => files::remove(&self.question_path(&earlier.id))?,
                }
            }
            let Asked { id, name, text, .. } = &asked;
            self.audit(AuditEntry::event("question", None, json!({ "id": id, "name": name, "text": text })))?;
            list.questions.retain(|earlier| !earlier.name.is(name.as_str()));
            list.questions.push(asked.clone());
            Ok(asked.clone())
        })
    }

    /// How a question has ended; `None` while it is open.
    fn outcome_of(&self, asked: &Asked) -> Result<Option<Outcome>> {
        let record = checkpoint::read::<QuestionRecord>(&self.question_path(&asked.id))?;
        Ok(record.and_then(|record| record.outcome).or(asked.is_withdrawn.then_some(Outcome::Withdrawn)))
    }

    /// The results of a question, or `None` while it is open. Fails if it has ended without any.
    pub fn answer_to(&self, asked: &Asked) -> Result<Option<Evaluation>> {
        let (name, list) = (asked.name.as_str(), self.questions()?);
        // It may have been withdrawn since.
        match self.outcome_of(list.questions.iter().find(|listed| listed.id == asked.id).unwrap_or(asked))? {
            None => Ok(None),
            Some(Outcome::Answered(evaluation)) => Ok(Some(*evaluation)),
            Some(Outcome::Refused(reasons)) => Err(mistake!(
                "the question {name:?} was refused by {reasons}; settle that with them and ask it again, or set `min_sites` in the plan to go on without"
            )),
            Some(Outcome::Failed(reason)) => Err(mistake!("the question {name:?} has failed: {reason}")),
            Some(Outcome::Withdrawn) => {
                Err(mistake!("the question {name:?} was withdrawn; ask it again if you want it after all"))
            }
        }
    }

    /// Waits until a question has ended, or `serve` is not running, and logs each change of its state.
    pub async fn await_answer(&self, asked: &Asked) -> Result<()> {
        let (mut shown, mut has_run) = (String::new(), false);
        while self.is_served()? {
            let status = StudyStatus::read(self)?;
            let Some(question) = status.questions.iter().find(|question| question.id == asked.id) else {
                return Err(mistake!(
                    "the question {:?} is gone, since it was replaced or a next study has begun; ask it again",
                    asked.name.as_str()
                ));
            };
            if !question.is_open() {
                return Ok(());
            }
            has_run |= question.state == QuestionState::Running;
            if std::mem::replace(&mut shown, question.to_string()) != shown {
                tracing::info!("{shown}");
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
        ensure!(
            !has_run || self.outcome_of(asked)?.is_some(),
            "`serve` has stopped before the question was answered; nothing is lost, so run `serve` and this command again"
        );
        Ok(())
    }

    /// Ends every open question.
    pub fn withdraw_all(&self) -> Result<()> {
        for asked in self.questions()?.questions {
            if self.outcome_of(&asked)?.is_none() {
                self.withdraw(asked.name.as_str())?;
            }
        }
        Ok(())
    }

    /// Ends an open question. The sums that sites have sent for it stay sent.
    pub fn withdraw(&self, name: &str) -> Result<()> {
        self.change_questions(|list| {
            let asked = list.questions.iter_mut().find(|asked| asked.name.is(name));
            let asked = asked.ok_or_else(|| mistake!("the study has no question {name:?}; `coordinator status` lists its questions"))?;
            if !matches!(self.outcome_of(asked)?, None | Some(Outcome::Withdrawn)) {
                return Err(mistake!("the question {name:?} has ended, as `coordinator status` shows; only an open one can be withdrawn"));
            }
            asked.is_withdrawn = true;
            self.audit(AuditEntry::event("withdraw", None, json!({ "id": asked.id, "name": asked.name })))
        })
    }
}
