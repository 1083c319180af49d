//! One site's rows as the numbers of a regression.

use std::ops::Range;

use nalgebra::DMatrix;

use crate::data::Patients;
use crate::disclosure::{Crowds, DisclosureRule, Groups, Influence, Summands, Weighting};
use crate::math::glm::Family;

/// What a row brings to the likelihood, besides its terms.
#[derive(Clone, Copy)]
pub(crate) struct Observation {
    /// The scaled outcome; for a Cox regression, 1 for an event and otherwise 0; for an ordinal one, the rank of the category.
    pub(crate) outcome: f64,
    /// The time after which a row of a Cox regression is at risk. Without `entry` it is minus infinity.
    pub(crate) entry: f32,
    /// A Cox regression's time, or a Poisson regression's exposure.
    pub(crate) time: f64,
    pub(crate) weight: f64,
}

impl Observation {
    /// A plain row with this `outcome`.
    pub(crate) fn of(outcome: f64) -> Self {
        Self { outcome, entry: f32::NEG_INFINITY, time: 1.0, weight: 1.0 }
    }
}

/// Whose intercept a regression has. A site works its own out locally, and sends the derivatives of the profile
/// likelihood.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Intercept {
    Shared,
    PerSite,
    /// One for each site, with a weak pull to the shared one that keeps it finite.
    Shrunk,
}

/// A site's design matrix for one regression, with the outcomes and weights of its rows.
pub(crate) struct Design {
    pub(crate) family: Family,
    /// The terms that stand for the intercepts of an ordinal outcome. Each holds the indicator of its category, for the headcount alone.
    pub(crate) cuts: Range<usize>,
    /// The rows' numbers in the site's table.
    pub(crate) rows: Vec<usize>,
    pub(crate) patients: Patients,
    /// The design matrix as `[terms, rows]`, the intercept first.
    pub(crate) terms: DMatrix<f64>,
    pub(crate) observations: Vec<Observation>,
    /// The secret weights and the bounds, which the observations' weights include.
    pub(crate) weighting: Weighting,
    pub(crate) withheld: Vec<usize>,
}

/// The sum of each column's outer product, times its weight.
pub(crate) fn weighted_products(columns: &DMatrix<f64>, weights: &[f64]) -> DMatrix<f64> {
    let mut weighted = columns.transpose();
    for mut term in weighted.column_iter_mut() {
        term.as_mut_slice().iter_mut().zip(weights).for_each(|(cell, weight)| *cell *= weight);
    }
    columns * weighted
}

impl Design {
    pub(crate) fn new(
        (family, cuts): (Family, Range<usize>),
        (rows, patients): (Vec<usize>, &Patients),
        terms: DMatrix<f64>,
        observations: Vec<Observation>,
    ) -> Self {
        let (weighting, withheld) = Default::default();
        Self { family, cuts, rows, patients: patients.clone(), terms, observations, weighting, withheld }
    }

    /// The patient of the row at an `index` of this design.
    pub(crate) fn patient(&self, index: usize) -> u32 {
        self.patients.of(self.rows[index] as u32)
    }

    /// The rows whose indices in this design are kept.
    pub(crate) fn retaining(self, is_kept: impl Fn(usize) -> bool) -> Self {
        let kept = Vec::from_iter((0..self.rows.len()).filter(|&index| is_kept(index)));
        if kept.len() == self.rows.len() {
            return self;
        }
        Self {
            rows: kept.iter().map(|&index| self.rows[index]).collect(),
            terms: self.terms.select_columns(&kept),
            observations: kept.iter().map(|&index| self.observations[index]).collect(),
            ..self
        }
    }

    /// What each patient means to this regression, which has these `groups` and `crowds`.
    pub(crate) fn influence(&self, groups: &Groups, crowds: &Crowds, rule: DisclosureRule) -> Influence {
        let used =
            Vec::from_iter((0..self.rows.len()).filter(|&index| self.observations[index].weight > 0.0));
        let observations = || used.iter().map(|&index| self.observations[index]);
        let value = |row: usize, column: usize| match column < groups.predictors() {
            true => self.terms[(column, used[row])],
            false => self.observations[used[row]].outcome,
        };
        let summands = Summands {
            family: self.family,
            values: DMatrix::from_fn(used.len(), groups.predictors() + 1, value),
            weights: observations().map(|observation| observation.weight).collect(),
            exposures: observations()
                .map(|observation| if self.family == Family::Poisson { observation.time } else { 1.0 })
                .collect(),
            patients: used.iter().map(|&index| self.patient(index)).collect(),
            are_episodes: observations().any(|observation| observation.entry.is_finite()),
        };
        Influence::of(&summands, groups, crowds, rule)
    }

