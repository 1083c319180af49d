//! A question carries only what its answer depends on, because hundreds are asked and hospitals' links are slow.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::{Question, Task};
use crate::data::{Shape, Ties};
use crate::math::coarse::Coarse;
use crate::mixture::Covariates;

/// The weights that were taken out of a question.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Slimmed {
    pub(super) weight_count: usize,
    /// With momentum, what the round starts from, and the draft's if it is measured. The sites' changes are added to the
    /// exact weights, so rounding does not add up.
    pub(super) start: Coarse,
    draft: Option<Coarse>,
}

impl Question {
    pub(super) fn slimmed(mut self) -> Self {
        let Self { draft, task, slimmed, sample, .. } = &mut self;
        slimmed.weight_count = draft.weights.len();
        match task {
            Task::Fill | Task::Expect { .. } => {
                (draft.weights, draft.fill, draft.calibrations, draft.ties) = Default::default();
                draft.schema.shapes_mut().for_each(|shape| *shape = Shape::default());
            }
            Task::Train(round) => {
                (draft.covariates, draft.ties) = (Covariates::default(), Ties::default());
                (draft.components, draft.calibrations) = Default::default();
                draft.schema.shapes_mut().for_each(Shape::keep_outline);
                if round.momentum.is_some() {
                    let (own, is_measured) =
                        (std::mem::take(&mut draft.weights), round.is_measured() && sample.is_none());
                    slimmed.draft = is_measured.then(|| Coarse::new(&own));
                    slimmed.start = Coarse::new(&std::mem::take(&mut round.optimiser.weights));
                }
            }
            _ => {}
        }
        self
    }

    /// With the weights back in their places.
    pub(super) fn restored(&self) -> Cow<'_, Self> {
        let (Task::Train(round), Slimmed { start, draft, .. }) = (&self.task, &self.slimmed) else {
            return Cow::Borrowed(self);
        };
        if start.len() == 0 {
            return Cow::Borrowed(self);
        }
        let (mut round, mut model) = (round.clone(), self.draft.clone());
        (round.optimiser.weights, model.weights) = (start.values(), draft.as_ref().unwrap_or(start).values());
        Cow::Owned(Self { draft: model, task: Task::Train(round), slimmed: Slimmed::default(), ..*self })
    }
}
