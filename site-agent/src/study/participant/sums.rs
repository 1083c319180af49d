//! Taking part in a sum.

use anyhow::{Context, Result, ensure};
use htree_model::{Phase, Progress, Question};
use htree_plan::names::name_key;
use htree_proto::wire::ask::Masks;
use htree_proto::wire::report::Body;
use htree_proto::wire::{Ask, Rekey};
use htree_proto::{digest, fixed_point, unpack};
use htree_support::mistake;
use htree_table::{Binding, Table};

use super::{Joined, OUT_OF_TURN, OrdinaryPart, Part, Participant, Source, Summand};
use crate::privacy::Refusal;
use crate::study::study_rows::StudyRows;

impl Joined {
    /// The request of an `ask`, with its model if that travels apart. Fails unless the plan provides for it.
    fn request(&self, ask: &Ask) -> Result<Question> {
        let mut request: Question = unpack(&ask.question)?;
        if !ask.model_digest.is_empty() && request.take_model().is_some() {
            let held = self.held.as_ref().filter(|(digest, _)| *digest == ask.model_digest);
            request.put_model(
                held.context("the coordinator asked for a sum before it sent the model")?.1.clone(),
            );
        }
        let checked = if self.question.is_some() {
            request.check_further(&self.settings)
        } else {
            request.check(&self.settings)
        };
        checked.context(Refusal("it was asked something that the plan does not provide for".into()))?;
        Ok(request)
    }
}

impl Participant {
    pub(super) fn rekey(&mut self, Rekey { epoch, sites }: Rekey) -> Result<Body> {
        self.policy.admit_roster(sites as usize)?;
        self.secrecy.rekey(&self.joined.as_ref().context(OUT_OF_TURN)?.id, epoch, &self.state).map(Body::Key)
    }

    pub(super) fn answer(&mut self, ask: Ask) -> Result<Body> {
        let mut joined = self.joined.take().context(OUT_OF_TURN)?;
        self.policy.admit_sum(&ask, joined.sums)?;
        let progress: Progress = unpack(&ask.progress)?;
        self.meter.show(progress);
        if !ask.model.is_empty() {
            // The masks are bound to the digest, so that no site can be given another model than its peers.
            ensure!(
                digest(&ask.model) == ask.model_digest,
                "the coordinator sent another model than it named"
            );
            joined.held = Some((ask.model_digest.clone(), unpack(&ask.model)?));
        }
        match &joined.question {
            Some(source) => self.keep_to_source(&joined.id, source, ask.step == 0)?,
            None => self.turn_to(&joined)?,
        }
        let study = self.state.memory.finished.as_ref().map_or(&joined.id, |finished| &finished.study);
        let variation = self.state.memory.variation(study, &ask.roster);
        let is_masked = ask.masks() != Masks::None && ask.roster.len() > 1;
        let to = (ask.question.clone(), ask.model_digest.clone(), variation, is_masked);
        let summand = match joined.last.take() {
            Some(last) if last.to == to && ask.step > 0 && matches!(joined.part, Part::Ordinary(_)) => last,
            _ => {
                let request = joined.request(&ask)?;
                self.policy.admit_work(&request)?;
                let values = match &mut joined.part {
                    Part::Private(private) => {
                        let (values, entry) = private.answer((&ask, &request), &self.policy, &self.state)?;
                        self.audit.append(entry).map(|()| values)?
                    }
                    Part::Ordinary(part) => {
                        self.warn(&part.table, &ask, &request, progress);
                        self.sum_rows(
                            (&joined.id, joined.question.is_some()),
                            part,
                            &request,
                            (ask.step == 0, variation, is_masked),
                        )?
                    }
                };
                Summand { to, topic: request.topic(), narrow: request.narrow(), values }
            }
        };
        let words = fixed_point::encode(&summand.values, summand.narrow, ask.roster.len())
            .context(Refusal("one of its sums is out of range".into()))?;
        self.traffic.count(progress.phase, ask.question.len() + ask.model.len(), words.len());
        let share = self.secrecy.share((&ask, summand.topic), words, &self.policy, &mut self.state)?;
        self.is_masked = is_masked;
        self.joined = Some(Joined { last: Some(summand), sums: joined.sums + 1, ..joined });
        Ok(Body::Share(share))
    }

