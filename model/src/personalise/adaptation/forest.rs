//! A field's forest, as a site file holds it. It moves the prediction, and offers recorded values as donors for draws.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::math::random::Random;

/// `(input, threshold, right)`. An input above the threshold goes to the node that lies `right` places on, and any other to the next
/// node. In a leaf, `right` is zero and the first member is the leaf's number.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Node(pub(super) u16, pub(super) f32, pub(super) u16);

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Tree {
    /// The nodes in pre-order.
    pub(super) nodes: Vec<Node>,
    /// Each leaf's mean of each output.
    pub(super) means: Vec<f32>,
    /// For a number, one of each leaf's recorded values.
    pub(super) donors: Vec<f32>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Forest {
    pub(super) trees: Vec<Tree>,
    /// Its weight against the prediction that it is applied to.
    pub(super) weight: f64,
}

impl Tree {
    /// The number of the leaf that these `inputs` reach.
    #[inline]
    fn leaf(&self, inputs: &[f32]) -> usize {
        let mut place = 0;
        loop {
            let Node(input, threshold, right) = self.nodes[place];
            if right == 0 {
                return input.into();
            }
            place += if inputs[usize::from(input)] > threshold { right.into() } else { 1 };
        }
    }

    fn fits(&self, inputs: usize, outputs: usize) -> bool {
        let is_sound = |(place, &Node(input, _, right)): (usize, &Node)| match right {
            0 => usize::from(input) < self.means.len() / outputs,
            _ => usize::from(input) < inputs && place + usize::from(right) < self.nodes.len(),
        };
        !self.nodes.is_empty()
            && self.nodes.iter().enumerate().all(is_sound)
            && self.means.iter().chain(&self.donors).all(|value| value.is_finite())
    }
}

impl Forest {
    /// Moves the `outputs` of a row with these `inputs`.
    pub(super) fn apply(&self, outputs: &mut [f64], inputs: &[f32]) {
        let share = self.weight / self.trees.len() as f64;
        outputs.iter_mut().for_each(|output| *output *= 1.0 - self.weight);
        for tree in &self.trees {
            let means = &tree.means[tree.leaf(inputs) * outputs.len()..];
            outputs.iter_mut().zip(means).for_each(|(output, &mean)| *output += share * f64::from(mean));
        }
    }

    /// The donor of a random tree, as often as the forest's weight says.
    pub(super) fn draw(&self, inputs: &[f32], random: &mut Random) -> Option<f64> {
        let tree =
            random.random_bool(self.weight).then(|| &self.trees[random.random_range(0..self.trees.len())])?;
        tree.donors.get(tree.leaf(inputs)).map(|&donor| donor.into())
    }

    /// Whether it can be applied to so many inputs and outputs.
    pub(super) fn fits(&self, inputs: usize, outputs: usize) -> bool {
        !self.trees.is_empty()
            && (0.0..=1.0).contains(&self.weight)
            && self.trees.iter().all(|tree| tree.fits(inputs, outputs))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::math::random::Seed;

    #[test]
    fn a_forest_moves_a_prediction_by_its_weight_and_gives_donors_as_often() {
        let nodes = vec![Node(1, 0.5, 2), Node(0, 0.0, 0), Node(1, 0.0, 0)];
        let forest = Forest {
            trees: vec![Tree { nodes, means: vec![-2.0, 6.0], donors: vec![-1.0, 7.0] }],
            weight: 0.25,
        };
        let mut outputs = [2.0];
        forest.apply(&mut outputs, &[0.0, 1.0]);
        assert_eq!(outputs, [3.0]);
        let mut random = Seed(1).stream();
        let donors = Vec::from_iter((0..2000).filter_map(|_| forest.draw(&[1.0, 0.0], &mut random)));
        assert!((440..560).contains(&donors.len()) && donors.iter().all(|&donor| donor == -1.0));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn any_tree_that_passes_the_check_ends_in_one_of_its_leaves(
            nodes in prop::collection::vec((0..3u16, -1.0..1.0f32, 0..3u16), 0..5),
            leaves in 0..4usize,
            inputs in [-1.0..1.0f32, -1.0..1.0f32],
        ) {
            let nodes = nodes.into_iter().map(|(input, threshold, right)| Node(input, threshold, right)).collect();
            let tree = Tree { nodes, means: vec![0.0; leaves], donors: Vec::new() };
            prop_assert!(!tree.fits(2, 1) || tree.leaf(&inputs) < leaves);
        }
    }
}
