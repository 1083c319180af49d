//! The likelihood of the proportional odds model (McCullagh, 1980).
//!
//! The log odds of reaching the category of some rank are the coefficient of its *cut* plus the linear predictor, which has no other intercept.
//! A cut whose coefficient is zero is not in use, and its category is joined with the one below. Before the first step no cut is in use.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use crate::analysis::design::{Design, weighted_products};
use crate::math::glm::{Family, Newton, log_probability};

/// Less weight than this in a category is the rounding of a fixed-point sum.
const EMPTY: f64 = 1e-6;

/// The cuts that are in use, from the lowest category up. A cut's term is also the rank of its category.
#[derive(Clone)]
pub(crate) struct Cuts(Vec<(usize, f64)>);

/// What one row adds to the derivatives, before its weight.
#[derive(Clone, Copy)]
pub(super) struct OrdinalRow {
    /// The cut that it has reached and the one that it has not, each with its term, its score and its information with the linear predictor.
    sides: [Option<(usize, f64, f64)>; 2],
    /// The information about the distance between those two.
    gap_information: f64,
}

impl Cuts {
    pub(crate) fn new(coefficients: &[f64], cuts: Range<usize>) -> Self {
        Self(cuts.map(|cut| (cut, coefficients[cut])).filter(|&(_, intercept)| intercept != 0.0).collect())
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The mean of their coefficients.
    pub(crate) fn mean(&self) -> f64 {
        self.0.iter().map(|(_, intercept)| intercept).sum::<f64>() / self.0.len().max(1) as f64
    }

    /// The cut that a `rank` reaches, and the next.
    fn around(&self, rank: f64) -> [Option<(usize, f64)>; 2] {
        let reached = self.0.partition_point(|&(cut, _)| cut as f64 <= rank);
        [reached.checked_sub(1), Some(reached)].map(|nth| self.0.get(nth?).copied())
    }

    /// The log-likelihood of a `rank` at a linear `predictor`, less the greatest that it could have.
    pub(crate) fn log_likelihood(&self, rank: f64, predictor: f64) -> f64 {
        let [reached, missed] = self.around(rank).map(|cut| cut.map(|(_, intercept)| intercept + predictor));
        let best = reached
            .zip(missed)
            .map_or(0.0, |(reached, missed)| 2.0 * log_probability((reached - missed) / 2.0));
        reached.map_or(0.0, log_probability) + missed.map_or(0.0, |missed| log_probability(-missed)) - best
    }

    /// The derivative of the log-likelihood of a `rank` by the linear `predictor`.
    pub(crate) fn residual(&self, rank: f64, predictor: f64) -> f64 {
        self.row(rank, predictor).residual()
    }

    /// The mean rank at a linear `predictor`.
    pub(crate) fn expected_rank(&self, predictor: f64) -> f64 {
        let below = [0].into_iter().chain(self.0.iter().map(|&(cut, _)| cut));
        let step = |(&(cut, intercept), below): (&(usize, f64), usize)| {
            (cut - below) as f64 * Family::Logistic.response(intercept + predictor).0
        };
        self.0.iter().zip(below).map(step).sum()
    }

    /// The joined ranks that a `uniform` number stands for at a linear `predictor`, among so many `categories`.
    pub(crate) fn draw(&self, predictor: f64, uniform: f64, categories: usize) -> Range<usize> {
        let reached = self
            .0
            .iter()
            .take_while(|(_, intercept)| uniform < Family::Logistic.response(intercept + predictor).0);
        let first = reached.last().map_or(0, |&(cut, _)| cut);
        first..self.around(first as f64)[1].map_or(categories, |(cut, _)| cut)
    }

    pub(super) fn row(&self, rank: f64, predictor: f64) -> OrdinalRow {
        let [reached, missed] = self.around(rank);
        // Cuts that are out of order give no likelihood, and the step is taken back.
        let odds = |(reached, missed): ((usize, f64), (usize, f64))| {
            if reached.1 > missed.1 { (reached.1 - missed.1).exp_m1().recip() } else { f64::NAN }
        };
        let narrowness = reached.zip(missed).map_or(0.0, odds);
        let side = |cut: Option<(usize, f64)>, is_reached: bool| {
            let (term, intercept) = cut?;
            let (probability, density) = Family::Logistic.response(intercept + predictor);
            Some((
                term,
                if is_reached { 1.0 - probability + narrowness } else { -probability - narrowness },
                density,
            ))
        };
        OrdinalRow {
            sides: [side(reached, true), side(missed, false)],
            gap_information: narrowness * (1.0 + narrowness),
        }
    }

    /// Replaces the cuts' parts of a `score` and an `information` of the `design`, whose `rows` have these `weights` in the latter. A patient
    /// who is nearly alone in a pair of categories counts with all cuts alike, so that the information does not show their outcome.
    pub(super) fn fill(
        &self,
        design: &Design,
        (rows, weights): (&[OrdinalRow], &[f64]),
        score: &mut DVector<f64>,
        information: &mut DMatrix<f64>,
    ) {
        let mut crossed = DMatrix::zeros(score.len(), design.cuts.end);
        let mut among_cuts = DMatrix::zeros(design.cuts.end, design.cuts.end);
        design.cuts.clone().for_each(|cut| score[cut] = 0.0);
        for (index, (row, observation)) in rows.iter().zip(&design.observations).enumerate() {
            let (weight, is_spread) =
                (observation.weight, design.weighting.thin_pair_factor(design.patient(index)).is_some());
            let mut add = |cut: usize, part: f64| {
                crossed.column_mut(cut).axpy(part, &design.terms.column(index), 1.0);
                among_cuts[(cut, cut)] += part;
            };
            for (cut, part, density) in row.sides.into_iter().flatten() {
                score[cut] += weight * part;
                add(cut, if is_spread { 0.0 } else { weight * density });
            }
            self.0
                .iter()
                .filter(|_| is_spread)
                .for_each(|&(cut, _)| add(cut, weights[index] / self.0.len() as f64));
            if let [Some((reached, ..)), Some((missed, ..))] = row.sides {
                for (entry, sign) in [
                    ((reached, reached), 1.0),
                    ((missed, missed), 1.0),
                    ((reached, missed), -1.0),
                    ((missed, reached), -1.0),
                ] {
                    among_cuts[entry] += sign * weight * row.gap_information;
                }
            }
        }
        for cut in design.cuts.clone() {
            design.cuts.clone().for_each(|other| crossed[(other, cut)] = among_cuts[(other, cut)]);
            information.set_column(cut, &crossed.column(cut));
            information.set_row(cut, &crossed.column(cut).transpose());
        }
    }
}

impl OrdinalRow {
    pub(super) fn residual(&self) -> f64 {
        self.sides.iter().flatten().map(|(_, score, _)| score).sum()
    }

