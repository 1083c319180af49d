//! A site's sums for a raked fit.

use nalgebra::{DMatrix, DVector};

use crate::analysis::design::{Design, Formula, weighted_products};
use crate::analysis::estimation::meat_factors;
use crate::analysis::frame::CellMatrix;
use crate::data::{Patients, RowSet};
use crate::disclosure::{DisclosureRule, Weighting};
use crate::sums::{Symmetric, sum};

/// Raking changes a weight by a factor within these, apart from one that all weights share. With more, a patient could come to
/// outweigh the crowd that the headcount found.
const RAKING_FACTORS: [f64; 2] = [0.1, 5.0];
/// A smaller chance counts as this.
const LEAST_CHANCE: f64 = 1e-4;

sum! {
    /// The sums for one Newton step of the calibration.
    pub(super) struct CalibrationSums {
        /// The auxiliaries' totals over all rows, less their weighted totals over the validated ones.
        pub(super) shortfall: Vec<f64>,
        pub(super) products: Symmetric,
        /// The total of the weights, and that of their squares.
        pub(super) weights: [f64; 2],
        /// What the weights should add up to, which is the number of rows.
        pub(super) represented: f64,
    }
}

sum! {
    /// The sums for a raked fit's variance.
    pub(super) struct VarianceSums {
        /// The validated rows' scores times their auxiliaries, as `[terms, auxiliaries]`.
        pub(super) crossed: Vec<f64>,
        /// The outer products of each patient's score and their part of the shortfall.
        pub(super) meat: Symmetric,
        pub(super) patients: f64,
    }
}

/// Which of a site's rows are validated, or else complete, and with what chance.
pub(crate) struct SecondPhase {
    /// The rows that the regression is about, whatever their gold values are.
    pub(crate) population: RowSet,
    pub(crate) validated: RowSet,
    pub(crate) chances: Vec<f64>,
}

/// One imputation of a site's rows, with all that a raked fit needs of them.
pub(crate) struct Sample<'a> {
    pub(crate) formula: &'a Formula,
    pub(crate) cells: CellMatrix,
    pub(crate) patients: &'a Patients,
    pub(crate) phase: &'a SecondPhase,
    /// The share of all sites' rows that is validated. Every weight is multiplied by it, so that they are 1 on average.
    pub(crate) rate: f64,
    /// Each row's imputed influences, as `[directions, rows]`.
    pub(crate) influences: &'a DMatrix<f64>,
    /// The secret weights in the sums over the validated rows, and in those over all rows.
    pub(crate) weightings: [Weighting; 2],
    pub(crate) withheld: &'a [usize],
    pub(crate) rule: DisclosureRule,
}

impl CalibrationSums {
    pub(super) fn zero(auxiliaries: usize) -> Self {
        Self {
            shortfall: vec![0.0; auxiliaries],
            products: Symmetric::zero(auxiliaries),
            weights: [0.0; 2],
            represented: 0.0,
        }
    }
}

impl VarianceSums {
    pub(super) fn zero(terms: usize, auxiliaries: usize) -> Self {
        Self {
            crossed: vec![0.0; terms * auxiliaries],
            meat: Symmetric::zero(terms + auxiliaries),
            patients: 0.0,
        }
    }
}

impl SecondPhase {
    /// A row's inverse chance, or zero if it is not validated.
    pub(crate) fn weight(&self, row: usize) -> f64 {
        if self.validated.contains(row) { self.chances[row].max(LEAST_CHANCE).recip() } else { 0.0 }
    }

    /// Whether every validated row had a chance of it.
    pub(crate) fn is_possible(&self) -> bool {
        self.validated.ones().all(|row| self.chances[row] > 0.0 && self.chances[row] <= 1.0)
    }
}

