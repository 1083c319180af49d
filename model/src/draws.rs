//! Draws from the joint distribution of a row's gaps, for multiple imputation.
//!
//! Each cell is drawn given all before it: labels; then the mixture's numbers together, from one of its
//! components; then the network's numbers; then gold. Recorded gold is no input to any of these, so a
//! row that has some is drawn several times, and one is kept by how well it explains the gold.

use rand::RngExt;
use rand_distr::StandardNormal;
use rayon::prelude::*;

use crate::belief::Belief;
use crate::completion::{Guess, constants};
use crate::error::Error;
use crate::model::{Model, Prepared};
use crate::random::{Random, Seed, pick};
use crate::rows::Rows;

const CANDIDATES: usize = 8;
/// Recorded gold can pin a missing surrogate down far more closely than the rest of its row does.
const CANDIDATES_FOR_A_SURROGATE: usize = 64;
/// A row with more gaps than this draws several in one pass, which bounds the cost of a wide table.
const MOST_PASSES: usize = 32;
const ROWS_PER_TASK: usize = 512;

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
    pub(crate) row: Vec<f32>,
    guesses: Vec<(usize, Guess)>,
    /// The fields to draw or, for recorded gold, to weigh by; last first.
    pending: Vec<(Turn, usize)>,
    at_once: usize,
    log_weight: f64,
    random: Random,
}

impl Model {
    /// One draw of every gap in `rows`, gold columns included: column and value, in column order, without
    /// any spread. Unless the model has [refits](Self::refit_count), draws understate the uncertainty.
    pub fn draw(&self, rows: &Rows, place: Place) -> Result<Vec<Vec<(usize, Guess)>>, Error> {
        let (model, seed) = (self.for_draw(place.draw), Seed(place.table_rows as u64).at(place.draw as u64));
        let prepared = model.prepare_for(rows)?.for_drawing(seed);
        let seeded = |(at, row): (usize, _)| (row, seed.at((place.first_row + at) as u64).of_cells(row));
        let rows: Vec<(&[f32], Seed)> = rows.iter().enumerate().map(seeded).collect();
        let guesses = |(mut drawn, (row, _)): (Candidate, &(&[f32], Seed))| {
            drawn.guesses.extend(constants(&model.schema, row));
            drawn.guesses.sort_unstable_by_key(|&(column, _)| column);
            drawn.guesses
        };
        Ok(rows
            .par_chunks(ROWS_PER_TASK)
            .flat_map_iter(|rows| prepared.draw(rows).into_iter().zip(rows).map(guesses))
            .collect())
    }
}

