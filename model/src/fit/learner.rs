//! The side of a fit that holds rows.

use rand::RngExt;

use super::analysing::Analyst;
use super::drawing::Drawer;
use super::error_sums::Scores;
use super::held_out_loss::held_out_loss;
use super::local::Local;
use super::local_training::Trainer;
use super::scaling::{Counts, Moments};
use super::selecting::Selector;
use super::shaping::Shapes;
use super::subgrouping::Subgrouper;
use super::table::Table;
use super::{Evaluation, Fit, Progress, Question, Site, Task, adapting, calibrating, refitting};
use crate::data::{self, Rows, Schema, Subset};
use crate::error::{Error, well_formed};
use crate::impute::{Holdout, Model};
use crate::math::random::Seed;
use crate::settings::Settings;
use crate::sums::{Released, Rule};

/// Answers questions about one site's rows.
///
/// An answer is a function of the rows, the site's name, the variation and the question. What is kept
/// between questions only saves time.
pub struct Learner {
    table: Table,
    variation: u64,
    rule: Rule,
    subgrouper: Subgrouper,
    trainer: Trainer,
    selector: Selector,
    analyst: Analyst,
    /// The site's own stage, once a question has needed it.
    site: Option<Site>,
    found: Vec<data::Rule>,
}

/// The rows of as many patients as there are, drawn with replacement; and how many times each row is among them.
fn bootstrap(rows: &Rows, seed: Seed) -> (Vec<u32>, Vec<u32>) {
    let (patients, mut random) = (rows.patient_count() as u32, seed.named("sample").stream());
    let picked = (0..patients).map(|_| random.random_range(0..patients));
    let sampled = Vec::from_iter(picked.flat_map(|own| rows.patients.rows_of(own)));
    let mut copies = vec![0; rows.len()];
    sampled.iter().for_each(|&row| copies[row as usize] += 1);
    (sampled, copies)
}

impl Learner {
    /// `name` sets this site's random numbers apart from the others'.
    pub fn new(rows: Rows, name: &str) -> Self {
        Self {
            table: Table::new(rows, name),
            variation: 0,
            rule: Rule::default(),
            subgrouper: Subgrouper::default(),
            trainer: Trainer::default(),
            selector: Selector::default(),
            analyst: Analyst::default(),
            site: None,
            found: Vec::new(),
        }
    }

    /// Lets out no sum of values that rests on fewer than `least_rows` patients, or that one patient dominates.
    /// Without this, or below 2, nothing is withheld.
    #[must_use]
    pub fn withholding_below(self, least_rows: u64) -> Self {
        let (subgrouper, trainer, selector, analyst, site) = Default::default();
        Self { rule: Rule::new(least_rows), subgrouper, trainer, selector, analyst, site, ..self }
    }

    /// Has the site's own stage keep to these further rules, such as [`Schema::find_rules`] gives. They hold in its
    /// guesses, its draws and its part of the regressions, and never leave the site.
    #[must_use]
    pub fn keeping_to(self, found: Vec<data::Rule>) -> Self {
        let (selector, analyst, site) = Default::default();
        Self { found, selector, analyst, site, ..self }
    }

    /// Sets apart the random numbers of training, so that a round that is asked for again among other
    /// sites gets another answer. It is zero at first.
    pub fn vary(&mut self, variation: u64) {
        if std::mem::replace(&mut self.variation, variation) != variation {
            self.trainer.forget();
        }
    }

    /// Fits a model to these rows only, telling `watch` of its progress. Nothing leaves, so no noise is added.
    pub fn fit_alone(
        &mut self,
        schema: Schema,
        settings: Settings,
        mut watch: impl FnMut(Progress),
    ) -> Result<(Model, Evaluation), Error> {
        let is_private = settings.privacy.is_some();
        let mut fit =
            self.finish(Fit::new(schema, Settings { privacy: None, ..settings }, 1)?, &mut watch)?;
        if is_private {
            fit.evaluation.warn("Nothing was sent, so [privacy] was not applied, and this model has no noise. Guard it as patient data.");
        }
        Ok((fit.draft, fit.evaluation))
    }

    pub(super) fn finish(&mut self, mut fit: Fit, watch: &mut dyn FnMut(Progress)) -> Result<Fit, Error> {
        while let Some(question) = fit.question() {
            watch(fit.progress());
            fit.absorb(&self.answer(&question)?)?;
        }
        Ok(fit)
    }

