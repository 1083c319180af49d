//! How well scores tell patients apart: the AUC of a logistic regression over all sites, and otherwise the concordance within them.
//!
//! For the AUC, each patient is placed in a histogram of the scores of those with the other outcome. The histograms' errors cancel to first order
//! in the total of those placements, which also give the variance of DeLong, DeLong and Clarke-Pearson (1988).

use serde::{Deserialize, Serialize};

use super::concordance::pairs;
use crate::analysis::design::Design;
use crate::analysis::summaries::{PooledMeans, Sample, part_of};
use crate::disclosure::{NoisyCount, SecretWeights};
use crate::math::random::Seed;
use crate::results::{Coefficient, Statistic, StatisticKind};

/// Each pair is counted for both of its patients, so a patient's influence on the concordance is twice their part of its totals.
const PAIRED_VARIANCE: f64 = 4.0;

/// For the rows without the event and for those with it, the share with scores up to each edge of a histogram.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ScoreDistributions(Vec<(f64, [f64; 2])>);

/// A site's counts of the rows of a `design` in each cell between some `edges`, by their outcome.
pub(super) fn count_scores(
    design: &Design,
    scores: &[f32],
    edges: &[f64],
    weights: SecretWeights,
) -> Vec<[NoisyCount; 2]> {
    let mut counts = vec![[0.0; 2]; edges.len() + 1];
    for (observation, &score) in design.observations.iter().zip(scores) {
        counts[part_of(score, edges, |&edge| edge)][usize::from(observation.outcome > 0.0)] +=
            observation.weight;
    }
    let key = Seed(0).named("scores").of_numbers(edges.iter());
    (0..)
        .zip(counts)
        .map(|(cell, counts)| {
            [0, 1]
                .map(|outcome| NoisyCount::of_cell(counts[outcome], key.at(cell).at(outcome as u64), weights))
        })
        .collect()
}

impl ScoreDistributions {
    /// From the total of the sites' [counts](count_scores).
    pub(super) fn new(edges: &[f64], counts: &[[NoisyCount; 2]]) -> Self {
        let up_to = |cells: usize, outcome: usize| {
            counts[..cells].iter().map(|counts| counts[outcome].get()).sum::<f64>()
        };
        let shares = |cells: usize| {
            [0, 1].map(|outcome| up_to(cells, outcome) / up_to(counts.len(), outcome).max(1.0))
        };
        Self((1..).zip(edges).map(|(cells, &edge)| (edge, shares(cells))).collect())
    }

    /// The share of the rows with an `outcome` whose scores are below this one. Beyond the edges all scores count as tied.
    fn below(&self, score: f32, outcome: usize) -> f64 {
        let cell = part_of(score, &self.0, |&(edge, _)| edge);
        match (cell.checked_sub(1).map(|before| self.0[before]), self.0.get(cell)) {
            (Some((start, from)), Some(&(end, to))) => {
                from[outcome] + (to[outcome] - from[outcome]) * (f64::from(score) - start) / (end - start)
            }
            (first, last) => {
                (first.map_or(0.0, |(_, from)| from[outcome]) + last.map_or(1.0, |(_, to)| to[outcome])) / 2.0
            }
        }
    }

    /// The AUC that the histograms themselves have.
    fn auc(&self) -> f64 {
        let shares = || self.0.iter().map(|&(_, shares)| shares);
        let cells = [[0.0; 2]].into_iter().chain(shares()).zip(shares().chain([[1.0; 2]]));
        cells.map(|(from, to)| (to[1] - from[1]) * (from[0] + to[0]) / 2.0).sum()
    }

    /// For each row: whether it has the event, its placement if so, and its placement if not.
    pub(super) fn placements(&self, design: &Design, scores: &[f32]) -> Sample<3> {
        Sample::of(design.observations.iter().zip(scores).enumerate().map(|(index, (row, &score))| {
            let values = if row.outcome > 0.0 {
                [1.0, self.below(score, 0), 0.0]
            } else {
                [0.0, 0.0, 1.0 - self.below(score, 1)]
            };
            (design.patient(index), row.weight, values)
        }))
    }

    /// The AUC, from the `means` of the [placements](Self::placements).
    pub(super) fn statistic(&self, means: &PooledMeans<3>) -> Option<Statistic> {
        let draws = means.estimates(0, |[risk, of_events, of_others]| {
            let [events, others] = [of_events / risk, of_others / (1.0 - risk)];
            (
                events + others - self.auc(),
                [others / (1.0 - risk) - events / risk, risk.recip(), (1.0 - risk).recip()],
            )
        })?;
        as_a_share(StatisticKind::Auc, &draws)
    }
}

fn as_a_share(kind: StatisticKind, draws: &[(f64, f64)]) -> Option<Statistic> {
    Some(Statistic::estimate(kind, &Coefficient::pooled("", draws, f64::INFINITY).ok()?, |share| {
        share.clamp(0.0, 1.0)
    }))
}

/// For each row, the share of its pairs that are concordant. Its weight is their number, over that of all sites' `rows`.
pub(super) fn concordant_shares(design: Design, scores: &[f32], rows: f64) -> Sample<3> {
    let patients = Vec::from_iter((0..design.rows.len()).map(|index| design.patient(index)));
    let each = patients
        .into_iter()
        .zip(pairs(design, scores))
        .filter(|&(_, [_, all])| all > f64::from(f32::EPSILON));
    Sample::of(each.map(|(patient, [concordant, all])| (patient, all / rows, [concordant / all, 0.0, 0.0])))
}

/// The concordance, from the `means` of the [`concordant_shares`].
pub(super) fn concordance(means: &PooledMeans<3>) -> Option<Statistic> {
    let draws = means.estimates(0, |[share, ..]| (share, [PAIRED_VARIANCE.sqrt(), 0.0, 0.0]))?;
    as_a_share(StatisticKind::Concordance, &draws)
}