    /// This design as it may be summed: with its patients' `weighting`, and with zeros for the terms that are `withheld`.
    pub(crate) fn weighted(mut self, weighting: Weighting, withheld: &[usize]) -> Self {
        let patients = Vec::from_iter((0..self.rows.len()).map(|index| self.patient(index)));
        for (observation, &patient) in self.observations.iter_mut().zip(&patients) {
            observation.weight *= weighting.of(patient);
        }
        let term_count = self.terms.nrows();
        withheld.iter().filter(|&&term| term < term_count).for_each(|&term| self.terms.fill_row(term, 0.0));
        // A value that is far enough out for no weight at all could still overflow.
        let design = self.retaining(|index| weighting.bound(patients[index]) > 0.0);
        Self { weighting, withheld: withheld.to_vec(), ..design }
    }

    /// The number of rows of which something `holds`, as their secret weights blur it. A bounded patient counts as much as in the
    /// other sums, or a variance that is divided by this would be too small.
    pub(crate) fn blurred_count(&self, holds: impl Fn(&Observation) -> bool) -> f64 {
        let counted = self
            .observations
            .iter()
            .enumerate()
            .filter(|(_, observation)| observation.weight > 0.0 && holds(observation));
        let patients = counted.map(|(index, _)| self.patient(index));
        patients.map(|patient| self.weighting.of(patient)).sum()
    }

    /// The rows' `weights` as an information matrix may show them. Its entry for a pair of categories would give the risk of a patient who is
    /// alone in it, so such a patient counts with the site's mean risk. That does not move the root of the score.
    pub(crate) fn shown_weights(&self, weights: &[f64]) -> Vec<f64> {
        let mean = weights.iter().sum::<f64>()
            / self.observations.iter().map(|observation| observation.weight).sum::<f64>();
        let weight =
            |(index, &weight): (usize, &f64)| match self.weighting.thin_pair_factor(self.patient(index)) {
                Some(_) => mean * self.observations[index].weight,
                None => weight,
            };
        weights.iter().enumerate().map(weight).collect()
    }

    /// The patients who have a row, in rising order.
    pub(crate) fn present_patients(&self) -> Vec<u32> {
        self.patients.among(self.rows.iter().copied())
    }

    /// The totals of some `values` of the rows, with a column for each of the [patients](Self::present_patients).
    pub(crate) fn by_patient(&self, values: &DMatrix<f64>) -> DMatrix<f64> {
        let owners = self.present_patients();
        let mut totals = DMatrix::zeros(values.nrows(), owners.len());
        for (index, of_row) in values.column_iter().enumerate() {
            let mut total =
                totals.column_mut(owners.partition_point(|&patient| patient < self.patient(index)));
            total += of_row;
        }
        totals
    }

    /// The variance that the secret weights add to the total of each of some weighted `scores`, which are given [by patient](Self::by_patient).
    pub(crate) fn noise_in(&self, scores: &DMatrix<f64>) -> Vec<f64> {
        let mut noise = vec![0.0; scores.nrows()];
        for (score, patient) in scores.column_iter().zip(self.present_patients()) {
            // A product of two scores must hold the secret weight once.
            let variance = self.weighting.variance(patient) / self.weighting.secret(patient);
            noise.iter_mut().zip(&score).for_each(|(noise, part)| *noise += variance * part * part);
        }
        noise
    }

    /// The number of rows with an event, or with a count above zero.
    pub(crate) fn events(&self) -> usize {
        self.observations
            .iter()
            .filter(|observation| observation.outcome > 0.0 && observation.weight > 0.0)
            .count()
    }

    /// Whether the rows say anything of the slopes, once the site has an intercept of its own.
    pub(crate) fn has_contrast(&self) -> bool {
        match self.family {
            Family::Linear => !self.rows.is_empty(),
            Family::Logistic => (1..self.rows.len()).contains(&self.events()),
            Family::Poisson | Family::Cox => self.events() > 0,
            Family::Ordinal => self.observations.windows(2).any(|pair| pair[0].outcome != pair[1].outcome),
        }
    }
}
