//! Refitting on bootstrap samples, each from the fitted model on: the network if a draw needs it, the
//! mixture, and then each gold column on rows that the refit so far completes (stochastic EM).

use serde::{Deserialize, Serialize};

use super::calibrating::validation_rows;
use super::learner::Local;
use super::local_training::Round;
use super::{Fit, Stage, Task, impossible_sums};
use crate::calibration::{Calibration, PRIOR_ROWS, family};
use crate::error::Error;
use crate::layout::Layout;
use crate::mixture::{moments_len, refit};
use crate::model::{Model, Prepared};
use crate::refit::Refit;
use crate::regression::{Family, Newton};
use crate::sums::{Reader, add_up};

const NETWORK_ROUNDS: u32 = 12;
const MIXTURE_STEPS: u32 = 5;
const LINEAR_STEPS: u32 = 3;
const LOGISTIC_STEPS: u32 = 6;

#[derive(Clone, Serialize, Deserialize)]
enum Part {
    Network(Round),
    Mixture { steps_left: u32 },
    Golds { steps_left: u32 },
}

/// While this lasts, the fit's draft is the refit in the making.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Refitting {
    /// The model itself, with the refits that are done.
    pub(super) model: Model,
    part: Part,
}

/// The Newton sums of its regressions; then each component's rows and squared errors.
fn calibration_len(calibration: &Calibration) -> usize {
    calibration.newton_len() + 2 * calibration.variances.len()
}

fn golds_len(model: &Model) -> usize {
    model.calibrations.iter().map(calibration_len).sum()
}

pub(super) fn gold_sums(model: Prepared, local: Local) -> Vec<f64> {
    let model = model.for_drawing(local.seed);
    let (layout, validation) = (&model.network.layout, validation_rows(&model.network.layout, local));
    // A row that the sample holds twice is drawn twice, so its seed comes from its place.
    let places: Vec<u32> = (0..validation.len() as u32).collect();
    add_up(&places, golds_len(model.model), |places, sums| {
        let seeded = |&at: &u32| (local.all.rows.row(validation[at as usize]), local.seed.at(at.into()));
        let rows: Vec<_> = places.iter().map(seeded).collect();
        let (drawn, mut rows, mut terms) = (model.draw(&rows), rows.iter(), Vec::new());
        model.believe(drawn.iter().map(|own| model.case(&own.row)), |belief| {
            let (Some((recorded, _)), mut rest) = (rows.next(), &mut *sums) else { return };
            for calibration in &model.model.calibrations {
                let (own, gold);
                ((own, rest), gold) =
                    (rest.split_at_mut(calibration_len(calibration)), &layout.fields[calibration.field]);
                // A drawn surrogate fits its gold only as closely as the candidates allow, which would pass for error.
                let surrogate = gold.surrogate().map(|surrogate| layout.fields[surrogate.field].column);
                if surrogate.into_iter().chain([gold.column]).any(|column| recorded[column].is_nan()) {
                    continue;
                }
                let (newton, components) = own.split_at_mut(calibration.newton_len());
                let Some(squared_error) = calibration.add_row(&belief.evidence, &mut terms, newton) else {
                    continue;
                };
                for (at, [rows, squares]) in components.as_chunks_mut().0.iter_mut().enumerate() {
                    let weight =
                        belief.evidence.conditional.views.get(at).map_or(1.0, |view| view.responsibility);
                    (*rows, *squares) = (*rows + weight, *squares + weight * squared_error);
                }
            }
        });
    })
}

impl Refitting {
    pub(super) fn task(&self) -> Task {
        match &self.part {
            Part::Network(round) => {
                let rate = round.rate * 0.5 * (1.0 - round.number as f32 / NETWORK_ROUNDS as f32);
                Task::Train(Round { rate: rate / if round.number < 2 { 10.0 } else { 1.0 }, ..round.clone() })
            }
            Part::Mixture { .. } => Task::Expect { is_refining: true },
            Part::Golds { .. } => Task::Chain,
        }
    }

    pub(super) fn answer_len(&self, draft: &Model) -> usize {
        match &self.part {
            Part::Network(round) => round.answer_len(),
            Part::Mixture { .. } => moments_len(draft.covariates.len(), draft.components.len()),
            Part::Golds { .. } => golds_len(draft),
        }
    }
}

