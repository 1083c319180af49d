//! Refitting on bootstrap samples, each from the fitted model on: the network if a draw needs it, the
//! mixture, and then each gold column on rows that the refit so far completes.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::local::Local;
use super::round::Round;
use super::{Fit, Stage, Task, calibrating, impossible_sums, subgrouping};
use crate::calibration::{Calibration, CalibrationSums, Residuals};
use crate::data::{Layout, Row};
use crate::error::Error;
use crate::impute::{Model, Refit};
use crate::math::glm::Family;
use crate::sums::{Partition, Sum, disclosable};

const NETWORK_ROUNDS: u32 = 12;
/// The rate falls in a line from this part of training's highest.
const RATE: f32 = 0.5;
/// While the fresh optimiser's moments settle, it is so many times lower.
const WARM_UP_ROUNDS: u32 = 2;
const WARM_UP_SLOWING: f32 = 10.0;
/// The weight of the newest round in the running average.
const SMOOTHING: f32 = 0.5;
const ROWS_PER_TASK: usize = 512;
const MIXTURE_STEPS: u32 = 5;
/// The second measures the residuals of the first.
const LINEAR_STEPS: u32 = 2;
const LOGISTIC_STEPS: u32 = 6;

#[derive(Clone, Serialize, Deserialize)]
enum Part {
    Network(Box<Round>),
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

disclosable! {
    /// For one calibration.
    pub(super) struct GoldSums {
        regressions: CalibrationSums,
        components: Partition<Residuals>,
    }
}

impl GoldSums {
    fn zero(model: &Model) -> Vec<Self> {
        let both = calibrating::zero(model).into_iter().zip(&model.calibrations);
        both.map(|(regressions, own)| Self { regressions, components: own.zero_residuals() }).collect()
    }
}

/// Gaps are drawn with the calibrations `drawn_by`, which are the same in every step. Otherwise two steps' sums
/// could differ by the one patient whose draw changed.
pub(super) fn gold_sums(
    draft: &Model,
    drawn_by: &[Calibration],
    local: Local,
) -> Result<Vec<GoldSums>, Error> {
    let drawing = Model { calibrations: drawn_by.to_vec(), ..draft.clone() };
    let (drawing, prepared) =
        (drawing.prepare()?.for_drawing(local.seed), draft.prepare()?.for_drawing(local.seed));
    let (layout, validation) = (prepared.layout(), local.validation_rows(prepared.layout()));
    let seeded: Vec<_> =
        validation.iter().map(|&row| (local.row(row), local.seed.at(row.into()), &[][..])).collect();
    let drawn: Vec<_> = seeded.par_chunks(ROWS_PER_TASK).flat_map_iter(|rows| drawing.draw(rows)).collect();
    let shown: Vec<(u32, &Row)> = validation.iter().zip(&drawn).map(|(&row, own)| (row, &*own.row)).collect();
    Ok(calibrating::each_validated(&prepared, local, &shown, |calibration, validated| GoldSums {
        regressions: calibration.sums(draft.basis(layout), validated),
        components: match calibration.family(layout) {
            Family::Linear => calibration.residuals(validated),
            _ => calibration.zero_residuals(),
        },
    }))
}

fn rate(round: &Round) -> f32 {
    let slowing = if round.number < WARM_UP_ROUNDS { WARM_UP_SLOWING } else { 1.0 };
    round.rate * RATE * (1.0 - round.number as f32 / NETWORK_ROUNDS as f32) / slowing
}

impl Refitting {
    pub(super) fn task(&self) -> Task {
        match &self.part {
            Part::Network(round) => Task::Train(round.asked_at(rate(round))),
            Part::Mixture { .. } => Task::Expect { is_refining: true },
            Part::Golds { .. } => Task::Chain(self.model.calibrations.clone()),
        }
    }

    pub(super) fn answer_len(&self, draft: &Model) -> usize {
        match &self.part {
            Part::Network(round) => round.answer_len(),
            Part::Mixture { .. } => subgrouping::zero(draft).size(),
            Part::Golds { .. } => GoldSums::zero(draft).size(),
        }
    }
}

impl Fit {
    /// Begins the next refit of the draft, if one is still wanted.
    pub(super) fn start_refitting(&mut self) -> Stage {
        if self.draft.refits.len() >= self.settings.refits() as usize {
            return self.start_selecting();
        }
        if let Some(warning) = self.draft.doubt_about_draws() {
            self.evaluation.warn(warning);
        }
        let refits = std::mem::take(&mut self.draft.refits);
        let (model, layout) = (Model { refits, ..self.draft.clone() }, Layout::new(&self.draft.schema));
        self.draft = self.draft.clone().for_inference();
        self.draft.calibrations.iter_mut().for_each(|calibration| calibration.chain(&layout));
        let part = match model.draws_from_network(&layout) {
            true => Part::Network(self.round_from(model.weights.clone()).into()),
            false => Part::Mixture { steps_left: MIXTURE_STEPS },
        };
        Stage::Refitting(Box::new(Refitting { model, part }))
    }

    /// `part`, unless the model has nothing for it to fit; then the one after it.
    fn go_on_with(&mut self, mut refitting: Box<Refitting>, part: Part) -> Stage {
        let layout = Layout::new(&self.draft.schema);
        match part {
            Part::Mixture { steps_left } if steps_left == 0 || self.draft.components.is_empty() => {
                let steps = |calibration: &Calibration| match calibration.family(&layout) {
                    Family::Linear => LINEAR_STEPS,
                    _ => LOGISTIC_STEPS,
                };
                let steps_left = self.draft.calibrations.iter().map(steps).max().unwrap_or(0);
                self.go_on_with(refitting, Part::Golds { steps_left })
            }
            Part::Golds { steps_left: 0 } => {
                let Model { mut weights, components, calibrations, is_for_inference, .. } =
                    std::mem::replace(&mut self.draft, refitting.model);
                if !self.draft.draws_from_network(&layout) {
                    weights.clear();
                }
                self.draft.refits.push(Refit {
                    weights,
                    components,
                    calibrations,
                    is_for_inference,
                    departures: Vec::new(),
                });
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
                let total = round.read(sums);
                let has_diverged = total.update.diverged.is_raised();
                if !has_diverged {
                    round.average(&total, &self.draft.weights, rate(&round));
                    round.smooth(&mut self.draft.weights, SMOOTHING);
                }
                match has_diverged || round.number == NETWORK_ROUNDS {
                    true => Part::Mixture { steps_left: MIXTURE_STEPS },
                    false => Part::Network(round),
                }
            }
            Part::Mixture { steps_left } => {
                self.refine_mixture(sums)?;
                Part::Mixture { steps_left: steps_left.saturating_sub(1) }
            }
            Part::Golds { steps_left } => {
                self.refit_golds(sums)?;
                Part::Golds { steps_left: steps_left.saturating_sub(1) }
            }
        };
        Ok(self.go_on_with(refitting, part))
    }

    fn refit_golds(&mut self, sums: &[f64]) -> Result<(), Error> {
        let (layout, sums) = (Layout::new(&self.draft.schema), GoldSums::zero(&self.draft).read(sums));
        let (basis, calibrations) = self.draft.calibrations_mut(&layout);
        calibrations.iter_mut().zip(&sums).try_for_each(|(calibration, sums)| {
            calibration.refit(basis, &sums.regressions, &sums.components).ok_or_else(impossible_sums)
        })
    }
}
