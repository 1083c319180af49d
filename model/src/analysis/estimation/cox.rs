//! Cox's partial likelihood within one site, with Efron's rule for ties.
//!
//! See Therneau and Grambsch (2000), chapters 3 and 4.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use crate::analysis::design::{Design, weighted_products};

/// One event. Efron's rule takes tied events in turn, and each finds less of the others still at risk.
struct EfronStep {
    /// The mean weight of the events at its time.
    weight: f64,
    /// What the event adds to the cumulative baseline hazard.
    hazard: f64,
    /// The share of each tied event's row that is still at risk.
    share_at_risk: f64,
}

/// A site's rows at risk at each event, at some coefficients.
pub(super) struct RiskSets {
    /// The rows, latest first.
    order: Vec<usize>,
    /// For each time, latest first: its ranges in `order` and in `events`.
    times: Vec<[Range<usize>; 2]>,
    events: Vec<EfronStep>,
    /// The mean terms of those at risk, as `[terms, events]`.
    means: DMatrix<f64>,
    /// Each row's risk, relative to that at the highest linear predictor.
    risks: Vec<f64>,
    /// Each row's cumulative baseline hazard, on the scale of `risks`.
    hazards: Vec<f64>,
    max_predictor: f64,
}

impl RiskSets {
    pub(super) fn new(Design { terms, observations, .. }: &Design, predictors: &[f64]) -> Self {
        let max_predictor = predictors.iter().copied().fold(f64::MIN, f64::max);
        let risks = Vec::from_iter(predictors.iter().map(|predictor| (predictor - max_predictor).exp()));
        let mut order = Vec::from_iter(0..risks.len());
        order.sort_by(|&a, &b| observations[b].time.total_cmp(&observations[a].time));
        let (mut times, mut events, mut means, mut first) = (Vec::new(), Vec::new(), Vec::new(), 0);
        // The first term is the intercept, so the first of these totals is that of the risks.
        let [mut at_risk, mut ending] = [(); 2].map(|()| DVector::zeros(terms.nrows()));
        for rows in order.chunk_by(|&a, &b| observations[a].time == observations[b].time) {
            let (mut count, mut weight) = (0, 0.0);
            ending.fill(0.0);
            for &row in rows {
                let observation = observations[row];
                at_risk.axpy(observation.weight * risks[row], &terms.column(row), 1.0);
                if observation.outcome > 0.0 {
                    ending.axpy(observation.weight * risks[row], &terms.column(row), 1.0);
                    (count, weight) = (count + 1, weight + observation.weight);
                }
            }
            times.push([first..first + rows.len(), events.len()..events.len() + count]);
            first += rows.len();
            for gone in (0..count).map(|turn| turn as f64 / count as f64) {
                let (total, weight) = (at_risk[0] - gone * ending[0], weight / count as f64);
                events.push(EfronStep { weight, hazard: weight / total, share_at_risk: 1.0 - gone });
                means.extend(
                    at_risk.iter().zip(&ending).map(|(at_risk, ending)| (at_risk - gone * ending) / total),
                );
            }
        }
        let (mut hazards, mut earlier) = (vec![0.0; risks.len()], 0.0);
        for [rows, event_range] in times.iter().rev() {
            let tied_events = &events[event_range.clone()];
            let [whole, tied] = tied_events.iter().fold([0.0; 2], |[whole, tied], event| {
                [whole + event.hazard, tied + event.share_at_risk * event.hazard]
            });
            for &row in &order[rows.clone()] {
                hazards[row] = earlier + if observations[row].outcome > 0.0 { tied } else { whole };
            }
            earlier += whole;
        }
        let means = DMatrix::from_vec(terms.nrows(), events.len(), means);
        Self { order, times, events, means, risks, hazards, max_predictor }
    }

    /// Each row's expected number of events by its time.
    pub(super) fn expected_events(&self) -> impl Iterator<Item = f64> {
        self.risks.iter().zip(&self.hazards).map(|(risk, hazard)| risk * hazard)
    }

    /// The log of the cumulative baseline hazard by each row's time.
    pub(super) fn log_hazards(&self) -> impl Iterator<Item = f64> {
        self.hazards.iter().map(|hazard| hazard.ln() - self.max_predictor)
    }

    /// The amount by which the information falls short of that of a Poisson regression with the same expected events.
    pub(super) fn products_of_means(&self) -> DMatrix<f64> {
        weighted_products(&self.means, &Vec::from_iter(self.events.iter().map(|event| event.weight)))
    }

    /// Each row's weighted part of the score, as `[terms, rows]`.
    pub(super) fn score_residuals(&self, Design { terms, observations, .. }: &Design) -> DMatrix<f64> {
        let (mut residuals, mut earlier) = (terms.clone(), DVector::zeros(terms.nrows()));
        for [rows, event_range] in self.times.iter().rev() {
            let total = |factor: &dyn Fn(&EfronStep) -> f64| {
                let factors = DVector::from_iterator(
                    event_range.len(),
                    self.events[event_range.clone()].iter().map(factor),
                );
                self.means.columns_range(event_range.clone()) * factors
            };
            let tied = &earlier + total(&|event| event.share_at_risk * event.hazard);
            let mean = total(&|_| (event_range.len() as f64).recip());
            earlier += total(&|event| event.hazard);
            for &row in &self.order[rows.clone()] {
                let (observation, mut residual) = (observations[row], residuals.column_mut(row));
                let hazard_weighted_means = if observation.outcome > 0.0 { &tied } else { &earlier };
                residual.axpy(
                    self.risks[row],
                    hazard_weighted_means,
                    observation.outcome - self.risks[row] * self.hazards[row],
                );
                residual.axpy(-observation.weight * observation.outcome, &mean, observation.weight);
            }
        }
        residuals
    }
}
