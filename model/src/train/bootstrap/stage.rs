//! One refit of the model to a bootstrap sample.

use serde::{Deserialize, Serialize};

use super::calibration::CalibrationRefit;
use super::mixture::MixtureRefit;
use super::network::NetworkRefit;
use super::refitter::{RefitRequest, Refitter};
use crate::error::Error;
use crate::roles::{BaseLearnerKind, Draft, Refit, SharedModel};
use crate::stage::{Flow, Phase, Stage, Study};

/// With fewer refits than this, imputations cannot be pooled.
const FEWEST_REFITS: usize = 2;

/// The base learner that is being refitted.
#[derive(Clone, Serialize, Deserialize)]
enum CurrentLearner {
    Network(NetworkRefit),
    Mixture(MixtureRefit),
    #[serde(rename = "Golds")]
    Calibration(CalibrationRefit),
}

impl CurrentLearner {
    /// Starts on the first of these `learners` that the draft has to refit.
    fn first_of(learners: &[BaseLearnerKind], draft: &Draft, study: &Study) -> Option<Self> {
        learners.iter().find_map(|learner| match learner {
            BaseLearnerKind::Network => NetworkRefit::start(draft, study).map(Self::Network),
            BaseLearnerKind::Mixture => MixtureRefit::start(draft).map(Self::Mixture),
            BaseLearnerKind::Calibration => CalibrationRefit::start(draft).map(Self::Calibration),
        })
    }

    fn refitter(&self) -> &dyn Refitter {
        match self {
            Self::Network(refitter) => refitter,
            Self::Mixture(refitter) => refitter,
            Self::Calibration(refitter) => refitter,
        }
    }

    fn refitter_mut(&mut self) -> (BaseLearnerKind, &mut dyn Refitter) {
        match self {
            Self::Network(refitter) => (BaseLearnerKind::Network, refitter),
            Self::Mixture(refitter) => (BaseLearnerKind::Mixture, refitter),
            Self::Calibration(refitter) => (BaseLearnerKind::Calibration, refitter),
        }
    }
}

/// Adds one refit to the model that it holds. Meanwhile the job's draft is that refit in the making.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Bootstrap {
    model: SharedModel,
    #[serde(rename = "part")]
    current: CurrentLearner,
}

impl Bootstrap {
    /// The `model`'s next refit and the draft that it starts from, unless the plan wants no more.
    pub(crate) fn start(model: &SharedModel, study: &mut Study) -> Option<(Draft, Self)> {
        if model.refits.len() >= study.settings.refits() as usize {
            return None;
        }
        if let Some(warning) = model.parameters.doubt_about_draws() {
            study.evaluation.warn(warning);
        }
        let (mut draft, layout) = (model.draft_for_inference(), model.parameters.layout());
        draft.parameters.calibrations.iter_mut().for_each(|calibration| calibration.chain(&layout));
        let current = CurrentLearner::first_of(&BaseLearnerKind::ALL, &draft, study)?;
        Some((draft, Self { model: model.clone(), current }))
    }

    /// Whether a `model` has the refits that pooling needs.
    pub(crate) fn suffices(model: &SharedModel) -> bool {
        model.refits.len() >= FEWEST_REFITS
    }

    /// The model, with the refits that are done.
    pub(crate) fn into_model(self) -> SharedModel {
        self.model
    }
}

impl Stage for Bootstrap {
    type Model = Draft;
    type Request = RefitRequest;

    fn phase(&self) -> Phase {
        Phase::Refits
    }

    fn request(&self, _: &Draft, _: &Study) -> RefitRequest {
        self.current.refitter().request(&self.model)
    }

    fn bootstrap_sample(&self) -> Option<usize> {
        Some(self.model.refits.len())
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        self.current.refitter().answer_len(draft)
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft, study: &mut Study) -> Result<Flow, Error> {
        let (learner, refitter) = self.current.refitter_mut();
        if refitter.absorb(total, draft)? == Flow::Again {
            return Ok(Flow::Again);
        }
        if let Some(current) =
            CurrentLearner::first_of(&BaseLearnerKind::ALL[learner as usize + 1..], draft, study)
        {
            self.current = current;
            return Ok(Flow::Again);
        }
        let weights =
            Some(&draft.network.weights[..]).filter(|&weights| weights != self.model.network.weights);
        self.model.refits.push(Refit::new(&draft.parameters, weights));
        Ok(Flow::Done)
    }

    /// The refits that are done stay.
    fn begin_again(&mut self, draft: &mut Draft, study: &mut Study) -> bool {
        Self::start(&self.model, study).map(|fresh| (*draft, *self) = fresh).is_some()
    }

    /// Keeps the refits that are done, if they are of any use.
    fn give_up(&mut self, _: &mut Draft) -> Option<&'static str> {
        let estimates_shifts = self.model.parameters.shifts.iter().any(|shift| shift.sign.is_some());
        if !estimates_shifts && Self::suffices(&self.model) {
            return Some("there are fewer refits than planned");
        }
        self.model.refits.clear();
        Some(match estimates_shifts {
            true => {
                "there are no refits and no regressions, and the directions under [not_at_random] are ignored"
            }
            false => "there are no refits, and no regressions",
        })
    }
}
