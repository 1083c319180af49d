//! The first sum of a study, which seeds the secret weights of training.

use crate::disclosure::{Released, Roll, RollSums};
use crate::error::Error;
use crate::roles::Draft;
use crate::settings::Settings;
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study};
use crate::sums::Sum;

/// Calls the [roll](Roll).
#[derive(Clone, Default)]
pub(crate) struct RollCall;

impl Request for RollCall {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Statistics)
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn answer(&self, _: &Draft, site: &mut Responder) -> Result<Released, Error> {
        Ok(site.release(site.split.site_secret.answer_roll_call()))
    }
}

impl Stage for RollCall {
    type Model = Draft;
    type Request = Self;

    fn phase(&self) -> Phase {
        Phase::Statistics
    }

    fn request(&self, _: &Draft, _: &Study) -> Self {
        Self
    }

    fn answer_len(&self, _: &Draft, _: &Study) -> usize {
        RollSums::default().size()
    }

    fn absorb(&mut self, total: &[f64], _: &mut Draft, study: &mut Study) -> Result<Flow, Error> {
        let roll = Roll::from(&RollSums::default().read(total));
        (study.roll, study.evaluation.exact) = (Some(roll), Some(roll.is_exact()));
        Ok(Flow::Done)
    }
}
