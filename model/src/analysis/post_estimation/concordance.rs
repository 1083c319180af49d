//! Counting each row's concordant pairs within a site, for Harrell's C.

use crate::analysis::design::{Design, Observation};
use crate::math::glm::Family;

/// The total weight below any rank, as weights come and go (Fenwick, 1994).
struct RankWeights(Vec<f64>);

impl RankWeights {
    fn add(&mut self, rank: usize, weight: f64) {
        let mut node = rank + 1;
        while node <= self.0.len() {
            self.0[node - 1] += weight;
            node += node & node.wrapping_neg();
        }
    }

    fn below(&self, rank: usize) -> f64 {
        let nodes = std::iter::successors(Some(rank), |&node| Some(node & node.wrapping_sub(1)));
        nodes.take_while(|&node| node > 0).map(|node| self.0[node - 1]).sum()
    }

    /// The weight below a `rank` with half of that at it, and all weight.
    fn lower_and_all(&self, rank: usize) -> [f64; 2] {
        [(self.below(rank) + self.below(rank + 1)) / 2.0, self.below(self.0.len())]
    }
}

/// For each row of a `design`, the weight of its pairs that the `scores` put in the right order, and of all its pairs that have an order.
/// A tie in the scores counts as half. Unless the design is of times, the higher outcome is taken for the earlier event.
pub(super) fn pairs(mut design: Design, scores: &[f32]) -> Vec<[f64; 2]> {
    if design.family != Family::Cox {
        design
            .observations
            .iter_mut()
            .for_each(|row| *row = Observation { time: -row.outcome, outcome: 1.0, ..*row });
    }
    let mut sorted = scores.to_vec();
    sorted.sort_unstable_by(f32::total_cmp);
    let rank = |row: usize| sorted.partition_point(|&score| score < scores[row]).min(scores.len() - 1);
    let [mut at_risk, mut events] = [(); 2].map(|()| RankWeights(vec![0.0; scores.len()]));
    let (mut pairs, mut is_at_risk) = (vec![[0.0; 2]; scores.len()], vec![false; scores.len()]);
    // A row is compared with the events that come while it is at risk: those so far when it leaves, less those so far when it joins.
    let mut toggle = |row: usize,
                      (at_risk, events): (&mut RankWeights, &RankWeights),
                      pairs: &mut [[f64; 2]],
                      joins: bool| {
        if std::mem::replace(&mut is_at_risk[row], joins) != joins {
            let ([lower, all], sign) = (events.lower_and_all(rank(row)), if joins { 1.0 } else { -1.0 });
            at_risk.add(rank(row), sign * design.observations[row].weight);
            pairs[row] = [pairs[row][0] - sign * (all - lower), pairs[row][1] - sign * all];
        }
    };
    design.sweep_risk_sets(|joining, leaving, tied| {
        let is_tied = |row: usize| design.observations[row].outcome > 0.0;
        joining
            .iter()
            .filter(|&&row| !is_tied(row))
            .for_each(|&row| toggle(row, (&mut at_risk, &events), &mut pairs, true));
        leaving.iter().for_each(|&row| toggle(row, (&mut at_risk, &events), &mut pairs, false));
        for &row in tied {
            pairs[row] = at_risk.lower_and_all(rank(row));
            events.add(rank(row), design.observations[row].weight);
        }
        tied.iter().for_each(|&row| toggle(row, (&mut at_risk, &events), &mut pairs, true));
    });
    (0..scores.len()).for_each(|row| toggle(row, (&mut at_risk, &events), &mut pairs, false));
    pairs
        .iter()
        .zip(&design.observations)
        .map(|(pairs, row)| pairs.map(|weight| weight * row.weight))
        .collect()
}

#[cfg(test)]
mod tests {
    use nalgebra::DMatrix;
    use proptest::prelude::*;

    use super::*;
    use crate::data::Patients;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn the_counts_are_those_of_all_pairs(rows in prop::collection::vec((0..4u8, 1..6u8, any::<bool>(), 0..4u8, 1..3u8), 1..25)) {
            let observe = |&(entry, days, has_event, _, weight): &(u8, u8, bool, u8, u8)| {
                Observation { outcome: has_event.into(), entry: entry.into(), time: (entry + days).into(), weight: weight.into() }
            };
            let (all, scores) = (Vec::from_iter(rows.iter().map(observe)), Vec::from_iter(rows.iter().map(|row| f32::from(row.3))));
            let mut expected = vec![[0.0; 2]; all.len()];
            for (first, second) in (0..all.len()).flat_map(|first| (0..all.len()).map(move |second| (first, second))) {
                let (event, other) = (all[first], all[second]);
                if event.outcome > 0.0 && f64::from(other.entry) < event.time && (other.time, -other.outcome) > (event.time, -1.0) {
                    let order = (f64::from(scores[first] > scores[second]) + f64::from(scores[first] >= scores[second])) / 2.0;
                    let weight = event.weight * other.weight;
                    [first, second].into_iter().for_each(|row| expected[row] = [expected[row][0] + weight * order, expected[row][1] + weight]);
                }
            }
            let design = Design::new((Family::Cox, 1..1), ((0..all.len()).collect(), &Patients::default()), DMatrix::zeros(1, all.len()), all);
            prop_assert_eq!(pairs(design, &scores), expected);
        }
    }
}
