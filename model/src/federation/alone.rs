//! Studies that a site runs by itself. Their sums never leave it.

use super::job::Job;
use super::order::State;
use super::requests::needs_clipped_sum;
use super::run::Run;
use super::site::LocalSite;
use super::stages::TrainingStage;
use crate::data::{Rows, Schema};
use crate::disclosure::DisclosureRule;
use crate::error::Error;
use crate::personalise::dp::{LocalFit, LocalPlan, LocalTrainer, personalise_privately};
use crate::personalise::{LocalBaseline, Site};
use crate::results::Evaluation;
use crate::roles::{SharedModel, StudyModel};
use crate::settings::Settings;
use crate::stage::Progress;

/// The name that sets the random numbers of a site's fits to a part of its rows.
const NAME_IN_A_FOLD: &str = "alone";

impl LocalSite {
    /// Answers the `run`'s questions until it has its model, and tells `watch` of its progress.
    fn finish(
        &mut self,
        mut run: Run,
        watch: &mut dyn FnMut(Progress),
    ) -> Result<(SharedModel, Evaluation), Error> {
        while let Some(question) = run.question() {
            watch(run.progress());
            run.absorb(&self.answer(&question)?)?;
        }
        let model = run.model().and_then(|model| model.base().shared()).ok_or_else(needs_clipped_sum)?;
        Ok((model.clone(), run.study.evaluation))
    }

    /// A whole study of these rows, without noise.
    pub(super) fn fit_alone(
        &mut self,
        schema: Schema,
        settings: Settings,
        watch: &mut dyn FnMut(Progress),
    ) -> Result<(SharedModel, Evaluation), Error> {
        let was_private = settings.privacy.is_some();
        let (model, mut evaluation) =
            self.finish(Run::new(schema, Settings { privacy: None, ..settings }, 1)?, watch)?;
        if was_private {
            evaluation.warn("Nothing was sent, so [privacy] was not applied, and this model has no noise. Guard it as patient data.");
        }
        Ok((model, evaluation))
    }

    /// The site's own stage after a private study.
    pub(super) fn fit_beside(
        &mut self,
        study_model: &StudyModel,
        schema: Schema,
        settings: Settings,
        watch: &mut dyn FnMut(Progress),
    ) -> Result<Site, Error> {
        personalise_privately(study_model, schema, settings, &mut WatchedSite { site: self, watch })
    }

    /// Adds to the `site_file` of a study's `model` the errors that a short fit alone would leave, if the rows suffice for one.
    pub(super) fn compare_with_alone(
        &mut self,
        model: &StudyModel,
        settings: Settings,
        site_file: Site,
    ) -> Result<Site, Error> {
        let baseline = LocalBaseline::plan(self.rows(), &model.parameters().schema, settings, &site_file);
        let run = Run::new(baseline.schema.clone(), baseline.settings.clone(), 1)?;
        let disclosure = self.change_rule(|_| DisclosureRule::default());
        let alone = self.fit_briefly(run);
        self.change_rule(|_| disclosure);
        let alone = match alone {
            Err(Error::Unusable(_)) => return Ok(site_file),
            other => other?,
        };
        let site = self.responder(model.shared().map(|model| model.origin.holdout).unwrap_or_default())?;
        baseline.score(&alone, site.split, site.found_rules, site_file)
    }

    /// Splits the mixture only once, and stops once the learners are stacked. The mixture has then not seen the held-out rows.
    fn fit_briefly(&mut self, mut run: Run) -> Result<SharedModel, Error> {
        while let Some(question) = run.question() {
            match &mut run.state {
                State::Running(Job::Training(draft, TrainingStage::Scoring(_))) => {
                    return Ok(draft.clone().into());
                }
                State::Running(Job::Training(_, TrainingStage::MixtureSearch(search))) => {
                    search.split_no_further()
                }
                _ => {}
            }
            run.absorb(&self.answer(&question)?)?;
        }
        self.finish(run, &mut |_| ()).map(|(model, _)| model)
    }
}

/// A site, and whoever watches its fits.
struct WatchedSite<'a> {
    site: &'a mut LocalSite,
    watch: &'a mut dyn FnMut(Progress),
}

impl LocalTrainer for WatchedSite<'_> {
    fn rows(&self) -> &Rows {
        self.site.rows()
    }

    fn fit(
        &mut self,
        LocalPlan { only_rows, schema, settings, given_columns }: LocalPlan,
    ) -> Result<LocalFit, Error> {
        let mut part = only_rows.map(|rows| LocalSite::new(rows, NAME_IN_A_FOLD));
        part.iter_mut().for_each(|part| part.set_found_rules(self.site.found_rules().to_vec()));
        let site = part.as_mut().unwrap_or(self.site);
        let mut run = Run::new(schema, settings, 1)?;
        run.study.given_columns = given_columns;
        let (model, evaluation) = site.finish(run, self.watch)?;
        Ok(LocalFit { site_file: site.adapt(&model)?, model, evaluation })
    }
}