    /// The information about the linear predictor.
    pub(super) fn information(&self) -> f64 {
        self.sides.iter().flatten().map(|(.., density)| density).sum()
    }

    /// Its score for a `cut`, and that cut's information with the linear predictor.
    pub(super) fn of_cut(&self, cut: usize) -> (f64, f64) {
        self.sides
            .into_iter()
            .flatten()
            .find(|side| side.0 == cut)
            .map_or((0.0, 0.0), |(_, score, density)| (score, density))
    }
}

/// What stands for the score and the information before the first step: the weight of all rows and of each category, and the cross-products
/// of the covariates.
pub(super) fn starting_sums(design: &Design) -> (DVector<f64>, DMatrix<f64>) {
    let weights = Vec::from_iter(design.observations.iter().map(|observation| observation.weight));
    let (mut counts, mut products) =
        (DVector::zeros(design.terms.nrows()), weighted_products(&design.terms, &weights));
    for observation in &design.observations {
        let cut = design
            .cuts
            .clone()
            .rev()
            .find(|cut| *cut as f64 <= observation.outcome && !design.withheld.contains(cut));
        cut.into_iter().chain([0]).for_each(|term| counts[term] += observation.weight);
    }
    for cut in design.cuts.clone() {
        products.fill_row(cut, 0.0);
        products.fill_column(cut, 0.0);
        products[(cut, cut)] = counts[0];
    }
    (counts, products)
}

/// Gives the `cuts` among some `coefficients` the values that fit the total of the [`starting_sums`]. That of an empty category stays zero.
pub(crate) fn start_cuts(
    coefficients: &mut [f64],
    cuts: Range<usize>,
    Newton { score: counts, .. }: &Newton,
) {
    let mut reaching = 0.0;
    for cut in cuts.rev().filter(|&cut| counts[cut] > EMPTY) {
        reaching += counts[cut];
        let log_odds = (reaching / (counts[0] - reaching)).ln();
        if counts[0] - reaching > EMPTY {
            coefficients[cut] = if log_odds == 0.0 { EMPTY } else { log_odds };
        }
    }
}
