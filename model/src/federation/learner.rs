//! The public front of a site.

use super::question::Question;
use super::site::LocalSite;
use crate::data::{Rows, Rule, Schema};
use crate::error::Error;
use crate::personalise::{Model, Site};
use crate::results::{Evaluation, SiteEstimate, ValidationList};
use crate::roles::StudyModel;
use crate::settings::Settings;
use crate::stage::Progress;

/// Answers questions about one site's rows.
///
/// An answer is a function of the rows, the site's name and settings, the variation and the question. What is kept
/// between questions only saves time.
pub struct Learner(LocalSite);

impl Learner {
    /// `name` sets this site's random numbers apart from the others'.
    pub fn new(rows: Rows, name: &str) -> Self {
        Self(LocalSite::new(rows, name))
    }

    /// Hides each patient by secret weights, and lets nobody see a sum of values that rests on fewer than `least_rows` patients, or
    /// that one patient dominates. Without this, or below 2, nothing is withheld and all sums are exact.
    #[must_use]
    pub fn withholding_below(mut self, least_rows: u64) -> Self {
        self.0.change_rule(|rule| rule.withholding_below(least_rows));
        self
    }

    /// With `true`, keeps the [threshold](Self::withholding_below) but does without secret weights. Two of its sums can then give a
    /// patient away.
    #[must_use]
    pub fn exact(mut self, is_exact: bool) -> Self {
        self.0.change_rule(|rule| rule.exact(is_exact));
        self
    }

    /// Says whether its answers are only ever seen added to other sites', as under secure aggregation. The sites then share the noise,
    /// and an analysis applies the threshold to their pooled counts. It is `false` at first.
    pub fn set_masked(&mut self, is_masked: bool) {
        self.0.change_rule(|rule| rule.masked(is_masked));
    }

    /// Has the site's own stage keep to these further rules, such as [`Schema::find_rules`] gives. They hold in its
    /// guesses, its draws and its part of the regressions, and never leave the site.
    #[must_use]
    pub fn keeping_to(mut self, found: Vec<Rule>) -> Self {
        self.0.set_found_rules(found);
        self
    }

    /// Sets apart the random numbers of training and of the bootstrap samples, so that a sum that is asked for again among other
    /// sites gets another answer. It is zero at first.
    pub fn vary(&mut self, variation: u64) {
        self.0.variation = variation;
    }

    /// Its rows. Once it has answered a question, censored cells hold values that rest on all of them.
    pub fn rows(&self) -> &Rows {
        self.0.rows()
    }

    /// This site's part of the sums that `question` asks for.
    pub fn answer(&mut self, question: &Question) -> Result<Vec<f64>, Error> {
        self.0.answer(question)
    }

    /// The list of rows to validate next, if an answer since the last call has made one. It must not leave the site.
    pub fn take_validation_list(&mut self) -> Option<ValidationList> {
        self.0.take_validation_list()
    }

    /// The site's own coefficients that `heterogeneity` has needed for the answers since the last call. They must not leave the site.
    pub fn take_own_estimates(&mut self) -> Vec<SiteEstimate> {
        self.0.take_own_estimates()
    }

    /// A digest of each analysis in the answers since the last call. Analyses with different digests have different secret weights, so a
    /// caller should limit their number. The same analysis gets a new digest when any site's table changes, or the sites do.
    pub fn take_analyses(&mut self) -> Vec<u64> {
        self.0.take_analyses()
    }

    /// Fits a model to these rows only, telling `watch` of its progress. Nothing leaves, so no noise is added.
    pub fn fit_alone(
        &mut self,
        schema: Schema,
        settings: Settings,
        mut watch: impl FnMut(Progress),
    ) -> Result<(Model, Evaluation), Error> {
        let (model, evaluation) = self.0.fit_alone(schema, settings, &mut watch)?;
        Ok((StudyModel::Shared(model).into(), evaluation))
    }

    /// The site's own stage: adapts the finished `model` to these rows. The result must not leave the site.
    pub fn adapt(&mut self, model: &Model) -> Result<Site, Error> {
        model.base().prepare_for(self.rows())?;
        match model.base() {
            StudyModel::Shared(shared) => self.0.adapt(shared),
            StudyModel::Private(_) => {
                self.fit_beside(model, model.schema().unfitted(), Settings::default(), |_| ())
            }
        }
    }

    /// The site's own stage after a private study, whose model is `shared`. The rows have the columns of `schema`, which may hold
    /// more columns and labels than were shared. The result must not leave the site.
    pub fn fit_beside(
        &mut self,
        shared: &Model,
        schema: Schema,
        settings: Settings,
        mut watch: impl FnMut(Progress),
    ) -> Result<Site, Error> {
        self.0.fit_beside(shared.base(), schema, settings, &mut watch)
    }

    /// The `site` file of a study's `model`, with [errors alone](crate::Accuracy::alone) for the columns that have most missing
    /// values here. It stays as it is if these rows are too few for a model. `settings` are the study's.
    pub fn compare_with_alone(
        &mut self,
        model: &Model,
        settings: Settings,
        site: Site,
    ) -> Result<Site, Error> {
        self.0.compare_with_alone(model.base(), settings, site)
    }
}