    /// Its rows. Once it has answered a question, censored cells hold values that rest on all of them.
    pub fn rows(&self) -> &Rows {
        &self.table.rows
    }

    /// Runs `work`, whose sums stay at the site.
    pub(super) fn without_withholding<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let rule = std::mem::take(&mut self.rule);
        (self.subgrouper, self.trainer) = Default::default();
        let result = work(self);
        (self.rule, self.subgrouper, self.trainer) = (rule, Default::default(), Default::default());
        result
    }

    /// Its rows, as the fit of `model` divided them.
    pub(super) fn divided(&mut self, model: &Model) -> Result<Local<'_>, Error> {
        self.table.divide(model.holdout, self.rule)
    }

    pub(super) fn found_rules(&self) -> &[data::Rule] {
        &self.found
    }

    /// The site's own stage: adapts the finished `model` to these rows. The result must not leave the site.
    pub fn adapt(&mut self, model: &Model) -> Result<Site, Error> {
        model.prepare_for(&self.table.rows)?;
        if model.privacy.is_some() {
            return self.fit_beside(model, model.schema.unfitted(), Settings::default(), |_| ());
        }
        if let Some(site) = self.site.take().filter(|site| site.belongs_to(model)) {
            return Ok(site);
        }
        self.table.make_ready(model)?;
        adapting::adapt(
            &Model { adaptation: None, ..model.clone() },
            self.table.divide(model.holdout, self.rule)?,
            &self.found,
        )
    }

    /// This site's part of the sums that `question` asks for.
    pub fn answer(&mut self, question: &Question) -> Result<Vec<f64>, Error> {
        let question = question.restored();
        let Question { seed, rows: total, held_out: given_share, sample, draft, task, .. } = &*question;
        draft.schema.check()?;
        well_formed(self.table.rows.width() == draft.schema.columns.len(), "columns")?;
        let is_refit = matches!(task, Task::Train(_) | Task::Expect { .. } | Task::Chain(_));
        well_formed(sample.is_none() || is_refit, "samples")?;
        self.table.make_ready(draft)?;
        let holdout = Holdout { seed: *seed, rows: *total, share: *given_share };
        let mut local = self.table.divide(holdout, self.rule)?;
        if question.topic().is_none() && self.variation != 0 {
            local.seed = local.seed.named("variation").at(self.variation);
        }
        let rule = self.rule;
        let (sampled, copies);
        if let Some(sample) = sample {
            // Secret, because whoever knew many samples' weights could solve their sums for single rows.
            let seed = local.secret.at(*sample as u64);
            (sampled, copies) = bootstrap(local.all.rows, seed);
            let fitting = Subset { indices: &sampled, ..local.all };
            local = Local { fitting, sample: Some(&copies[..]), seed, secret: seed, ..local };
            self.trainer.forget();
        }
        let drawer = || Drawer::new(draft, local, &self.found, &mut self.site);
        let released: Released = match task {
            Task::Count => rule.release(Counts::of(&draft.schema, local.scaled)),
            Task::Moments => rule.release(Moments::of(&draft.schema, local)),
            Task::Shape => rule.release(Shapes::of(&draft.schema, local)),
            Task::Train(round) => self.trainer.answer(&draft.prepare()?, round, local)?,
            Task::Loss => rule.release(held_out_loss(&draft.prepare()?, local)),
            Task::Expect { is_refining } => rule.release(self.subgrouper.sums(draft, local, *is_refining)?),
            Task::Fill => rule.release(self.subgrouper.sums(draft, local, false)?),
            Task::Calibrate => rule.release(calibrating::sums(&draft.prepare()?, local)),
            Task::Chain(drawn_by) => rule.release(refitting::gold_sums(draft, drawn_by, local)?),
            Task::Select(chains) => rule.release(self.selector.sums(draft, chains, drawer)?),
            Task::Analyse(all) => rule.release(self.analyst.sums(draft, all, drawer)?),
            Task::Private(_) => {
                return Err(Error::Malformed("a private study's question needs a clipped sum".into()));
            }
            Task::Score => rule.release(Scores::of(&draft.prepare()?, local)),
        };
        Ok(released.into())
    }
}
