//! Cox's partial likelihood within one site, with Efron's rule for ties and with delayed entry.
//!
//! See Therneau and Grambsch (2000), chapters 3, 4 and 6.

use std::ops::Range;

use nalgebra::{DMatrix, DVector};

use crate::analysis::design::{Design, Observation, weighted_products};

/// One event. Efron's rule takes tied events in turn, and each finds less of the others still at risk.
#[derive(Clone)]
struct EfronStep {
    /// The mean weight of the events at its time.
    weight: f64,
    /// What the event adds to the cumulative baseline hazard.
    hazard: f64,
    /// The share of each tied event's row that is still at risk.
    share_at_risk: f64,
}

/// A time at which some row has an event.
#[derive(Clone)]
struct EventTime {
    time: f64,
    /// The factor of all that this time adds to a sum.
    factor: f64,
    events: Range<usize>,
}

/// A site's rows at risk at each event, at some coefficients.
#[derive(Clone)]
pub(crate) struct RiskSets<'d> {
    design: &'d Design,
    /// The times, latest first.
    times: Vec<EventTime>,
    events: Vec<EfronStep>,
    /// For each row, the range of the `times` at which it is at risk.
    spans: Vec<Range<usize>>,
    /// The mean terms of those at risk, as `[terms, events]`.
    means: DMatrix<f64>,
    /// Each row's risk, relative to that at the highest linear predictor.
    risks: Vec<f64>,
    max_predictor: f64,
}

impl Design {
    /// Goes through the times of events from the latest to the earliest. `visit` gets the rows that have come to be at risk since the last
    /// one, those that no longer are, and those with an event.
    pub(crate) fn sweep_risk_sets(&self, mut visit: impl FnMut(&[usize], &[usize], &[usize])) {
        let observations = &self.observations;
        let latest_first = |rows: &mut Vec<usize>, time: fn(&Observation) -> f64| {
            rows.sort_by(|&a, &b| time(&observations[b]).total_cmp(&time(&observations[a])))
        };
        let mut by_exit = Vec::from_iter(0..observations.len());
        let mut by_entry =
            Vec::from_iter(by_exit.iter().copied().filter(|&row| observations[row].entry.is_finite()));
        latest_first(&mut by_exit, |observation| observation.time);
        latest_first(&mut by_entry, |observation| observation.entry.into());
        let (mut joined, mut seen, mut left, mut events) = (0, 0, 0, Vec::new());
        for rows in by_exit.chunk_by(|&a, &b| observations[a].time == observations[b].time) {
            seen += rows.len();
            events.clear();
            events.extend(rows.iter().filter(|&&row| observations[row].outcome > 0.0));
            if !events.is_empty() {
                let leaving = by_entry[left..]
                    .partition_point(|&row| f64::from(observations[row].entry) >= observations[rows[0]].time);
                visit(&by_exit[joined..seen], &by_entry[left..left + leaving], &events);
                (joined, left) = (seen, left + leaving);
            }
        }
    }
}

impl<'d> RiskSets<'d> {
    pub(super) fn new(design: &'d Design, predictors: &[f64]) -> Self {
        let Design { terms, observations, .. } = design;
        let max_predictor = predictors.iter().copied().fold(f64::MIN, f64::max);
        let risks = Vec::from_iter(predictors.iter().map(|predictor| (predictor - max_predictor).exp()));
        let (mut times, mut events, mut means) = (Vec::new(), Vec::new(), Vec::new());
        let mut spans = vec![usize::MAX..usize::MAX; risks.len()];
        // The first term is the intercept, so the first of these totals is that of the risks.
        let [mut at_risk, mut ending] = [(); 2].map(|()| DVector::zeros(terms.nrows()));
        let add = |total: &mut DVector<f64>, row: usize, sign: f64| {
            total.axpy(sign * observations[row].weight * risks[row], &terms.column(row), 1.0)
        };
        design.sweep_risk_sets(|joining, leaving, tied| {
            for &row in joining {
                add(&mut at_risk, row, 1.0);
                spans[row].start = times.len();
            }
            for &row in leaving {
                add(&mut at_risk, row, -1.0);
                spans[row].end = times.len();
            }
            ending.fill(0.0);
            tied.iter().for_each(|&row| add(&mut ending, row, 1.0));
            let (count, time) = (tied.len(), observations[tied[0]].time);
            let weight = tied.iter().map(|&row| observations[row].weight).sum::<f64>() / count as f64;
            times.push(EventTime { time, factor: 1.0, events: events.len()..events.len() + count });
            for gone in (0..count).map(|turn| turn as f64 / count as f64) {
                let total = at_risk[0] - gone * ending[0];
                events.push(EfronStep { weight, hazard: weight / total, share_at_risk: 1.0 - gone });
                means.extend(
                    at_risk.iter().zip(&ending).map(|(at_risk, ending)| (at_risk - gone * ending) / total),
                );
            }
        });
        spans.iter_mut().for_each(|span| *span = span.start.min(times.len())..span.end.min(times.len()));
        let means = DMatrix::from_vec(terms.nrows(), events.len(), means);
        Self { design, times, events, spans, means, risks, max_predictor }
    }

