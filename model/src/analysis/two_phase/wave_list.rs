//! A site's rows as candidates for the next wave of validation.

use rand::RngExt;
use rand::seq::SliceRandom;

use super::raking_sums::SecondPhase;
use crate::data::{Patients, RowSet};
use crate::disclosure::Weighting;
use crate::math::random::Random;
use crate::results::ValidationList;

/// A larger spread of an influence counts as this, so that no patient dominates a sum of them.
const MAX_SPREAD: f64 = 10.0;

/// What is validated together: a row, or all rows of a patient.
struct Candidate {
    rows: Vec<usize>,
    patient: u32,
    /// The standard deviation of the influence that its validation would reveal.
    spread: f64,
    /// Its chance of having been validated so far.
    chance: f64,
    is_validated: bool,
}

/// Each candidate's chance over all waves is `slope × (spread + floor)`, unless it has had more already.
#[derive(Clone, Copy)]
pub(super) struct Allocation {
    pub(super) slope: f64,
    pub(super) floor: f64,
}

pub(crate) struct Candidates {
    all: Vec<Candidate>,
    /// Each row's chance so far, also where it is no candidate.
    chances: Vec<f64>,
}

impl Candidate {
    fn total_chance(&self, Allocation { slope, floor }: Allocation) -> f64 {
        (slope * (self.spread + floor)).max(self.chance).min(1.0)
    }

    /// Its chance of being picked in this wave.
    fn new_chance(&self, allocation: Allocation) -> f64 {
        let gain = self.total_chance(allocation) - self.chance;
        if self.is_validated || gain <= 0.0 { 0.0 } else { gain / (1.0 - self.chance) }
    }
}

impl Candidates {
    /// `spreads` has a number for each row. If patients are validated as a whole, it is the same in all of a patient's rows.
    pub(crate) fn new(
        phase: &SecondPhase,
        patients: &Patients,
        is_by_patient: bool,
        spreads: &[f64],
    ) -> Self {
        let chances = Vec::from_iter(
            phase.chances.iter().map(|&chance| if chance > 0.0 { chance.min(1.0) } else { 0.0 }),
        );
        let candidate = |row: usize| {
            let patient = patients.of(row as u32);
            let rows = if is_by_patient {
                patients.rows_of(patient).map(|row| row as usize).collect()
            } else {
                vec![row]
            };
            let is_validated = phase.validated.contains(row);
            Candidate {
                rows,
                patient,
                spread: spreads[row].min(MAX_SPREAD),
                chance: chances[row],
                is_validated,
            }
        };
        let mut seen = RowSet::with_capacity(chances.len());
        let is_first = |&row: &usize| !is_by_patient || !seen.put(patients.of(row as u32) as usize);
        Self { all: phase.population.ones().filter(is_first).map(candidate).collect(), chances }
    }

    fn total(&self, weighting: &Weighting, value: impl Fn(&Candidate) -> f64) -> f64 {
        self.all.iter().map(|candidate| weighting.secret(candidate.patient) * value(candidate)).sum()
    }

    /// The number of candidates, that of the validated ones, and the total of their spreads.
    pub(super) fn totals(&self, weighting: &Weighting) -> [f64; 3] {
        let values: [fn(&Candidate) -> f64; 3] = [|_| 1.0, |one| one.is_validated.into(), |one| one.spread];
        values.map(|value| self.total(weighting, value))
    }

    /// How many candidates an `allocation` is expected to pick.
    pub(super) fn expected(&self, allocation: Allocation, weighting: &Weighting) -> f64 {
        self.total(weighting, |candidate| candidate.new_chance(allocation))
    }

    /// The variance that comes of validating only some: so far, and after this wave. Where a candidate has had no chance, it counts
    /// with the `rate` of all, since the fits so far take its errors to be like the others'.
    pub(super) fn variances(&self, allocation: Allocation, rate: f64, weighting: &Weighting) -> [f64; 2] {
        let so_far = |one: &Candidate| if one.chance > 0.0 { one.chance } else { rate };
        let variance = |one: &Candidate, chance: f64| {
            one.spread.powi(2) * (chance.max(rate / MAX_SPREAD).recip() - 1.0) * weighting.bound(one.patient)
        };
        [
            self.total(weighting, |one| variance(one, so_far(one))),
            self.total(weighting, |one| variance(one, one.total_chance(allocation).max(so_far(one)))),
        ]
    }

    /// Picks by systematic sampling in a random order, which gives each candidate its chance, and the site its expected number.
    pub(super) fn pick(&self, allocation: Allocation, random: &mut Random) -> ValidationList {
        let mut list =
            ValidationList { validate: vec![false; self.chances.len()], probability: self.chances.clone() };
        let mut order = Vec::from_iter(&self.all);
        order.shuffle(random);
        let mut position: f64 = random.random();
        for candidate in order {
            position += candidate.new_chance(allocation);
            for &row in &candidate.rows {
                (list.validate[row], list.probability[row]) =
                    (position >= 1.0, candidate.total_chance(allocation));
            }
            position = position.fract();
        }
        list
    }
}
