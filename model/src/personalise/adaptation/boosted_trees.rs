//! The boosted trees of a site file of format 2, with one output for each score. They are applied as they were, and no longer grown.

use serde::{Deserialize, Serialize};

/// `(input, low, high, takes_missing)`: the input's values from `low` to `high` go left, and so do missing
/// values if `takes_missing`.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct SplitCondition(u16, f32, f32, bool);

/// A node of a tree. A tree is stored in pre-order: each split, then its left subtree, then its right one.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum TreeNode {
    /// A condition, and the number of nodes in the left subtree.
    Split(SplitCondition, u16),
    /// What is added to each score.
    Leaf(Box<[f32]>),
}

/// Trees whose outputs are added up.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct BoostedTrees(Vec<Vec<TreeNode>>);

impl SplitCondition {
    #[inline]
    fn goes_left(self, inputs: &[f32]) -> bool {
        let Self(input, low, high, takes_missing) = self;
        let value = inputs[usize::from(input)];
        (low <= value) & (value <= high) | (takes_missing & value.is_nan())
    }
}

impl BoostedTrees {
    /// Adds the trees' outputs for one row's `inputs` to its `scores`.
    pub(super) fn add_to(&self, scores: &mut [f64], inputs: &[f32]) {
        for nodes in &self.0 {
            let mut next = 0;
            while let Some(&TreeNode::Split(condition, left)) = nodes.get(next) {
                next += 1 + if condition.goes_left(inputs) { 0 } else { usize::from(left) };
            }
            if let Some(TreeNode::Leaf(changes)) = nodes.get(next) {
                scores.iter_mut().zip(changes).for_each(|(score, &change)| *score += f64::from(change));
            }
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Whether it can be applied to so many inputs and scores.
    pub(super) fn fits(&self, inputs: usize, scores: usize) -> bool {
        self.0.iter().flatten().all(|node| match node {
            TreeNode::Split(SplitCondition(input, ..), _) => usize::from(*input) < inputs,
            TreeNode::Leaf(changes) => {
                changes.len() == scores && changes.iter().all(|change| change.is_finite())
            }
        })
    }
}
