//! Draws from the joint distribution of a row's missing values, for multiple imputation.
//!
//! Each cell is drawn from the stacked prediction, given all before it: categories, then numbers, then what the site seldom records, then gold. A number
//! may instead take the value of a similar patient at the site. A model without
//! bins or a site's layer draws from single base learners instead, and the mixture's numbers together. Recorded gold is shown to
//! none of these, so a row that has some is drawn several times, and one candidate is kept by how well it explains the gold
//! (sampling importance resampling).

use rand::RngExt;
use rand_distr::StandardNormal;

use super::case::{Case, OtherRow};
use super::completion::Guess;
use super::ensemble::Ensemble;
use super::prediction::EnsemblePrediction;
use crate::data::{Field, FieldIndex, FieldKind, PerColumn, Row};
use crate::math::random::{Random, Seed, pick};
use crate::roles::Purpose;

/// A row with recorded gold is drawn so many times.
const CANDIDATES: usize = 8;
/// Recorded gold can pin a missing surrogate down far more closely than the rest of its row does.
const CANDIDATES_FOR_A_SURROGATE: usize = 64;
/// A row with more missing values than this draws several in one pass, which bounds the cost of a wide table.
const MOST_PASSES: usize = 32;

/// The kinds of field, in the order in which they are drawn.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Turn {
    Category,
    /// The numbers that the mixture draws all at once.
    JointNumbers,
    Number,
    /// The fields that most of the site's rows lack. Once they are drawn, a row looks unlike those that the model learnt from there.
    SeldomRecorded,
    Gold,
}

/// One draw of a row, while it is made and afterwards.
pub(crate) struct Candidate {
    pub(crate) row: PerColumn<f32>,
    pub(super) guesses: Vec<(usize, Guess)>,
    /// The fields still to draw or, for recorded gold, to weigh by. The next one comes last.
    pending: Vec<(Turn, FieldIndex)>,
    fields_per_pass: usize,
    log_weight: f64,
    random: Random,
}

