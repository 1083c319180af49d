//! A site's side of a study: from each instruction to the report that answers it.

mod completion;

use anyhow::{Context, Result};
use htree_model::{Learner, Narrow, Phase, Progress, Question, Rule, Schema, Settings};
use htree_plan::columns::Offer;
use htree_plan::names::name_key;
use htree_plan::{ColumnDoubt, Plan};
use htree_proto::audit::AuditEntry;
use htree_proto::identity::SiteName;
use htree_proto::masks::roster_digest;
use htree_proto::wire::ask::Masks;
use htree_proto::wire::report::Body;
use htree_proto::wire::{Ask, Join, Rekey, Release, Welcome};
use htree_proto::{digest, fixed_point, unpack};
use htree_support::mistake;
use htree_table::{Binding, Doubt, Stamp, Table, TableFile};

use super::columns_digest::columns_digest;
use super::conversation::Task;
use super::private_part::PrivatePart;
use crate::privacy::{Policy, Refusal, Secrecy};
use crate::progress::{Meter, Traffic};

use crate::state::StateFolder;

/// The table's rows, in the study's columns.
struct StudyRows {
    learner: Learner,
    /// The rules that they keep beyond the plan's.
    found: Vec<Rule>,
    columns_digest: String,
    rows_digest: String,
}

impl StudyRows {
    /// The table's rows under `schema`. Keeps `earlier` unless the columns have been agreed anew.
    fn under(
        schema: &Schema,
        earlier: Option<Self>,
        table: &Table,
        site: &SiteName,
        policy: &Policy,
    ) -> Result<Self> {
        let columns_digest = columns_digest(schema)?;
        if let Some(earlier) = earlier.filter(|earlier| earlier.columns_digest == columns_digest) {
            return Ok(earlier);
        }
        let binding = Binding::new(table, schema, policy.min_count);
        let (rows, rows_digest) = binding.rows_with_digest()?;
        let found = binding.find_rules(&rows);
        Ok(Self {
            learner: policy.learner(rows, site.as_str()).keeping_to(found.clone()),
            found,
            columns_digest,
            rows_digest,
        })
    }
}

/// A site's answer to a question.
struct Answer {
    /// The question, the variation and whether it is masked, because a sum is asked for again after a restart or a drop-out.
    to: (bytes::Bytes, u64, bool),
    topic: Option<Phase>,
    values: Vec<f64>,
    narrow: Narrow,
}

/// The study that the site has joined.
struct Joined {
    study: String,
    /// The plan's text.
    plan: String,
    settings: Settings,
    /// The answer to the latest question.
    last: Option<Answer>,
    part: Part,
}

/// What the site's answers come from.
enum Part {
    Ordinary(Box<OrdinaryPart>),
    Private(Box<PrivatePart>),
}

/// What a site keeps while it takes part in a study without `[privacy]`.
struct OrdinaryPart {
    table: Table,
    /// The stamp of the files that `table` was profiled from.
    stamp: Option<Stamp>,
    /// The table's rows, once the columns are agreed.
    loaded: Option<StudyRows>,
}

impl Joined {
    /// The table and its rows, if profiling it again under `plan` would find the same.
    fn into_unchanged(self, input: &TableFile, plan: &str) -> Option<OrdinaryPart> {
        let Part::Ordinary(part) = self.part else { return None };
        (self.plan == plan && part.stamp.as_ref().is_some_and(|stamp| stamp.still_holds(input)))
            .then_some(*part)
    }
}

/// Answers a coordinator's instructions from one site's table, within its policy.
pub(crate) struct Participant {
    site: SiteName,
    input: TableFile,
    policy: Policy,
    pub(crate) state: StateFolder,
    secrecy: Secrecy,
    /// Whether the latest share was hidden by another site's mask.
    pub(crate) is_masked: bool,
    /// What the audit log must say before the next report is sent.
    pub(crate) note: Option<AuditEntry>,
    meter: Meter,
    traffic: Traffic,
    joined: Option<Joined>,
}

