//! Draws from the joint distribution of a row's gaps, for multiple imputation.
//!
//! Each cell is drawn from the blend, given all before it: labels, then numbers, then gold. A model without shapes
//! draws from its base learners instead, and the mixture's numbers together. Recorded gold is shown to none of these,
//! so a row that has some is drawn several times, and one is kept by how well it explains the gold.

use rand::RngExt;
use rand_distr::StandardNormal;

use super::other_rows::OtherRow;
use super::{Case, EnsemblePrediction, Guess, Model, Prepared};
use crate::data::{Field, FieldIndex, FieldKind, PerColumn, Row, Rows};
use crate::error::Error;
use crate::math::random::{Random, Seed, pick};
use crate::settings::Addition;

/// A row with recorded gold is drawn so many times.
const CANDIDATES: usize = 8;
/// Recorded gold can pin a missing surrogate down far more closely than the rest of its row does.
const CANDIDATES_FOR_A_SURROGATE: usize = 64;
/// A row with more gaps than this draws several in one pass, which bounds the cost of a wide table.
const MOST_PASSES: usize = 32;

/// Which draw is made, and of which rows. The same place, row and model give the same draw.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    /// The draw, counted from 0.
    pub draw: usize,
    /// The number in its table of the first of the rows, counted from 0.
    pub first_row: usize,
    /// The rows of the whole table, which set its draws apart from another table's.
    pub table_rows: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    Label,
    MixedNumber,
    Number,
    Gold,
}

/// A row that is being completed.
pub(crate) struct Candidate {
    pub(crate) row: PerColumn<f32>,
    pub(super) guesses: Vec<(usize, Guess)>,
    /// The fields to draw or, for recorded gold, to weigh by; last first.
    pending: Vec<(Turn, FieldIndex)>,
    at_once: usize,
    log_weight: f64,
    random: Random,
}

impl Model {
    /// One draw of every gap and censored cell in `rows`, gold columns included: column and value, in column order, without
    /// any spread. Unless the model has [refits](Self::refit_count), draws understate the uncertainty.
    pub fn draw(&self, rows: &Rows, place: Place) -> Result<Vec<Vec<(usize, Guess)>>, Error> {
        Ok(self.completions(rows, Some(place))?.into_iter().map(|own| own.guesses).collect())
    }
}

