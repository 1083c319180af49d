//! Cox's partial likelihood within one site, with Efron's rule for ties (Therneau and Grambsch, 2000, chapters 3 and 4).

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use super::design::{Design, weighted_products};

/// One event. Those at one time are taken in turn, and each finds less of the others still at risk.
struct Event {
    /// The mean weight of the events at its time.
    weight: f64,
    hazard: f64,
    /// The share of each of those that is still at risk.
    left: f64,
}

pub(super) struct RiskSets {
    /// The rows, latest first.
    order: Vec<usize>,
    /// For each time, latest first: its places in the order, and among the events.
    times: Vec<[Range<usize>; 2]>,
    events: Vec<Event>,
    /// The mean terms of those at risk, as `[terms, events]`.
    means: DMatrix<f64>,
    /// Each row's risk, over that at the highest linear predictor; and the cumulative hazard that goes with it.
    risks: Vec<f64>,
    hazards: Vec<f64>,
    highest: f64,
}

impl RiskSets {
    pub(super) fn new(Design { terms, observations, .. }: &Design, predictors: &[f64]) -> Self {
        let highest = predictors.iter().copied().fold(f64::MIN, f64::max);
        let risks = Vec::from_iter(predictors.iter().map(|own| (own - highest).exp()));
        let mut order = Vec::from_iter(0..risks.len());
        order.sort_by(|&a, &b| observations[b].time.total_cmp(&observations[a].time));
        let (mut times, mut events, mut means, mut first) = (Vec::new(), Vec::new(), Vec::new(), 0);
        // The first term is the intercept, so the first of these totals is that of the risks.
        let [mut at_risk, mut ending] = [(); 2].map(|()| DVector::zeros(terms.nrows()));
        for rows in order.chunk_by(|&a, &b| observations[a].time == observations[b].time) {
            let (mut count, mut weight) = (0, 0.0);
            ending.fill(0.0);
            for &row in rows {
                let own = observations[row];
                at_risk.axpy(own.weight * risks[row], &terms.column(row), 1.0);
                if own.outcome > 0.0 {
                    ending.axpy(own.weight * risks[row], &terms.column(row), 1.0);
                    (count, weight) = (count + 1, weight + own.weight);
                }
            }
            times.push([first..first + rows.len(), events.len()..events.len() + count]);
            first += rows.len();
            for gone in (0..count).map(|turn| turn as f64 / count as f64) {
                let (total, weight) = (at_risk[0] - gone * ending[0], weight / count as f64);
                events.push(Event { weight, hazard: weight / total, left: 1.0 - gone });
                means.extend(at_risk.iter().zip(&ending).map(|(all, own)| (all - gone * own) / total));
            }
        }
        let (mut hazards, mut earlier) = (vec![0.0; risks.len()], 0.0);
        for [rows, own] in times.iter().rev() {
            let own = &events[own.clone()];
            let [whole, tied] =
                own.iter().fold([0.0; 2], |[a, b], own| [a + own.hazard, b + own.left * own.hazard]);
            for &row in &order[rows.clone()] {
                hazards[row] = earlier + if observations[row].outcome > 0.0 { tied } else { whole };
            }
            earlier += whole;
        }
        let means = DMatrix::from_vec(terms.nrows(), events.len(), means);
        Self { order, times, events, means, risks, hazards, highest }
    }

    pub(super) fn expected_events(&self) -> impl Iterator<Item = f64> {
        self.risks.iter().zip(&self.hazards).map(|(risk, hazard)| risk * hazard)
    }

    /// Of the baseline, by each row's time.
    pub(super) fn log_hazards(&self) -> impl Iterator<Item = f64> {
        self.hazards.iter().map(|own| own.ln() - self.highest)
    }

    /// What the information lacks, beside that of a Poisson regression.
    pub(super) fn products_of_means(&self) -> DMatrix<f64> {
        weighted_products(&self.means, &Vec::from_iter(self.events.iter().map(|own| own.weight)))
    }

    /// Each row's weighted part of the score, as `[terms, rows]`.
    pub(super) fn score_residuals(&self, Design { terms, observations, .. }: &Design) -> DMatrix<f64> {
        let (mut residuals, mut earlier) = (terms.clone(), DVector::zeros(terms.nrows()));
        for [rows, own] in self.times.iter().rev() {
            let total = |factor: &dyn Fn(&Event) -> f64| {
                let factors = DVector::from_iterator(own.len(), self.events[own.clone()].iter().map(factor));
                self.means.columns_range(own.clone()) * factors
            };
            let tied = &earlier + total(&|event| event.left * event.hazard);
            let mean = total(&|_| (own.len() as f64).recip());
            earlier += total(&|event| event.hazard);
            for &row in &self.order[rows.clone()] {
                let (own, mut residual) = (observations[row], residuals.column_mut(row));
                let met = if own.outcome > 0.0 { &tied } else { &earlier };
                residual.axpy(self.risks[row], met, own.outcome - self.risks[row] * self.hazards[row]);
                residual.axpy(-own.weight * own.outcome, &mean, own.weight);
            }
        }
        residuals
    }
}
