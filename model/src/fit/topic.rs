//! Sums that have parts in common. Two of them over different sites would show, by their difference,
//! what those sites hold; so a caller that hides sites' answers keeps each topic to one set of sites.

use super::{Fit, Phase, Question, Stage, Task};

impl Question {
    /// The phase whose sums this question's are akin to. Training has none: see [`Learner::vary`](super::Learner::vary).
    pub fn topic(&self) -> Option<Phase> {
        match &self.task {
            Task::Private(query) => Some(query.topic()),
            _ if self.sample.is_some() => Some(Phase::Refits),
            Task::Chain(_) | Task::Select(_) => Some(Phase::Refits),
            Task::Analyse(_) => Some(Phase::Regressions),
            Task::Count | Task::Moments | Task::Shape | Task::Fill => Some(Phase::Statistics),
            Task::Train(_) | Task::Loss => None,
            Task::Expect { .. } => Some(Phase::Subgroups),
            Task::Calibrate => Some(Phase::Calibration),
            Task::Score => Some(Phase::Evaluation),
        }
    }
}

impl Fit {
    /// The [topic](Question::topic) of the current question.
    pub fn topic(&self) -> Option<Phase> {
        match self.stage {
            Stage::Training(_) | Stage::Done => None,
            Stage::Refining { .. } => Some(Phase::Subgroups),
            _ => Some(self.progress().phase),
        }
    }

    /// Goes on without the remaining sums of the current topic, with a warning in the evaluation.
    /// Returns `false`, and changes nothing, if the fit cannot do without them.
    pub fn skip_topic(&mut self) -> bool {
        let (stage, loss) = match self.stage {
            Stage::Counting
            | Stage::Measuring { .. }
            | Stage::Shaping
            | Stage::Filling(..)
            | Stage::Training(_)
            | Stage::Done => {
                return false;
            }
            Stage::Subgrouping(_) => (self.start_calibrating(), "the search for subgroups was cut short"),
            Stage::Calibrating { .. } => {
                for calibration in self.draft.calibrations.drain(..) {
                    self.draft.stacking_weights[calibration.field] = 1.0;
                }
                (Stage::Blending, "corrections come from the network alone")
            }
            Stage::Blending | Stage::Evaluating => {
                (self.start_refining(), "accuracy was not measured, and intervals are unchecked")
            }
            Stage::Refining { .. } => (self.start_refitting(), "the subgroups were not refined"),
            Stage::Refitting(ref refitting) => {
                self.draft = refitting.model.clone();
                let is_estimating = self.draft.departures.iter().any(|own| own.sign.is_some());
                match self.draft.refits.len() {
                    _ if is_estimating => {
                        self.draft.refits.clear();
                        (
                            Stage::Done,
                            "there are no refits and no regressions, and the directions under [not_at_random] are ignored",
                        )
                    }
                    0 | 1 => {
                        self.draft.refits.clear();
                        (Stage::Done, "there are no refits, and no regressions")
                    }
                    _ => (self.start_selecting(), "there are fewer refits than planned"),
                }
            }
            Stage::Selecting(_) => (
                Stage::Done,
                "there are no regressions, and the directions under [not_at_random] are ignored",
            ),
            Stage::Private(ref own) => match own.clone().skip(self) {
                Some(next) => next,
                None => return false,
            },
            Stage::Analysing(_) => (Stage::Done, "the regressions were not fitted"),
        };
        self.stage = stage;
        self.evaluation.warnings.push(format!(
            "A site left after training, and asking the others again would have shown its sums. So {loss}."
        ));
        true
    }
}