    /// The same risk sets, where all that an event adds to a sum is multiplied by a `factor` of its time.
    pub(crate) fn times_factor(&self, factor: impl Fn(f64) -> f64) -> Self {
        let mut weighted = self.clone();
        weighted.times.iter_mut().for_each(|at| at.factor = factor(at.time));
        weighted
    }

    /// For each row, the total of each event's `values` times its hazard, over the events for which the row was at risk. Both have a column for each.
    fn accumulated(&self, values: &DMatrix<f64>) -> DMatrix<f64> {
        // A column holds the total over one time and all earlier ones. The other matrix holds what a tied row misses of that time.
        let [mut totals, mut missed] = [(); 2].map(|()| DMatrix::zeros(values.nrows(), self.times.len() + 1));
        for (nth, at) in self.times.iter().enumerate().rev() {
            let (mut total, earlier) = totals.columns_range_pair_mut(nth, nth + 1);
            total.copy_from(&earlier);
            for event in at.events.clone() {
                let EfronStep { hazard, share_at_risk, .. } = self.events[event];
                total.axpy(at.factor * hazard, &values.column(event), 1.0);
                missed.column_mut(nth).axpy(
                    at.factor * hazard * (1.0 - share_at_risk),
                    &values.column(event),
                    1.0,
                );
            }
        }
        DMatrix::from_fn(values.nrows(), self.spans.len(), |value, row| {
            let (Range { start, end }, has_event) =
                (self.spans[row].clone(), self.design.observations[row].outcome);
            totals[(value, start)] - totals[(value, end)] - has_event * missed[(value, start)]
        })
    }

    /// Each row's cumulative baseline hazard, on the scale of `risks`.
    fn hazards(&self) -> Vec<f64> {
        self.accumulated(&DMatrix::from_element(1, self.events.len(), 1.0)).data.into()
    }

    /// Each row's expected number of events while it was at risk.
    pub(crate) fn expected_events(&self) -> impl Iterator<Item = f64> {
        self.risks.iter().zip(self.hazards()).map(|(risk, hazard)| risk * hazard)
    }

    /// The log of each row's cumulative baseline hazard.
    pub(super) fn log_hazards(&self) -> impl Iterator<Item = f64> {
        self.hazards().into_iter().map(|hazard| hazard.max(0.0).ln() - self.max_predictor)
    }

    /// The amount by which the information falls short of that of a Poisson regression with the same expected events.
    pub(super) fn products_of_means(&self) -> DMatrix<f64> {
        let weights = self
            .times
            .iter()
            .flat_map(|at| self.events[at.events.clone()].iter().map(|event| at.factor * event.weight));
        weighted_products(&self.means, &Vec::from_iter(weights))
    }

    /// The information about the coefficients.
    pub(crate) fn information(&self) -> DMatrix<f64> {
        let rows = self.design.observations.iter().zip(self.expected_events());
        let weights = Vec::from_iter(rows.map(|(observation, expected)| observation.weight * expected));
        weighted_products(&self.design.terms, &self.design.shown_weights(&weights)) - self.products_of_means()
    }

    /// Each row's weighted part of the score, as `[terms, rows]`.
    pub(crate) fn score_residuals(&self) -> DMatrix<f64> {
        let (Design { terms, observations, .. }, hazards) = (self.design, self.hazards());
        let mean_at = |at: &EventTime| self.means.columns_range(at.events.clone()).column_mean();
        let (tied_means, mut residuals) =
            (Vec::from_iter(self.times.iter().map(mean_at)), self.accumulated(&self.means));
        for (row, (mut residual, observation)) in residuals.column_iter_mut().zip(observations).enumerate() {
            let risk = observation.weight * self.risks[row];
            residual.axpy(-risk * hazards[row], &terms.column(row), risk);
            if observation.outcome > 0.0 {
                let nth = self.spans[row].start;
                residual.axpy(
                    observation.weight * self.times[nth].factor,
                    &(terms.column(row) - &tied_means[nth]),
                    1.0,
                );
            }
        }
        residuals
    }
}
