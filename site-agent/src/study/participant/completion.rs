//! The end of a study: storing its model, and completing the table.

use anyhow::Result;
use htree_model::{Model, Site};
use htree_plan::Plan;
use htree_proto::wire::report::Body;
use htree_proto::wire::{Finish, Stored};
use htree_proto::{today, unpack};
use htree_report::{Membership, Occasion};
use htree_support::files::{self, Access};
use htree_table::{Binding, TableFile};

use super::{Joined, OrdinaryPart, Part, Participant};
use crate::model_file::{MODEL, ModelFiles, SITE, load_model};
use crate::output::{Outcome, Trained};
use crate::state::Finished;
use crate::study::fingerprint::fingerprint;
use crate::study::private_part::state_spending;
use crate::study::site_model;
use crate::study::study_rows::StudyRows;

impl Joined {
    /// The table and its rows, if profiling it again under `plan` would find the same.
    fn into_unchanged(self, input: &TableFile, plan: &str) -> Option<OrdinaryPart> {
        let Part::Ordinary(part) = self.part else { return None };
        (self.question.is_none()
            && self.plan == plan
            && part.table.conventions() == input.conventions
            && part.stamp.as_ref().is_some_and(|stamp| stamp.still_holds(input)))
        .then_some(*part)
    }
}

impl Participant {
    /// Writes the model to the state folder, and reports the doubts that come of comparing the table with it.
    pub(super) fn store(&mut self, Finish { study, plan, model, evaluation }: Finish) -> Result<Body> {
        let (fitted, min_count) = (Model::from_bytes(&model)?, self.policy.min_count);
        let compare = |OrdinaryPart { table, loaded, .. }: &OrdinaryPart| {
            let mut doubts = Binding::new(table, fitted.schema(), min_count).doubts();
            doubts.extend(loaded.iter().flat_map(|loaded| table.doubts_about(&loaded.found)));
            table.for_operator(&doubts, min_count)
        };
        let doubts = match self.joined.as_ref().filter(|joined| joined.id == study).map(|joined| &joined.part)
        {
            Some(Part::Ordinary(part)) => compare(part),
            _ => Vec::new(),
        };
        let evaluation = unpack(&evaluation)?;
        let same_study = self.state.memory.finished.clone().filter(|finished| finished.study == study);
        if same_study.is_none() {
            self.results.put_answers_aside()?;
        }
        files::write(&self.state.path(MODEL), &model, Access::Like(&[&self.input.path]))?;
        let (agenda, answers) = same_study
            .map_or(Default::default(), |same| (self.state.memory.agenda.clone(), Some(same.answers)));
        self.mandate.next_study &= answers.is_some();
        let answers = answers.unwrap_or_default();
        self.state.memory.finished =
            Some(Finished { study: study.clone(), plan, evaluation, answers, ..Finished::default() });
        self.state.memory.approved_study = None;
        self.set_agenda(agenda)?;
        Ok(Body::Stored(Stored { study, doubts: doubts.into_iter().map(Into::into).collect() }))
    }

    /// Notes that the coordinator knows the model to be stored.
    pub(crate) fn confirm(&mut self) -> Result<()> {
        let unconfirmed = self.state.memory.finished.as_mut().filter(|finished| !finished.is_confirmed);
        unconfirmed.map(|finished| finished.is_confirmed = true).map_or(Ok(()), |()| self.state.save())
    }

    /// Whether completing the table now would repeat what is on the disk.
    pub(crate) fn is_completed(&self) -> bool {
        let then = self.finished().ok().and_then(|finished| finished.completed.clone());
        let now = || {
            fingerprint(&self.input, &self.policy).ok().map(|fingerprint| (fingerprint, self.results.mark))
        };
        then.is_some() && self.results.exist() && then == now()
    }

    /// Whether this run was for something else than completing the table, and there is no need to do so.
    pub(crate) fn may_skip_completion(&self) -> bool {
        self.has_had_proposals && self.is_completed()
    }

    /// The site file that an earlier release made for this `model`, unless the table is known to have changed since. The table is then
    /// completed as it was.
    fn earlier_site_file(&self, model: &Model, fingerprint: &str) -> Option<Site> {
        let is_unchanged =
            self.finished().ok()?.completed.as_ref().is_none_or(|(then, _)| then == fingerprint);
        let site = Site::from_bytes(&files::read(&self.state.path(SITE)).ok()?).ok()?;
        (is_unchanged && site.is_of_an_earlier_release() && site.adapt(model.clone()).is_ok()).then_some(site)
    }

    /// Adapts the stored model to the table, and completes it.
    pub(crate) fn complete(&mut self) -> Result<Outcome> {
        let Finished { study, plan, mut evaluation, .. } = self.finished()?.clone();
        let stored = ModelFiles::within(self.state.folder());
        let model = load_model(&stored.model)?;
        self.input.conventions = self.state.conventions(&study, model.schema());
        let fingerprint = fingerprint(&self.input, &self.policy)?;
        // The file may have been edited during a long study.
        let unchanged = self.leave().and_then(|joined| joined.into_unchanged(&self.input, &plan));
        let plan = Plan::parse(&plan, "the study's plan")?;
        let (table, loaded) = match unchanged {
            Some(part) => (part.table, part.loaded),
            None => (self.policy.open(&self.input, &plan)?, None),
        };
        let mut list = None;
        let site = match (self.earlier_site_file(&model, &fingerprint), model.privacy()) {
            (Some(site), _) => site,
            (None, Some(_)) => site_model::fit(&table, &plan, &model, |progress| self.meter.show(progress))?,
            (None, None) => {
                let StudyRows { mut learner, rows_digest, .. } =
                    StudyRows::under(model.schema(), loaded, &table, &self.site, &self.policy)?;
                self.note_rows(&fingerprint, &rows_digest);
                list = self
                    .state
                    .list(&study, &rows_digest)
                    .filter(|_| evaluation.validation.is_some())
                    .map(|list| (list, 0));
                let site = learner.adapt(&model)?;
                learner.compare_with_alone(&model, plan.settings(), site)?
            }
        };
        self.meter.clear();
        let rows = self.present_rows(&fingerprint, &model).ok();
        let caveats = self.caveats(rows.as_deref())?;
        state_spending(&mut evaluation, &study, &self.policy, &self.state)?;
        if !site.is_of_an_earlier_release() {
            files::write(&self.state.path(SITE), site.to_bytes()?, Access::Like(&[&self.input.path]))?;
        }
        let (name, is_masked) = (self.site.to_string(), plan.federation.secure_aggregation);
        let occasion = Occasion {
            study: Some(Membership { site: name, study: plan.title(&study), is_masked }),
            date: today(),
        };
        let outcome = self.results.write(
            &table,
            Trained {
                model,
                evaluation,
                site,
                occasion,
                list,
                own_estimates: self.state.own_estimates(&study).read(),
                caveats,
            },
            stored,
        )?;
        let completed = Some((fingerprint, self.results.mark));
        self.state.memory.finished.iter_mut().for_each(|finished| finished.completed.clone_from(&completed));
        self.state.save()?;
        Ok(Outcome { traffic: std::mem::take(&mut self.traffic), ..outcome })
    }
}