impl Ensemble<'_> {
    fn turn(&self, field: &Field) -> Turn {
        let site = self.personalised.site.filter(|_| self.parameters().purpose == Purpose::Prediction);
        match field.kind {
            _ if field.is_gold() => Turn::Gold,
            _ if site.is_some_and(|site| site.seldom_records(field.index)) => Turn::SeldomRecorded,
            FieldKind::Categorical => Turn::Category,
            FieldKind::Continuous(_)
                if self.parameters().is_in_mixture(field.index) && !self.draws_from_stack() =>
            {
                Turn::JointNumbers
            }
            FieldKind::Continuous(_) => Turn::Number,
        }
    }

    fn candidates(&self, row: &Row, seed: Seed) -> impl Iterator<Item = Candidate> {
        let fields = &self.layout().fields;
        let open =
            fields.iter().filter(|field| field.is_wanted(row) || (field.is_gold() && !field.is_missing(row)));
        let mut pending: Vec<_> = open.map(|field| (self.turn(field), field.index)).collect();
        pending.sort_unstable_by(|first, second| second.cmp(first));
        // Gold that comes before every missing value says nothing about which candidate is better.
        while pending.pop_if(|&mut (_, field)| !fields[field].is_missing(row)).is_some() {}
        let needed = |field: &Field| match self.layout().surrogate_of(field) {
            _ if field.is_missing(row) => 1,
            Some(surrogate) if surrogate.is_missing(row) && field.is_number() => CANDIDATES_FOR_A_SURROGATE,
            _ => CANDIDATES,
        };
        let count = pending.iter().map(|&(_, field)| needed(&fields[field])).max().unwrap_or(1);
        (0..count as u64).map(move |number| Candidate {
            row: row.to_vec(),
            guesses: Vec::new(),
            fields_per_pass: pending.len().div_ceil(MOST_PASSES),
            pending: pending.clone(),
            log_weight: 0.0,
            random: seed.at(number).stream(),
        })
    }

    /// Completes each row by a draw from its own seed, beside its patient's other rows.
    pub(crate) fn draw(&self, rows: &[(&Row, Seed, &[OtherRow])]) -> Vec<Candidate> {
        let mut candidates_by_row: Vec<Vec<Candidate>> =
            rows.iter().map(|&(row, seed, _)| self.candidates(row, seed).collect()).collect();
        loop {
            let (mut unfinished, mut other_rows) = (Vec::new(), Vec::new());
            for (candidates, &(_, _, beside)) in candidates_by_row.iter_mut().zip(rows) {
                unfinished.extend(candidates.iter_mut().filter(|candidate| !candidate.pending.is_empty()));
                other_rows.resize(unfinished.len(), beside);
            }
            if unfinished.is_empty() {
                break;
            }
            let shown = Vec::from_iter(
                unfinished.iter().map(|candidate| (candidate.row.clone(), candidate.next_fields())),
            );
            let cases = shown.iter().map(|(row, targets)| Case {
                targets: targets.clone(),
                is_drawn: true,
                ..Case::without_gold(self.layout(), row)
            });
            let mut unfinished = unfinished.into_iter();
            self.predict_beside(cases.zip(other_rows), |prediction| {
                unfinished.next().into_iter().for_each(|candidate| self.advance(candidate, prediction))
            });
        }
        let resample = |(mut candidates, (_, seed, _)): (Vec<Candidate>, &(&Row, Seed, _))| {
            let log_weights = || candidates.iter().map(|candidate| candidate.log_weight);
            let largest = log_weights().fold(f64::MIN, f64::max);
            let weights = Vec::from_iter(log_weights().map(|log_weight| (log_weight - largest).exp()));
            candidates.swap_remove(pick(&weights, &mut seed.named("choice").stream()))
        };
        candidates_by_row.into_iter().zip(rows).map(resample).collect()
    }

    /// Takes a candidate's next turn.
    fn advance(&self, candidate: &mut Candidate, prediction: &EnsemblePrediction) {
        let (Some(&(turn, _)), fields) = (candidate.pending.last(), &self.layout().fields) else { return };
        if turn == Turn::JointNumbers {
            candidate.pending.retain(|&(other, _)| other != turn);
            for (field, value) in prediction.evidence.mixture.draw_numbers(&mut candidate.random) {
                candidate.set_number(&fields[field], value);
            }
            return;
        }
        candidate.pending.truncate(candidate.pending.len() - prediction.targets.len());
        for field in prediction.targets.iter().map(|&target| &fields[target]) {
            match field.kind {
                FieldKind::Continuous(_) if self.draws_from_stack() => {
                    let gaussian = self.gaussian_for_draws(prediction, field);
                    let donor = self.draw_donor(prediction, field, &mut candidate.random);
                    match donor
                        .or_else(|| prediction.draw_from_learners(field, gaussian, &mut candidate.random))
                    {
                        Some(value) => candidate.set_number(field, value),
                        None => candidate.take_number(field, gaussian),
                    }
                }
                FieldKind::Categorical if self.draws_from_stack() => {
                    candidate.take_category(field, prediction.stacked.means(field))
                }
                FieldKind::Continuous(_) if self.parameters().calibration_of(field.index).is_some() => {
                    candidate.take_number(field, prediction.of_specialist(field).gaussian(field))
                }
                FieldKind::Continuous(_) => candidate.take_number(field, self.gaussian(prediction, field)),
                FieldKind::Categorical => {
                    let probabilities =
                        self.category_probabilities(field, |read| prediction.of_specialist(read));
                    candidate.take_category(field, &probabilities)
                }
            }
        }
    }

    /// In a share of the draws, a missing number takes the value of a similar patient at this site.
    fn draw_donor(&self, prediction: &EnsemblePrediction, field: &Field, random: &mut Random) -> Option<f64> {
        let EnsemblePrediction { evidence, scratch, .. } = prediction;
        self.personalised.site?.draw_donor(self.parameters().purpose, field, evidence, scratch, random)
    }

    /// The mean and variance with which a standardised number is drawn from the stacked prediction.
    pub(super) fn gaussian_for_draws(&self, prediction: &EnsemblePrediction, field: &Field) -> (f64, f64) {
        // A network on its own is too sure of itself, so its spread is scaled as the intervals are.
        let (mean, variance) = match self.parameters().is_left_to_network(field.index) {
            true => self.gaussian(prediction, field),
            false => prediction.stacked.gaussian(field),
        };
        (mean + self.level_errors.get(field.index).unwrap_or(&0.0), variance)
    }
}

impl Candidate {
    fn next_fields(&self) -> Vec<FieldIndex> {
        let Some(&(next_turn, _)) = self.pending.last() else { return Vec::new() };
        let in_turn = self.pending.iter().rev().take_while(|&&(turn, _)| turn == next_turn);
        let count = if next_turn == Turn::Gold { 1 } else { self.fields_per_pass };
        in_turn.take(count).map(|&(_, field)| field).collect()
    }

    /// Draws a missing number from this Gaussian, or weighs the candidate by the density of a recorded one.
    fn take_number(&mut self, field: &Field, (mean, variance): (f64, f64)) {
        if field.is_missing(&self.row) {
            let noise: f64 = self.random.sample(StandardNormal);
            self.set_number(field, mean + variance.sqrt() * noise);
        } else {
            self.log_weight -=
                0.5 * ((f64::from(field.encode(&self.row)) - mean).powi(2) / variance + variance.ln());
        }
    }

    /// Draws a missing category, or weighs the candidate by the probability of a recorded one.
    fn take_category(&mut self, field: &Field, probabilities: &[f64]) {
        if field.is_missing(&self.row) {
            let category = pick(probabilities, &mut self.random);
            self.row[field.column] = category as f32;
            self.guesses.push((field.column.into(), Guess::certain_category(category)));
        } else {
            self.log_weight += probabilities
                .get(self.row[field.column] as usize)
                .map_or(0.0, |probability| probability.ln());
        }
    }

    fn set_number(&mut self, field: &Field, standardised: f64) {
        let FieldKind::Continuous(scale) = &field.kind else { return };
        let value = scale.admissible(scale.plausible(scale.restore(standardised)));
        self.row[field.column] = value as f32;
        self.guesses.push((field.column.into(), Guess::certain_number(value)));
    }
}