const OUT_OF_TURN: &str = "the coordinator asked for a sum before it sent the plan";

impl Participant {
    pub(crate) fn new(
        site: SiteName,
        input: TableFile,
        policy: Policy,
        state: StateFolder,
        meter: Meter,
    ) -> Self {
        let (secrecy, traffic) = (Secrecy::default(), Traffic::default());
        Self {
            site,
            input,
            policy,
            state,
            secrecy,
            is_masked: false,
            note: None,
            meter,
            traffic,
            joined: None,
        }
    }

    /// Does what the coordinator asked for, and returns the report on it.
    pub(crate) fn perform(&mut self, task: Task) -> Result<Body> {
        match task {
            Task::Join(welcome) => self.join(welcome),
            Task::Rekey(rekey) => self.rekey(rekey),
            Task::Answer(ask) => self.answer(ask),
            Task::Release(release) => self.release(release),
            Task::Store(finish) => self.store(finish),
        }
    }

    fn join(&mut self, Welcome { study, plan: text, is_under_way }: Welcome) -> Result<Body> {
        self.policy.admit_plan(&text)?;
        let plan = Plan::parse(&text, "the study's plan")
            .context(Refusal("its release cannot read the plan".into()))?;
        self.policy.admit_regressions(!plan.regression.is_empty())?;
        self.input.is_unscreened = false;
        let private = PrivatePart::new(&study, &plan, &text, &self.input, &self.policy, &self.state)?;
        // A key serves one study.
        if self.joined.take().is_some_and(|joined| joined.study != study) {
            self.secrecy = Secrecy::default();
        }
        if self.state.memory.finished.take().is_some() {
            self.state.save()?;
        }
        let (part, columns, doubts) = match private {
            Some(private) => {
                let columns = private.offers();
                (Part::Private(Box::new(private)), columns, Vec::new())
            }
            None => self.join_ordinary(&plan, is_under_way && self.state.began_unscreened(&study))?,
        };
        self.joined = Some(Joined {
            study: study.clone(),
            plan: text.clone(),
            settings: plan.settings(),
            last: None,
            part,
        });
        Ok(Body::Join(Join {
            study,
            plan_digest: digest(text),
            columns: columns.into_iter().map(Into::into).collect(),
            doubts: doubts.into_iter().map(Into::into).collect(),
        }))
    }

    /// Reads the table for a study without `[privacy]`, and gives the columns and the doubts to report.
    fn join_ordinary(
        &mut self,
        plan: &Plan,
        is_unscreened: bool,
    ) -> Result<(Part, Vec<Offer>, Vec<ColumnDoubt>)> {
        // Sums over other rows than before would give away those that differ.
        self.input.is_unscreened = is_unscreened;
        if is_unscreened {
            tracing::warn!(
                "this study began under release 0.1 and keeps its rows and columns, even hidden ones and patients' keys; if `site-agent check` warns of any, ask the operator to start a new study"
            );
        }
        let stamp = Stamp::of(&self.input);
        let table = self.policy.open(&self.input, plan)?;
        let doubts = table.doubts();
        let warnings = doubts.iter().map(Doubt::to_string).chain(self.policy.warnings(&table));
        warnings.for_each(|warning| tracing::warn!("{warning}"));
        self.policy.admit_patients(table.patient_count(), table.has_patient_column())?;
        let columns = if is_unscreened { Vec::new() } else { table.offers(self.policy.min_count)? };
        let doubts = table.for_operator(&doubts, self.policy.min_count);
        Ok((Part::Ordinary(Box::new(OrdinaryPart { table, stamp, loaded: None })), columns, doubts))
    }

    fn rekey(&mut self, Rekey { epoch, sites }: Rekey) -> Result<Body> {
        self.policy.admit_roster(sites as usize)?;
        self.secrecy
            .rekey(&self.joined.as_ref().context(OUT_OF_TURN)?.study, epoch, &self.state)
            .map(Body::Key)
    }