impl Sample<'_> {
    /// The first `count` of a row's auxiliaries, which are a 1 and then its imputed influences.
    fn auxiliaries(&self, row: usize, count: usize) -> DVector<f64> {
        let influence = |nth: usize| self.influences.get((nth - 1, row)).copied().unwrap_or(0.0);
        DVector::from_fn(count, |nth, _| if nth == 0 { 1.0 } else { influence(nth) })
    }

    /// A row's weight after raking by these `multipliers`, before its secret one.
    fn raked_weight(&self, row: usize, multipliers: &[f64]) -> f64 {
        let (weight, influences) = (self.phase.weight(row), self.influences.column(row));
        let Some((shared, slopes)) = multipliers.split_first().filter(|_| weight > 0.0) else { return 0.0 };
        let exponent: f64 = slopes.iter().zip(&influences).map(|(slope, influence)| slope * influence).sum();
        self.rate * weight * shared.exp() * exponent.exp().clamp(RAKING_FACTORS[0], RAKING_FACTORS[1])
    }

    /// A row's whole weight among the validated rows, and among all rows.
    fn weights(&self, row: usize, multipliers: &[f64]) -> [f64; 2] {
        let patient = self.patients.of(row as u32);
        let [validated, all] = self.weightings.each_ref().map(|weighting| weighting.of(patient));
        [validated * self.raked_weight(row, multipliers), all * self.rate]
    }

    fn thin_pair_factor(&self, patient: u32) -> f64 {
        self.weightings.iter().find_map(|weighting| weighting.thin_pair_factor(patient)).unwrap_or(1.0)
    }

    /// The design of the validated rows, with all their weights.
    pub(super) fn design(&self, multipliers: &[f64]) -> Design {
        let design = self
            .formula
            .weighted_design(&self.cells, self.patients, |row| self.raked_weight(row, multipliers));
        design.weighted(self.weightings[0].clone(), self.withheld)
    }

    pub(super) fn calibration_sums(&self, multipliers: &[f64]) -> CalibrationSums {
        let (count, mut represented) = (multipliers.len(), 0.0);
        let (mut shortfall, mut validated, mut shown) = (DVector::zeros(count), Vec::new(), Vec::new());
        for row in self.phase.population.ones() {
            let (auxiliaries, [weight, among_all]) =
                (self.auxiliaries(row, count), self.weights(row, multipliers));
            shortfall.axpy(among_all - weight, &auxiliaries, 1.0);
            represented += among_all;
            if weight > 0.0 {
                validated.extend_from_slice(auxiliaries.as_slice());
                shown.push(weight * self.thin_pair_factor(self.patients.of(row as u32)));
            }
        }
        let weights = self.phase.validated.ones().map(|row| (row, self.weights(row, multipliers)[0]));
        let by_patient = self.patients.totals(weights);
        CalibrationSums {
            shortfall: shortfall.data.into(),
            represented,
            products: Symmetric::lower_of(&weighted_products(
                &DMatrix::from_vec(count, shown.len(), validated),
                &shown,
            )),
            weights: [1, 2].map(|power| by_patient.iter().map(|(_, weight)| weight.powi(power)).sum()),
        }
    }

    /// The sums at the fit's `coefficients`, and whether a patient who would have dominated them was left out.
    pub(super) fn variance_sums(&self, multipliers: &[f64], coefficients: &[f64]) -> (VarianceSums, bool) {
        let (design, terms, count) = (self.design(multipliers), coefficients.len(), multipliers.len());
        let patients = self.patients.count(self.cells.len());
        let mut factors = Vec::from_iter((0..patients as u32).map(|patient| self.thin_pair_factor(patient)));
        let (mut parts, mut crossed) =
            (DMatrix::zeros(terms + count, patients), DMatrix::zeros(terms, count));
        let mut is_short = false;
        if !design.rows.is_empty() {
            let likelihood = design.at(coefficients, self.formula.intercept);
            for (patient, _) in
                meat_factors(&design, &likelihood, self.rule).filter(|&(_, factor)| factor == 0.0)
            {
                (factors[patient as usize], is_short) = (0.0, true);
            }
            for (&row, score) in design.rows.iter().zip(likelihood.row_scores().column_iter()) {
                let patient = self.patients.of(row as u32) as usize;
                parts.column_mut(patient).rows_mut(0, terms).axpy(1.0, &score, 1.0);
                crossed.ger(factors[patient], &score, &self.auxiliaries(row, count), 1.0);
            }
        }
        for row in self.phase.population.ones() {
            let ([weight, among_all], patient) =
                (self.weights(row, multipliers), self.patients.of(row as u32) as usize);
            parts.column_mut(patient).rows_mut(terms, count).axpy(
                among_all - weight,
                &self.auxiliaries(row, count),
                1.0,
            );
        }
        let validated = self.patients.among(design.rows.iter().copied());
        // The scatter of the fits shows the fresh factors' variance, so it is taken out of their squares.
        for (patient, factor) in
            (0..).zip(&mut factors).filter(|(patient, _)| validated.binary_search(patient).is_ok())
        {
            *factor /= 1.0 + design.weighting.variance(patient);
        }
        let sums = VarianceSums {
            crossed: crossed.data.into(),
            meat: Symmetric::lower_of(&weighted_products(&parts, &factors)),
            patients: validated.into_iter().map(|patient| design.weighting.secret(patient)).sum(),
        };
        (sums, is_short)
    }
}