impl Prepared<'_> {
    /// `seed` sets this draw's latents apart.
    pub(crate) fn for_drawing(self, seed: Seed) -> Self {
        Self { latent_seed: self.model.draws_from_network(&self.network.layout).then_some(seed), ..self }
    }

    fn candidates(&self, row: &[f32], seed: Seed) -> impl Iterator<Item = Candidate> {
        let fields = &self.network.layout.fields;
        let is_gap = |at: usize| row[fields[at].column].is_nan();
        let turn = |at: usize| match &fields[at] {
            field if field.is_gold() => (Turn::Gold, at),
            field if field.scale.is_none() => (Turn::Label, at),
            _ if self.model.mixes(at) => (Turn::MixedNumber, at),
            _ => (Turn::Number, at),
        };
        let mut turns: Vec<_> =
            (0..fields.len()).filter(|&at| is_gap(at) || fields[at].is_gold()).map(turn).collect();
        turns.sort_unstable();
        // Gold that comes before every gap says nothing about which candidate is better.
        let pending: Vec<_> = turns
            .into_iter()
            .skip_while(|&(_, at)| !is_gap(at))
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
            .collect();
        let needed = |at: usize| match fields[at].surrogate() {
            _ if is_gap(at) => 1,
            Some(surrogate) if is_gap(surrogate.field) && fields[at].scale.is_some() => {
                CANDIDATES_FOR_A_SURROGATE
            }
            _ => CANDIDATES,
        };
        let count = pending.iter().map(|&(_, at)| needed(at)).max().unwrap_or(1);
        (0..count as u64).map(move |number| Candidate {
            row: row.to_vec(),
            guesses: Vec::new(),
            at_once: pending.len().div_ceil(MOST_PASSES),
            pending: pending.clone(),
            log_weight: 0.0,
            random: seed.at(number).stream(),
        })
    }

    /// Each row, completed by a draw from its own seed.
    pub(crate) fn draw(&self, rows: &[(&[f32], Seed)]) -> Vec<Candidate> {
        let mut all: Vec<Vec<Candidate>> =
            rows.iter().map(|&(row, seed)| self.candidates(row, seed).collect()).collect();
        loop {
            let open: Vec<&mut Candidate> =
                all.iter_mut().flatten().filter(|own| !own.pending.is_empty()).collect();
            if open.is_empty() {
                break;
            }
            let (shown, mut open): (Vec<Vec<f32>>, _) =
                (open.iter().map(|own| own.row.clone()).collect(), open.into_iter());
            self.believe(shown.iter().map(|row| self.case(row)), |belief| {
                open.next().into_iter().for_each(|own| self.advance(own, belief))
            });
        }
        let choose = |(mut candidates, (_, seed)): (Vec<Candidate>, &(&[f32], Seed))| {
            let best = candidates.iter().fold(f64::MIN, |best, own| best.max(own.log_weight));
            let weights: Vec<f64> = candidates.iter().map(|own| (own.log_weight - best).exp()).collect();
            candidates.swap_remove(pick(&weights, &mut seed.named("choice").stream()))
        };
        all.into_iter().zip(rows).map(choose).collect()
    }

    /// Takes a candidate's next turn.
    fn advance(&self, own: &mut Candidate, belief: &Belief) {
        let Some(&(turn, _)) = own.pending.last() else { return };
        if turn == Turn::MixedNumber {
            own.pending.retain(|&(other, _)| other != turn);
            for (covariate, value) in belief.evidence.conditional.draw(&mut own.random) {
                let covariate = self.model.covariates[covariate];
                if covariate.label.is_none() {
                    self.set_number(own, covariate.field, value);
                }
            }
            return;
        }
        for _ in 0..if turn == Turn::Gold { 1 } else { own.at_once } {
            let Some((_, at)) = own.pending.pop_if(|(other, _)| *other == turn) else { break };
            let field = &self.network.layout.fields[at];
            let is_gap = own.row[field.column].is_nan();
            if field.scale.is_some() {
                let (mean, variance) = match self.model.calibrates(at) {
                    true => (belief.rival.means[at], belief.rival.variances[at]),
                    false => self.gaussian(belief, at),
                };
                if is_gap {
                    let noise: f64 = own.random.sample(StandardNormal);
                    self.set_number(own, at, mean + variance.sqrt() * noise);
                } else {
                    own.log_weight -=
                        0.5 * ((f64::from(field.encode(&own.row)) - mean).powi(2) / variance + variance.ln());
                }
                continue;
            }
            let probabilities = self.label_probabilities(belief.rival, at);
            if is_gap {
                let label = pick(&probabilities, &mut own.random);
                own.row[field.column] = label as f32;
                own.guesses.push((field.column, Guess::Label { label, probability: 1.0 }));
            } else {
                own.log_weight +=
                    probabilities.get(own.row[field.column] as usize).map_or(0.0, |share| share.ln());
            }
        }
    }

    fn set_number(&self, own: &mut Candidate, at: usize, standardised: f64) {
        let field = &self.network.layout.fields[at];
        let Some(scale) = &field.scale else { return };
        let value = scale.admissible(scale.restore(standardised));
        own.row[field.column] = value as f32;
        own.guesses.push((field.column, Guess::Number { value, sd: 0.0, interval: (value, value) }));
    }
}