    fn answer(&mut self, ask: Ask) -> Result<Body> {
        self.policy.admit_sum(&ask, self.traffic.sums)?;
        let progress: Progress = unpack(&ask.progress)?;
        self.meter.show(progress);
        let mut joined = self.joined.take().context(OUT_OF_TURN)?;
        let variation = self.state.variation(&joined.study, roster_digest(&ask.roster));
        let is_masked = ask.masks() != Masks::None && ask.roster.len() > 1;
        let to = (ask.question.clone(), variation, is_masked);
        let answer = match joined.last.take() {
            Some(last) if last.to == to && ask.step > 0 && matches!(joined.part, Part::Ordinary(_)) => last,
            _ => {
                let question: Question = unpack(&ask.question)?;
                question
                    .check(&joined.settings)
                    .context(Refusal("it was asked something that the plan does not provide for".into()))?;
                self.policy.admit_work(&question)?;
                let values = match &mut joined.part {
                    Part::Private(private) => {
                        let (values, note) = private.answer((&ask, &question), &self.policy, &self.state)?;
                        self.note = Some(note);
                        values
                    }
                    Part::Ordinary(part) => {
                        self.warn(&part.table, &ask, &question, progress);
                        let StudyRows { learner, rows_digest, .. } =
                            self.rows(&joined.study, part, question.schema(), ask.step == 0)?;
                        learner.vary(variation);
                        learner.set_masked(is_masked);
                        let values = learner.answer(&question)?;
                        if let Some(list) = learner.take_validation_list() {
                            self.state.keep_list(&joined.study, rows_digest, &list)?;
                        }
                        values
                    }
                };
                Answer { to, topic: question.topic(), narrow: question.narrow(), values }
            }
        };
        let words = fixed_point::encode(&answer.values, answer.narrow, ask.roster.len())
            .context(Refusal("one of its sums is out of range".into()))?;
        self.traffic.count(progress.phase, ask.question.len(), words.len());
        let share = self.secrecy.share((&ask, answer.topic), words, &self.policy, &mut self.state)?;
        self.is_masked = is_masked;
        self.joined = Some(Joined { last: Some(answer), ..joined });
        Ok(Body::Share(share))
    }

    /// Tells the user, when training begins, how the table differs from the others, and which columns only it has.
    fn warn(&self, table: &Table, ask: &Ask, question: &Question, progress: Progress) {
        let (schema, least) = (question.schema(), self.policy.min_count);
        if progress.phase == Phase::Training && progress.round == 0 {
            let warnings = Binding::new(table, schema, least).doubts();
            warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        }
        if ask.roster.len() > 1 && !ask.lone_columns.is_empty() {
            let binding = Binding::new(table, schema, least);
            let lone: Vec<&str> =
                binding.column_names().filter(|name| ask.lone_columns.contains(&name_key(name))).collect();
            if !lone.is_empty() {
                tracing::warn!(
                    "only this site holds the columns {lone:?}, so their sums show this site's own statistics; list them under `never_use` in a --policy file to keep them back"
                );
            }
        }
    }

    /// The rows under `schema`, which must be those that the study began with.
    fn rows<'j>(
        &mut self,
        study: &str,
        part: &'j mut OrdinaryPart,
        schema: &Schema,
        is_first: bool,
    ) -> Result<&'j mut StudyRows> {
        let loaded = StudyRows::under(schema, part.loaded.take(), &part.table, &self.site, &self.policy)?;
        let is_first = is_first && !self.input.is_unscreened;
        if !self.state.keeps_to(study, &loaded.rows_digest, is_first)? {
            let advice = mistake!(
                "put back the {} and the policy that the study began with, or ask the operator to start a new study",
                self.input.path.display()
            );
            let refusal = Refusal(format!("the data of {} has changed since the study began", self.site));
            return Err(advice.context(refusal));
        }
        Ok(part.loaded.insert(loaded))
    }

    fn release(&mut self, Release { attempt }: Release) -> Result<Body> {
        self.secrecy.release(attempt, &mut self.state).map(Body::Seed)
    }
}