impl Fit {
    /// Begins the next refit of the draft, if one is still wanted.
    pub(super) fn start_refitting(&mut self) -> Stage {
        if self.draft.refits.len() >= self.settings.refits() as usize {
            return self.start_analysing();
        }
        if let Some(warning) = self.draft.doubt_about_draws() {
            self.evaluation.warn(warning);
        }
        let refits = std::mem::take(&mut self.draft.refits);
        let (model, layout) = (Model { refits, ..self.draft.clone() }, Layout::new(&self.draft.schema));
        self.draft.calibrations.iter_mut().for_each(|calibration| calibration.chain(&layout));
        let part = match model.draws_from_network(&layout) {
            true => Part::Network(self.round_from(model.weights.clone())),
            false => Part::Mixture { steps_left: MIXTURE_STEPS },
        };
        Stage::Refitting(Box::new(Refitting { model, part }))
    }

    /// `part`, unless the model has nothing for it to fit; then the one after it.
    fn go_on_with(&mut self, mut refitting: Box<Refitting>, part: Part) -> Stage {
        let layout = Layout::new(&self.draft.schema);
        match part {
            Part::Mixture { steps_left } if steps_left == 0 || self.draft.components.is_empty() => {
                let steps = |calibration: &Calibration| match family(&layout.fields[calibration.field]) {
                    Family::Linear => LINEAR_STEPS,
                    Family::Logistic => LOGISTIC_STEPS,
                };
                let steps_left = self.draft.calibrations.iter().map(steps).max().unwrap_or(0);
                self.go_on_with(refitting, Part::Golds { steps_left })
            }
            Part::Golds { steps_left: 0 } => {
                let Model { mut weights, components, calibrations, .. } =
                    std::mem::replace(&mut self.draft, refitting.model);
                if !self.draft.draws_from_network(&layout) {
                    weights.clear();
                }
                self.draft.refits.push(Refit { weights, components, calibrations });
                self.start_refitting()
            }
            part => {
                refitting.part = part;
                Stage::Refitting(refitting)
            }
        }
    }

    pub(super) fn absorb_refit(
        &mut self,
        mut refitting: Box<Refitting>,
        sums: &[f64],
    ) -> Result<Stage, Error> {
        let part = match std::mem::replace(&mut refitting.part, Part::Golds { steps_left: 0 }) {
            Part::Network(mut round) => {
                let (mut sums, weights) = (Reader(sums), &mut self.draft.weights);
                let has_diverged = sums.take(2)[1] >= 0.5;
                if !has_diverged {
                    round.average(sums, weights);
                    weights
                        .iter_mut()
                        .zip(&round.optimiser.weights)
                        .for_each(|(mean, weight)| *mean += 0.5 * (weight - *mean));
                }
                match has_diverged || round.number == NETWORK_ROUNDS {
                    true => Part::Mixture { steps_left: MIXTURE_STEPS },
                    false => Part::Network(round),
                }
            }
            Part::Mixture { steps_left } => {
                let continuous = self.draft.continuous_covariates();
                refit(&mut self.draft.components, continuous, sums).ok_or_else(impossible_sums)?;
                Part::Mixture { steps_left: steps_left.saturating_sub(1) }
            }
            Part::Golds { steps_left } => {
                refit_golds(&mut self.draft, Reader(sums)).ok_or_else(impossible_sums)?;
                Part::Golds { steps_left: steps_left.saturating_sub(1) }
            }
        };
        Ok(self.go_on_with(refitting, part))
    }
}

fn refit_golds(draft: &mut Model, mut sums: Reader) -> Option<()> {
    let layout = Layout::new(&draft.schema);
    for calibration in &mut draft.calibrations {
        let (family, mut determined) = (family(&layout.fields[calibration.field]), 0.0);
        let blocks = calibration.blocks(&layout, draft.covariates.len(), draft.components.len());
        for ridge in &mut calibration.regressions {
            let terms = ridge.coefficients.len();
            let newton = Newton::read(&mut sums, terms);
            // Shrinkage sharpens a best guess but biases an analysis, so it is used only as rows run short.
            let most = ((terms * terms) as f64 / newton.rows.max(1.0)).max(0.25);
            ridge.step(family, &newton, &blocks.map(|block| block.shrunk_at_most(most)))?;
            determined =
                crate::engine::dot(&std::mem::take(&mut ridge.inverse), newton.information.as_slice());
        }
        let components = sums.take(2 * calibration.variances.len()).as_chunks::<2>().0;
        let [rows, squares] = [0, 1].map(|at| components.iter().map(|own| own[at]).sum::<f64>());
        // The parameters are fitted twice over: to the sample, and to the rows that it was taken from.
        let unbiased = rows / (rows - 2.0 * determined).max(rows / 3.0);
        if rows > 2.0 * PRIOR_ROWS {
            calibration.set_variances(components, squares / rows, unbiased);
        }
    }
    Some(())
}