    /// The sums of a `request` without noise, for the study or the question with this `id`.
    fn sum_rows(
        &mut self,
        (id, is_question): (&str, bool),
        OrdinaryPart { table, loaded, .. }: &mut OrdinaryPart,
        request: &Question,
        (is_first, variation, is_masked): (bool, u64, bool),
    ) -> Result<Vec<f64>> {
        let rows = StudyRows::under(request.schema(), loaded.take(), table, &self.site, &self.policy)?;
        let StudyRows { learner, rows_digest, .. } = loaded.insert(rows);
        if !is_question {
            self.keep_to_rows(id, rows_digest, is_first)?;
        }
        learner.vary(variation);
        learner.set_masked(is_masked);
        let values = learner.answer(request)?;
        self.count_analyses(learner.take_analyses())?;
        if let estimates @ [_, ..] = &learner.take_own_estimates()[..] {
            self.state.own_estimates(id).add(estimates.to_vec())?;
        }
        match (learner.take_validation_list(), self.state.memory.question(id).filter(|_| is_question)) {
            (Some(list), Some(question)) => {
                let choices = list.validate.into_iter().zip(list.probability);
                table.write_validation_list(choices, &question.new_validation_list(self.state.folder())?)?
            }
            (Some(list), None) => self.state.keep_list(id, rows_digest, &list)?,
            (None, _) => {}
        }
        Ok(values)
    }

    /// Enters the `analyses` that an answer is about to serve. Fails if they are more than the policy allows.
    fn count_analyses(&mut self, mut analyses: Vec<u64>) -> Result<()> {
        let known = &mut self.state.memory.analyses;
        analyses.sort_unstable();
        analyses.dedup();
        analyses.retain(|analysis| !known.contains(analysis));
        if analyses.is_empty() {
            return Ok(());
        }
        self.policy.admit_analyses(known.len() + analyses.len())?;
        known.extend(analyses);
        self.state.save()
    }

    /// Tells the user, when training begins, how the table differs from the others, and which columns only it has.
    fn warn(&self, table: &Table, ask: &Ask, request: &Question, progress: Progress) {
        let (schema, least) = (request.schema(), self.policy.min_count);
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

    /// Fails unless the rows with this digest are those that the `study` began with.
    fn keep_to_rows(&mut self, study: &str, rows_digest: &str, is_first: bool) -> Result<()> {
        // A finished study that is asked for again gets no other rows, since nobody has approved that.
        let may_change =
            is_first && !self.input.conventions.is_unscreened() && self.state.memory.finished.is_none();
        if self.state.keeps_to(study, rows_digest, may_change)? {
            return Ok(());
        }
        let advice = mistake!(
            "put back the {} and the policy that the study began with, or ask the operator to start a new study",
            self.input.path.display()
        );
        Err(advice.context(Refusal(format!("the data of {} has changed since the study began", self.site))))
    }

    /// Fails unless the `source` is the one that the question with this `id` began with.
    fn keep_to_source(
        &mut self,
        id: &str,
        Source { fingerprint, rows }: &Source,
        is_first: bool,
    ) -> Result<()> {
        let question = self.state.memory.question_mut(id).context(OUT_OF_TURN)?;
        match &question.source {
            Some(first) if first == fingerprint => Ok(()),
            Some(_) if !is_first => {
                let refusal = Refusal(format!(
                    "the data of {} has changed while the question was being answered",
                    self.site
                ));
                Err(mistake!("have the operator ask it again").context(refusal))
            }
            _ => {
                (question.source, question.rows) = (Some(fingerprint.clone()), rows.clone());
                self.state.save()
            }
        }
    }
}
