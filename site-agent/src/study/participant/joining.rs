//! Joining a study or a question: reading the table under its plan, and offering its columns.

use anyhow::{Context, Result};
use htree_model::Schema;
use htree_plan::Plan;
use htree_proto::digest;
use htree_proto::questions::next_study_id;
use htree_proto::wire::report::Body;
use htree_proto::wire::{Join, Welcome};
use htree_table::{Binding, Conventions, Doubt, Stamp};

use super::{Joined, OrdinaryPart, Part, Participant, Source};
use crate::model_file::{MODEL, load_model};
use crate::privacy::{Secrecy, admitted_plan, admitted_study};
use crate::state::{Proposal, RosterRule};
use crate::study::fingerprint::fingerprint;
use crate::study::private_part::{PrivatePart, warn_of_own_stage};

/// How a table is read for a study or a question without `[privacy]`.
#[derive(Clone, Copy)]
enum Reading<'a> {
    /// For a study.
    Fresh,
    /// For a question, with other rows than the model that has this schema was trained on.
    Unlike(&'a Schema),
    /// As it was for the study.
    Again,
}

impl Participant {
    pub(super) fn join(&mut self, welcome: Welcome) -> Result<Body> {
        let id = &welcome.study;
        let earlier = self.joined.take().filter(|joined| joined.id == *id).map(|joined| joined.sums);
        // A key serves one study or question.
        if earlier.is_none() {
            self.secrecy = Secrecy::default();
        }
        let (joined, join) = match self.state.memory.question(id).cloned() {
            Some(question) => self.join_question(&question)?,
            None => self.join_study(welcome)?,
        };
        let (study, plan_digest) = (joined.id.clone(), digest(&joined.plan));
        self.joined = Some(Joined { sums: earlier.unwrap_or(0), ..joined });
        Ok(Body::Join(Join { study, plan_digest, ..join }))
    }

    fn join_study(&mut self, welcome: Welcome) -> Result<(Joined, Join)> {
        let Welcome { study: id, plan: text, is_under_way, keeps_earlier_reading } = welcome;
        let plan = admitted_study(&text, &self.policy)?;
        self.secrecy.rule = RosterRule { is_question: false, fewest: plan.fewest_for_analyses() };
        // Otherwise the refusal would come after all the training.
        if plan.privacy.is_none() && plan.analysis_count() > 0 && !self.state.has_begun(&id) {
            self.policy.admit_analyses(self.state.memory.analyses.len() + plan.analysis_count())?;
        }
        self.input.conventions =
            if keeps_earlier_reading { Conventions::Release02 } else { Conventions::Current };
        let private = PrivatePart::new(&id, &plan, &text, &self.input, &self.policy, &self.state)?;
        if private.is_some() {
            warn_of_own_stage(&self.input, &plan, &self.policy);
        }
        // Sums over other rows than before would give away those that differ.
        if private.is_none() && is_under_way && self.state.began_unscreened(&id) {
            self.input.conventions = Conventions::Release01;
        }
        let (part, join) = self.read(private, &plan, Reading::Fresh)?;
        let settings = plan.settings();
        Ok((Joined { id, plan: text, question: None, settings, sums: 0, last: None, held: None, part }, join))
    }

    /// Gives up the finished study, now that the site is about to answer for the one that it has `joined`, unless that is the same. Until then
    /// the next study may come to nothing.
    pub(super) fn turn_to(&mut self, Joined { id, plan, .. }: &Joined) -> Result<()> {
        let memory = &mut self.state.memory;
        let approval = (!self.mandate.next_study).then(|| next_study_id(plan));
        let is_current = memory
            .finished
            .as_ref()
            .map_or(memory.approved_study == approval, |finished| finished.study == *id);
        if is_current || !memory.has_standing() {
            return Ok(());
        }
        let agenda = memory
            .agenda
            .iter()
            .filter(|proposal| proposal.is_next_study() && approval.is_some())
            .cloned()
            .collect();
        (memory.finished, memory.approved_study) = (None, approval);
        self.set_agenda(agenda)
    }

    /// The plan is the one that the site has stored, with the text that it has approved. The coordinator has no further say in it.
    fn join_question(&mut self, question: &Proposal) -> Result<(Joined, Join)> {
        let model = load_model(&self.state.path(MODEL))?;
        let plan = admitted_plan(question, &self.state.memory, &self.policy)?.keeping_to(model.schema());
        self.secrecy.rule = RosterRule { is_question: true, fewest: plan.fewest_for_analyses() };
        let (id, text) = (question.id.clone(), self.finished()?.plan.clone());
        let fingerprint = fingerprint(&self.input, &self.policy)?;
        let (rows, trained_on) = (self.present_rows(&fingerprint, &model).ok(), self.trained_rows()?);
        self.input.conventions = Conventions::of(model.schema());
        let whole = serde_json::to_string(&[&text, &question.text]).context("cannot write the question")?;
        let private = PrivatePart::new(&id, &plan, &whole, &self.input, &self.policy, &self.state)?;
        // Whether a table has changed is a fact about its rows, which a private question must not show.
        let table_has_changed = private.is_none() && trained_on.is_some() && trained_on != rows;
        let (part, join) = self.read(
            private,
            &plan,
            if trained_on == rows { Reading::Again } else { Reading::Unlike(model.schema()) },
        )?;
        let (question, settings) = (Some(Source { fingerprint, rows }), plan.settings());
        let joined = Joined { id, plan: text, question, settings, sums: 0, last: None, held: None, part };
        Ok((joined, Join { table_has_changed, ..join }))
    }

    /// Reads the table, unless that is done for a `private` part, and gives the columns and the doubts to report.
    fn read(&mut self, private: Option<PrivatePart>, plan: &Plan, reading: Reading) -> Result<(Part, Join)> {
        if let Some(private) = private {
            let columns = private.offers().into_iter().map(Into::into).collect();
            return Ok((Part::Private(Box::new(private)), Join { columns, ..Join::default() }));
        }
        if self.input.conventions.is_unscreened() {
            tracing::warn!(
                "this study began under release 0.1 and keeps its rows and columns, even hidden ones and patients' keys; if `site-agent check` warns of any, ask the operator to start a new study"
            );
        }
        let stamp = Stamp::of(&self.input);
        let table = self.policy.open(&self.input, plan)?;
        let doubts = match reading {
            Reading::Fresh => table.doubts(),
            Reading::Unlike(schema) => {
                [table.doubts(), Binding::new(&table, schema, self.policy.min_count).doubts()].concat()
            }
            Reading::Again => Vec::new(),
        };
        let warnings = doubts.iter().map(Doubt::to_string).chain(self.policy.warnings(&table));
        warnings.for_each(|warning| tracing::warn!("{warning}"));
        self.policy.admit_patients(table.patient_count(), table.has_patient_column())?;
        let columns = if self.input.conventions.is_unscreened() {
            Vec::new()
        } else {
            table.offers(self.policy.min_count)?
        };
        let join = Join {
            columns: columns.into_iter().map(Into::into).collect(),
            doubts: table.for_operator(&doubts, self.policy.min_count).into_iter().map(Into::into).collect(),
            ..Join::default()
        };
        Ok((Part::Ordinary(Box::new(OrdinaryPart { table, stamp, loaded: None })), join))
    }
}
