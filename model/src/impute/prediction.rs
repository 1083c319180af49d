//! The ensemble's prediction for every cell of a row: the stacked base learners', moved in turn by the site's own layer,
//! by a private study's model, and by the patient's other rows.

use super::base_learners::Stack;
use super::binned::BinProbabilities;
use super::case::{Case, OtherRow};
use super::ensemble::Ensemble;
use super::guidance::{Guidance, Unmixed};
use super::personalised::Scratch;
use super::stacker::{BaseLearners, Stacked, Stacker};
use crate::calibration::Evidence;
use crate::data::{Field, FieldIndex};
use crate::math::random::Random;
use crate::network::Prediction;
use crate::roles::BaseLearnerKind;

#[derive(Clone, Copy)]
pub(crate) struct EnsemblePrediction<'a> {
    pub(crate) evidence: Evidence<'a>,
    pub(crate) targets: &'a [FieldIndex],
    /// The final prediction. Only the targets have had every step applied.
    pub(crate) stacked: &'a Prediction,
    /// The predictions that were mixed, if the ensemble has a guide.
    pub(crate) unmixed: Option<&'a Unmixed>,
    /// The row's subgroup, counted from 0.
    pub(crate) subgroup: usize,
    stack: &'a Stack,
    learners: &'a BaseLearners<'a>,
    /// What the site's layer has kept of the row.
    pub(super) scratch: &'a Scratch,
}

impl<'a> EnsemblePrediction<'a> {
    /// One base learner's prediction of `field`, or the network's if that learner does not cover it.
    pub(crate) fn of(&self, learner: BaseLearnerKind, field: &Field) -> &'a Prediction {
        self.stack.of(learner, field)
    }

    /// The prediction of the base learner that is stacked with the network in `field`, or the network's if there is none.
    pub(crate) fn of_specialist(&self, field: &Field) -> &'a Prediction {
        self.stack.of_last_learner(field)
    }

    /// The branch that the network takes at each depth.
    pub(crate) fn path(&self) -> &'a [usize] {
        &self.stack.path
    }

    /// A number's distribution over the network's bins, if it has any that are fine enough.
    pub(crate) fn binned<'f>(&self, field: &'f Field) -> Option<BinProbabilities<'f>> {
        self.stack.binned(field, self.stacked)
    }

    /// The prediction that the site's model would make without its guide, if it has one.
    pub(super) fn unguided(&self) -> Option<Self> {
        Some(Self { stacked: &self.unmixed?.site, unmixed: None, ..*self })
    }

    /// Draws a standardised number with this mean and variance from the first base learner that gives it a shape.
    pub(super) fn draw_from_learners(
        &self,
        field: &Field,
        gaussian: (f64, f64),
        random: &mut Random,
    ) -> Option<f64> {
        self.learners
            .iter()
            .find_map(|learner| learner.draw(&self.evidence, self.stack, field, gaussian, random))
    }
}

/// Predicts one row after another.
pub(crate) struct RowPredictor<'m> {
    ensemble: &'m Ensemble<'m>,
    stacker: Stacker<'m>,
    scratch: Scratch,
    guidance: Option<Box<Guidance<'m>>>,
}

impl<'m> RowPredictor<'m> {
    /// Only a model without a network can be asked row by row. Any other goes through [`Ensemble::predict`].
    pub(crate) fn new(ensemble: &'m Ensemble<'m>) -> Self {
        let guidance = Guidance::new(ensemble).map(Box::new);
        Self { ensemble, stacker: Stacker::new(ensemble), scratch: Scratch::default(), guidance }
    }

    pub(crate) fn predict<'a>(&'a mut self, case: &'a Case) -> EnsemblePrediction<'a> {
        let (Case { targets, other_row_effects, .. }, layout) = (case, self.ensemble.layout());
        let Stacked { evidence, stack, learners, subgroup } = self.stacker.predict(case);
        if let Some(site) = self.ensemble.personalised.site {
            let purpose = self.ensemble.parameters().purpose;
            // A donor could not follow a later step that moves the prediction.
            self.scratch.takes_donors =
                case.is_drawn && self.guidance.is_none() && other_row_effects.is_empty();
            site.adjust(purpose, &evidence, targets, &mut stack.stacked, &mut self.scratch);
        }
        let add_other_rows = |prediction: &mut Prediction| {
            other_row_effects.iter().for_each(|effect| effect.apply(layout, prediction))
        };
        let unmixed = self.guidance.as_deref_mut().map(|guidance| {
            guidance.apply(&evidence, targets, &mut stack.stacked);
            add_other_rows(&mut guidance.unmixed.site);
            add_other_rows(&mut guidance.unmixed.study);
            &guidance.unmixed
        });
        add_other_rows(&mut stack.stacked);
        let scratch = &self.scratch;
        EnsemblePrediction {
            evidence,
            targets,
            stacked: &stack.stacked,
            unmixed,
            subgroup,
            stack,
            learners,
            scratch,
        }
    }
}

impl Ensemble<'_> {
    /// Calls `each` with the prediction for every case in turn.
    pub(crate) fn predict<'r>(
        &self,
        mut cases: impl Iterator<Item = Case<'r>>,
        mut each: impl FnMut(&EnsemblePrediction),
    ) {
        let (mut predictor, mut block) = (RowPredictor::new(self), Vec::new());
        loop {
            block.clear();
            block.extend(cases.by_ref().take(predictor.stacker.block_len()));
            if block.is_empty() {
                return;
            }
            predictor.stacker.begin_block(&block);
            block.iter().for_each(|case| each(&predictor.predict(case)));
        }
    }

    /// Like [`Self::predict`], where each case comes with its patient's other rows, the nearest first.
    pub(super) fn predict_beside<'r>(
        &self,
        cases: impl Iterator<Item = (Case<'r>, &'r [OtherRow<'r>])>,
        each: impl FnMut(&EnsemblePrediction),
    ) {
        let Some(other_rows) = self.other_rows else {
            return self.predict(cases.map(|(case, _)| case), each);
        };
        let mut cases = Vec::from_iter(cases);
        other_rows.add_effects(self, &mut cases);
        self.predict(cases.into_iter().map(|(case, _)| case), each);
    }
}
