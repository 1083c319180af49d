//! The end of a study: storing its model, and completing the table.

use anyhow::{Context, Result};
use htree_model::Model;
use htree_plan::Plan;
use htree_proto::wire::report::Body;
use htree_proto::wire::{Finish, Stored};
use htree_proto::{today, unpack};
use htree_report::{Membership, Occasion};
use htree_support::files::{self, Access};
use htree_table::Binding;

use super::{OrdinaryPart, Part, Participant, StudyRows};
use crate::model_file::{MODEL, ModelFiles, SITE, load_model};
use crate::output::{Outcome, ResultFiles, Trained};
use crate::state::Finished;
use crate::study::private_part::state_spending;
use crate::study::site_model;

impl Participant {
    /// Writes the model to the state folder, and reports the doubts that come of comparing the table with it.
    pub(super) fn store(&mut self, Finish { study, plan, model, evaluation }: Finish) -> Result<Body> {
        let (fitted, min_count) = (Model::from_bytes(&model)?, self.policy.min_count);
        let compare = |OrdinaryPart { table, loaded, .. }: &OrdinaryPart| {
            let mut doubts = Binding::new(table, fitted.schema(), min_count).doubts();
            doubts.extend(loaded.iter().flat_map(|loaded| table.doubts_about(&loaded.found)));
            table.for_operator(&doubts, min_count)
        };
        let doubts = match self.joined.as_ref().map(|joined| &joined.part) {
            Some(Part::Ordinary(part)) => compare(part),
            _ => Vec::new(),
        };
        files::write(&self.state.path(MODEL), &model, Access::Like(&[&self.input.path]))?;
        self.state.memory.finished = Some(Finished {
            study: study.clone(),
            plan,
            evaluation: unpack(&evaluation)?,
            is_confirmed: false,
        });
        self.state.save()?;
        Ok(Body::Stored(Stored { study, doubts: doubts.into_iter().map(Into::into).collect() }))
    }

    /// Notes that the coordinator knows the model to be stored.
    pub(crate) fn confirm(&mut self) -> Result<()> {
        if let Some(finished) = &mut self.state.memory.finished {
            finished.is_confirmed = true;
        }
        self.state.save()
    }

    /// Adapts the stored model to the table, and completes it.
    pub(crate) fn complete(mut self, results: &ResultFiles) -> Result<Outcome> {
        let Finished { study, plan, mut evaluation, .. } = self
            .state
            .memory
            .finished
            .take()
            .context("the coordinator said farewell before it sent the model")?;
        self.input.is_unscreened = self.state.began_unscreened(&study);
        // The file may have been edited during a long study.
        let unchanged = self.joined.and_then(|joined| joined.into_unchanged(&self.input, &plan));
        let plan = Plan::parse(&plan, "the study's plan")?;
        let (table, loaded) = match unchanged {
            Some(part) => (part.table, part.loaded),
            None => (self.policy.open(&self.input, &plan)?, None),
        };
        let stored = ModelFiles::within(self.state.folder());
        let model = load_model(&stored.model)?;
        let mut list = None;
        let site = match model.privacy() {
            Some(_) => site_model::fit(&table, &plan, &model, |progress| self.meter.show(progress))?,
            None => {
                let StudyRows { mut learner, rows_digest, .. } =
                    StudyRows::under(model.schema(), loaded, &table, &self.site, &self.policy)?;
                list = self
                    .state
                    .list(&study, &rows_digest)
                    .filter(|_| evaluation.validation.is_some())
                    .map(|list| (list, 0));
                let site = learner.adapt(&model)?;
                learner.compare_with_alone(&model, plan.settings(), site)?
            }
        };
        drop(self.meter);
        state_spending(&mut evaluation, &study, &self.policy, &self.state)?;
        files::write(&self.state.path(SITE), site.to_bytes()?, Access::Like(&[&self.input.path]))?;
        let (name, is_masked) = (self.site.to_string(), plan.federation.secure_aggregation);
        let occasion = Occasion {
            study: Some(Membership { site: name, study: plan.title(&study), is_masked }),
            date: today(),
        };
        let outcome = results.write(&table, Trained { model, evaluation, site, occasion, list }, stored)?;
        Ok(Outcome { traffic: self.traffic, ..outcome })
    }
}
