//! One site's side of a study.

use super::question::Question;
use crate::analysis::AnsweredAnalyses;
use crate::data::{Rows, Rule};
use crate::disclosure::DisclosureRule;
use crate::error::{Error, well_formed};
use crate::personalise::{Site, site_file};
use crate::results::{SiteEstimate, ValidationList};
use crate::roles::{Holdout, SharedModel};
use crate::site_data::{BootstrapSample, Dataset};
use crate::stage::{Caches, Responder};

/// A site's rows, the rules by which it answers, and what it keeps between questions.
pub(super) struct LocalSite {
    dataset: Dataset,
    disclosure: DisclosureRule,
    /// The rules that the rows keep, though the plan does not state them.
    found_rules: Vec<Rule>,
    /// Sets apart the random numbers of training and of the bootstrap samples, from one roster to the next.
    pub(super) variation: u64,
    caches: Caches,
}

impl LocalSite {
    pub(super) fn new(rows: Rows, name: &str) -> Self {
        Self {
            dataset: Dataset::new(rows, name),
            disclosure: DisclosureRule::default(),
            found_rules: Vec::new(),
            variation: 0,
            caches: Caches::default(),
        }
    }

    pub(super) fn rows(&self) -> &Rows {
        self.dataset.rows()
    }

    pub(super) fn found_rules(&self) -> &[Rule] {
        &self.found_rules
    }

    /// Puts the rule through a `change`, and returns the one that held before.
    pub(super) fn change_rule(
        &mut self,
        change: impl FnOnce(DisclosureRule) -> DisclosureRule,
    ) -> DisclosureRule {
        let before = self.disclosure;
        self.disclosure = change(before);
        if self.disclosure != before {
            self.caches = Caches::default();
        }
        before
    }

    pub(super) fn set_found_rules(&mut self, found_rules: Vec<Rule>) {
        (self.found_rules, self.caches) = (found_rules, Caches::default());
    }

    /// The site, with its rows divided by this `holdout`.
    pub(super) fn responder(&mut self, holdout: Holdout) -> Result<Responder<'_>, Error> {
        let split = self.dataset.split(holdout, self.disclosure)?;
        Ok(Responder { split, found_rules: &self.found_rules, caches: &mut self.caches })
    }

    /// This site's part of the sums that `question` asks for.
    pub(super) fn answer(&mut self, question: &Question) -> Result<Vec<f64>, Error> {
        question.check_columns(self.rows())?;
        let (request, model) = question.compressed.restore(&question.request, &question.model);
        let request = request.get();
        well_formed(question.bootstrap_sample.is_none() || request.may_be_resampled(), "samples")?;
        self.dataset.preprocess(question.schema(), model.censors_at_limits)?;

        let variation = self.variation;
        let Responder { mut split, found_rules, caches } = self.responder(question.holdout())?;
        if question.topic().is_none() && variation != 0 {
            split.seed = split.seed.named("variation").at(variation);
        }
        if question.bootstrap_sample.is_some() && variation != 0 {
            split.secret = split.secret.named("variation").at(variation);
        }
        if !split.disclosure.is_exact()
            && let Some(digest) = question.digest()
        {
            split.weights = split.site_secret.weights(question.roll.unwrap_or_default()).freshened(digest);
        }
        let sample = question.bootstrap_sample.map(|number| BootstrapSample::draw(split, number));
        let split = sample.as_ref().map_or(split, |sample| sample.applied_to(split));
        Ok(request.answer(model, &mut Responder { split, found_rules, caches })?.into())
    }

    pub(super) fn take_validation_list(&mut self) -> Option<ValidationList> {
        self.caches.get::<Option<ValidationList>>().take()
    }

    pub(super) fn take_own_estimates(&mut self) -> Vec<SiteEstimate> {
        std::mem::take(self.caches.get())
    }

    pub(super) fn take_analyses(&mut self) -> Vec<u64> {
        std::mem::take(&mut self.caches.get::<AnsweredAnalyses>().0).into_iter().collect()
    }

    /// The site's own stage after an ordinary study.
    pub(super) fn adapt(&mut self, model: &SharedModel) -> Result<Site, Error> {
        self.dataset.preprocess(&model.parameters.schema, model.parameters.censors_at_limits)?;
        let Responder { split, found_rules, .. } = self.responder(model.origin.holdout)?;
        site_file(model, split, found_rules)
    }
}