impl Prepared<'_> {
    /// `seed` sets this draw's latents apart.
    pub(crate) fn for_drawing(self, seed: Seed) -> Self {
        let mut random = seed.named("levels").stream();
        let level_error = |field: &Field| {
            self.model.adjustment(field.index).map_or(0.0, |own| own.level_error)
                * random.sample::<f64, _>(StandardNormal)
        };
        let level_errors = self.layout().numbers().iter().map(level_error).collect();
        let needs_network = self.draws_from_blend() || self.model.draws_from_network(self.layout());
        Self { latent_seed: needs_network.then_some(seed), level_errors, ..self }
    }

    fn draws_from_blend(&self) -> bool {
        [Addition::Shapes, Addition::Adaptation].into_iter().any(|own| self.model.hyperparameters.has(own))
    }

    fn turn(&self, field: &Field) -> Turn {
        match field.kind {
            _ if field.is_gold() => Turn::Gold,
            FieldKind::Label => Turn::Label,
            FieldKind::Number(_) if self.model.mixes(field.index) && !self.draws_from_blend() => {
                Turn::MixedNumber
            }
            FieldKind::Number(_) => Turn::Number,
        }
    }

    fn candidates(&self, row: &Row, seed: Seed) -> impl Iterator<Item = Candidate> {
        let fields = &self.layout().fields;
        let open =
            fields.iter().filter(|field| field.is_wanted(row) || (field.is_gold() && !field.is_gap(row)));
        let mut pending: Vec<_> = open.map(|field| (self.turn(field), field.index)).collect();
        pending.sort_unstable_by(|a, b| b.cmp(a));
        // Gold that comes before every gap says nothing about which candidate is better.
        while pending.pop_if(|&mut (_, field)| !fields[field].is_gap(row)).is_some() {}
        let needed = |field: &Field| match self.layout().surrogate_of(field) {
            _ if field.is_gap(row) => 1,
            Some(surrogate) if surrogate.is_gap(row) && field.is_number() => CANDIDATES_FOR_A_SURROGATE,
            _ => CANDIDATES,
        };
        let count = pending.iter().map(|&(_, field)| needed(&fields[field])).max().unwrap_or(1);
        (0..count as u64).map(move |number| Candidate {
            row: row.to_vec(),
            guesses: Vec::new(),
            at_once: pending.len().div_ceil(MOST_PASSES),
            pending: pending.clone(),
            log_weight: 0.0,
            random: seed.at(number).stream(),
        })
    }

    /// Each row, completed by a draw from its own seed, beside its patient's other rows.
    pub(crate) fn draw(&self, rows: &[(&Row, Seed, &[OtherRow])]) -> Vec<Candidate> {
        let mut all: Vec<Vec<Candidate>> =
            rows.iter().map(|&(row, seed, _)| self.candidates(row, seed).collect()).collect();
        loop {
            let (mut open, mut others) = (Vec::new(), Vec::new());
            for (candidates, &(_, _, beside)) in all.iter_mut().zip(rows) {
                open.extend(candidates.iter_mut().filter(|own| !own.pending.is_empty()));
                others.resize(open.len(), beside);
            }
            if open.is_empty() {
                break;
            }
            let shown = Vec::from_iter(open.iter().map(|own| (own.row.clone(), own.next())));
            let cases =
                shown.iter().map(|(row, next)| Case { targets: next.clone(), ..self.without_gold(row) });
            let mut open = open.into_iter();
            self.predict_beside(cases.zip(others), |ensemble| {
                open.next().into_iter().for_each(|own| self.advance(own, ensemble))
            });
        }
        let choose = |(mut candidates, (_, seed, _)): (Vec<Candidate>, &(&Row, Seed, _))| {
            let best = candidates.iter().fold(f64::MIN, |best, own| best.max(own.log_weight));
            let weights: Vec<f64> = candidates.iter().map(|own| (own.log_weight - best).exp()).collect();
            candidates.swap_remove(pick(&weights, &mut seed.named("choice").stream()))
        };
        all.into_iter().zip(rows).map(choose).collect()
    }

    /// Takes a candidate's next turn.
    fn advance(&self, own: &mut Candidate, ensemble: &EnsemblePrediction) {
        let (Some(&(turn, _)), fields) = (own.pending.last(), &self.layout().fields) else { return };
        if turn == Turn::MixedNumber {
            own.pending.retain(|&(other, _)| other != turn);
            for (field, value) in ensemble.evidence.mixture.draw_numbers(&mut own.random) {
                own.set_number(&fields[field], value);
            }
            return;
        }
        own.pending.truncate(own.pending.len() - ensemble.targets.len());
        for field in ensemble.targets.iter().map(|&target| &fields[target]) {
            match field.kind {
                FieldKind::Number(_) if self.draws_from_blend() => self.take_from_blend(own, ensemble, field),
                FieldKind::Label if self.draws_from_blend() => {
                    own.take_label(field, ensemble.blended.means(field))
                }
                FieldKind::Number(_) if self.model.calibration_of(field.index).is_some() => {
                    own.take_number(field, ensemble.base.gaussian(field))
                }
                FieldKind::Number(_) => own.take_number(field, self.gaussian(ensemble, field)),
                FieldKind::Label => own.take_label(field, &self.label_probabilities(ensemble.base, field)),
            }
        }
    }

    /// The mean and variance with which a number is drawn from the blend.
    pub(super) fn spread_of_a_draw(&self, ensemble: &EnsemblePrediction, field: &Field) -> (f64, f64) {
        // A network on its own is too sure of itself, so its spread is scaled as the intervals are.
        let is_blended = self.model.mixes(field.index) || self.model.calibration_of(field.index).is_some();
        let (mean, variance) =
            if is_blended { ensemble.blended.gaussian(field) } else { self.gaussian(ensemble, field) };
        (mean + self.level_errors.get(field.index).unwrap_or(&0.0), variance)
    }

    /// A number comes from the network's bins as often as held-out rows bear out. Otherwise it scatters about
    /// the same mean as it does in the mixture.
    fn take_from_blend(&self, own: &mut Candidate, ensemble: &EnsemblePrediction, field: &Field) {
        let (mean, variance) = self.spread_of_a_draw(ensemble, field);
        let share = self.model.shape_weights.get(field.index).copied().unwrap_or(0.0);
        if own.random.random_bool(share)
            && let Some(shaped) = ensemble.shaped(field)
        {
            let value = shaped.draw(&mut own.random);
            return own.set_number(field, value);
        }
        match ensemble.evidence.mixture.draw_deviation(field.index, &mut own.random) {
            Some(deviation) => own.set_number(field, mean + variance.sqrt() * deviation),
            None => own.take_number(field, (mean, variance)),
        }
    }
}

impl Candidate {
    /// The fields of its next turn.
    fn next(&self) -> Vec<FieldIndex> {
        let turn = self.pending.last().map(|own| own.0);
        let same = self.pending.iter().rev().take_while(|own| Some(own.0) == turn);
        same.take(if turn == Some(Turn::Gold) { 1 } else { self.at_once }).map(|own| own.1).collect()
    }

    /// Draws a gap, or weighs the candidate by what is recorded.
    fn take_number(&mut self, field: &Field, (mean, variance): (f64, f64)) {
        if field.is_gap(&self.row) {
            let noise: f64 = self.random.sample(StandardNormal);
            self.set_number(field, mean + variance.sqrt() * noise);
        } else {
            self.log_weight -=
                0.5 * ((f64::from(field.encode(&self.row)) - mean).powi(2) / variance + variance.ln());
        }
    }

    /// The same for a label.
    fn take_label(&mut self, field: &Field, probabilities: &[f64]) {
        if field.is_gap(&self.row) {
            let label = pick(probabilities, &mut self.random);
            self.row[field.column] = label as f32;
            self.guesses.push((field.column.into(), Guess::Label { label, probability: 1.0 }));
        } else {
            self.log_weight +=
                probabilities.get(self.row[field.column] as usize).map_or(0.0, |share| share.ln());
        }
    }

    fn set_number(&mut self, field: &Field, standardised: f64) {
        let FieldKind::Number(scale) = &field.kind else { return };
        let value = scale.admissible(scale.plausible(scale.restore(standardised)));
        self.row[field.column] = value as f32;
        self.guesses.push((field.column.into(), Guess::Number { value, sd: 0.0, interval: (value, value) }));
    }
}
