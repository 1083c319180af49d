//! A study from its first sum to its model.

use super::job::Job;
use super::order::{Ending, State, first_further_job, first_job, next};
use super::question::Question;
use crate::data::Schema;
use crate::error::Error;
use crate::evaluate::largest_score_sum;
use crate::personalise::Model;
use crate::results::Evaluation;
use crate::roles::StudyModel;
use crate::settings::Settings;
use crate::stage::{Flow, Phase, Progress, Study, impossible_sums};
use crate::train::network::LARGEST_CHANGE;

/// No standardised statistic of a row comes near this, on average over a site.
const LARGEST_STATISTIC: f64 = 16.0;

/// A study's settings and results so far, with its current job or its finished model. [`Fit`](crate::Fit) documents the methods.
#[derive(Clone)]
pub(super) struct Run {
    pub(super) study: Study,
    pub(super) state: State,
}

impl Run {
    pub(super) fn new(schema: Schema, settings: Settings, sites: usize) -> Result<Self, Error> {
        settings.check()?;
        let evaluation = Evaluation { sites, ..Evaluation::default() };
        let mut study = Study::new(settings, sites, evaluation);
        Ok(Self { state: State::Running(first_job(schema, &mut study)?), study })
    }

    pub(super) fn finished(model: StudyModel, settings: Settings, evaluation: Evaluation) -> Self {
        Self {
            study: Study::new(settings, evaluation.sites, evaluation),
            state: State::Finished(model.into()),
        }
    }

    pub(super) fn further(
        &self,
        model: &StudyModel,
        schema: Schema,
        settings: Settings,
        sites: usize,
    ) -> Result<Self, Error> {
        settings.check()?;
        let Evaluation { rows, gaps, reliabilities, .. } = self.study.evaluation.clone();
        let evaluation = Evaluation { rows, sites, gaps, reliabilities, ..Evaluation::default() };
        let mut study = Study { is_further: true, ..Study::new(settings, sites, evaluation) };
        Ok(Self {
            state: State::Running(first_further_job((model, self.study.roll), schema, &mut study)?),
            study,
        })
    }

    pub(super) fn job(&self) -> Option<&Job> {
        match &self.state {
            State::Running(job) => Some(job),
            State::Finished(_) => None,
        }
    }

    pub(super) fn model(&self) -> Option<&Model> {
        match &self.state {
            State::Running(_) => None,
            State::Finished(model) => Some(model),
        }
    }

    pub(super) fn evaluation(&self) -> &Evaluation {
        &self.study.evaluation
    }

    pub(super) fn question(&self) -> Option<Question> {
        self.job().map(|job| {
            Question::new(job.request(&self.study), job.model_record(), job.bootstrap_sample(), &self.study)
        })
    }

    pub(super) fn answer_len(&self) -> usize {
        self.job().map_or(0, |job| job.answer_len(&self.study))
    }

    pub(super) fn largest_answer(&self) -> f64 {
        let rows = self.study.evaluation.rows as f64;
        // Statistics run over all rows, on a scale where values are small; errors over a bounded number of them.
        (LARGEST_STATISTIC * rows).max(largest_score_sum(rows)).max(LARGEST_CHANGE)
    }

    pub(super) fn absorb(&mut self, total: &[f64]) -> Result<(), Error> {
        // Without an early exit, so that the loop is vectorised.
        let are_finite = total.iter().fold(true, |finite, sum| finite & sum.is_finite());
        if total.len() != self.answer_len() || !are_finite {
            return Err(impossible_sums());
        }
        let State::Running(job) = &mut self.state else { return Ok(()) };
        match job.absorb(total, &mut self.study)? {
            Flow::Again => Ok(()),
            Flow::Done => self.go_on(Ending::Completed),
        }
    }

    /// Starts what follows the stage that has just ended.
    fn go_on(&mut self, ending: Ending) -> Result<(), Error> {
        let Some(job) = self.job().cloned() else { return Ok(()) };
        self.state = next(job, ending, &mut self.study)?;
        Ok(())
    }

    pub(super) fn progress(&self) -> Progress {
        let Evaluation { rounds: round, ref losses, .. } = self.study.evaluation;
        let (phase, rounds) =
            self.job().map_or((Phase::Evaluation, round), |job| (job.phase(), job.most_rounds(&self.study)));
        Progress { phase, round, rounds, loss: losses.last().copied() }
    }

    pub(super) fn roster_scope(&self) -> Option<Phase> {
        self.job()?.roster_scope()
    }

    pub(super) fn skip_roster_scope(&mut self) -> bool {
        let State::Running(job) = &mut self.state else { return false };
        let Some(loss) = (!self.study.is_further).then(|| job.give_up()).flatten() else { return false };
        // Only the start of training can fail, and no stage before that can be given up.
        let has_gone_on = self.go_on(Ending::GivenUp).is_ok();
        self.study.evaluation.warnings.push(format!(
            "A site left after training, and asking the others again would have shown its sums. So {loss}."
        ));
        has_gone_on
    }

    pub(super) fn begin_stage_again(&mut self) -> bool {
        let State::Running(job) = &mut self.state else { return false };
        job.begin_again(&mut self.study)
    }

    pub(super) fn roster_changed(&mut self) {
        if self.study.evaluation.rows > 0 && !self.study.is_further {
            self.study.evaluation.warn("Some sites missed part of the study, so the model may suit them less well, and its evaluation may leave them out. The study's report says which.");
        }
        if let State::Running(job) = &mut self.state {
            job.roster_changed();
        }
    }
}
