//! Small regression trees with one output for each score.

use serde::{Deserialize, Serialize};

/// The number of bins of an input. The first is for missing values.
pub(super) const BINS: usize = 32;

/// `(input, low, high, takes_missing)`: the input's values from `low` to `high` go left, and so do missing
/// values if `takes_missing`.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct SplitCondition(pub(super) u16, pub(super) f32, pub(super) f32, pub(super) bool);

/// A node of a tree. A tree is stored in pre-order: each split, then its left subtree, then its right one.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum TreeNode {
    /// A condition, and the number of nodes in the left subtree.
    Split(SplitCondition, u16),
    /// What is added to each score.
    Leaf(Box<[f32]>),
}

/// Trees whose outputs are added up.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Forest(pub(super) Vec<Vec<TreeNode>>);

impl SplitCondition {
    #[inline]
    fn goes_left(self, inputs: &[f32]) -> bool {
        let Self(input, low, high, takes_missing) = self;
        let value = inputs[usize::from(input)];
        (low <= value) & (value <= high) | (takes_missing & value.is_nan())
    }
}

impl Forest {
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

    pub(super) fn scale(&mut self, factor: f32) {
        for node in self.0.iter_mut().flatten() {
            if let TreeNode::Leaf(changes) = node {
                changes.iter_mut().for_each(|change| *change *= factor);
            }
        }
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

/// How one input's values are binned.
pub(super) struct Binning {
    /// The largest value of each bin after the first. For a categorical input, that is the bin's only value.
    upper_edges: Vec<f32>,
    pub(super) is_categorical: bool,
}

impl Binning {
    /// Gives each of the commonest values a bin, or cuts at quantiles if a number has too many different
    /// values.
    pub(super) fn new(values: impl Iterator<Item = f32>, is_categorical: bool) -> Self {
        let mut values: Vec<f32> = values.filter(|value| !value.is_nan()).collect();
        values.sort_unstable_by(f32::total_cmp);
        let mut runs: Vec<&[f32]> = values.chunk_by(f32::eq).collect();
        let mut upper_edges: Vec<f32> = if is_categorical || runs.len() < BINS {
            runs.sort_by_key(|run| std::cmp::Reverse(run.len()));
            runs.iter().take(BINS - 1).map(|run| run[0]).collect()
        } else {
            (1..BINS).map(|bin| values[bin * values.len() / (BINS - 1) - 1]).collect()
        };
        upper_edges.sort_unstable_by(f32::total_cmp);
        upper_edges.dedup();
        Self { upper_edges, is_categorical }
    }

    /// The number of bins besides that of missing values.
    pub(super) fn len(&self) -> usize {
        self.upper_edges.len()
    }

    /// The condition that sends the bin `last` of `input` left, and for a number the bins below it too.
    pub(super) fn condition(&self, input: usize, last: u8, takes_missing: bool) -> SplitCondition {
        let top = self.upper_edges[usize::from(last) - 1];
        let (low, high) = match self.upper_edges.get(usize::from(last)) {
            _ if self.is_categorical => (top, top),
            Some(_) => (f32::MIN, top),
            None => (f32::MIN, f32::MAX),
        };
        SplitCondition(input as u16, low, high, takes_missing)
    }

    /// The bin of a value. A category that is too rare to have one counts as missing.
    pub(super) fn bin(&self, value: f32) -> u8 {
        let position = self
            .upper_edges
            .partition_point(|&top| top < value)
            .min(self.upper_edges.len().saturating_sub(1));
        let is_known = self
            .upper_edges
            .get(position)
            .is_some_and(|&top| !value.is_nan() && (!self.is_categorical || top == value));
        if is_known { position as u8 + 1 } else { 0 }
    }
}
