//! Small regression trees with one output for each score.

use serde::{Deserialize, Serialize};

/// An input's values fall in so many bins, of which the first is for gaps.
pub(super) const BINS: usize = 32;

/// The values from `low` to `high` go left, and gaps if `takes_gaps`.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct Test(pub(super) u16, pub(super) f32, pub(super) f32, pub(super) bool);

/// The nodes of a tree follow one another, each before its left and then its right part.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub(super) enum Node {
    /// With the number of nodes in its left part.
    Split(Test, u16),
    Leaf(Box<[f32]>),
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(super) struct Forest(pub(super) Vec<Vec<Node>>);

impl Test {
    #[inline]
    fn goes_left(self, inputs: &[f32]) -> bool {
        let Self(input, low, high, takes_gaps) = self;
        let value = inputs[usize::from(input)];
        (low <= value) & (value <= high) | (takes_gaps & value.is_nan())
    }
}

impl Forest {
    pub(super) fn add_to(&self, scores: &mut [f64], inputs: &[f32]) {
        for nodes in &self.0 {
            let mut next = 0;
            while let Some(&Node::Split(test, left)) = nodes.get(next) {
                next += 1 + if test.goes_left(inputs) { 0 } else { usize::from(left) };
            }
            if let Some(Node::Leaf(changes)) = nodes.get(next) {
                scores.iter_mut().zip(changes).for_each(|(score, &change)| *score += f64::from(change));
            }
        }
    }

    pub(super) fn scale(&mut self, factor: f32) {
        for node in self.0.iter_mut().flatten() {
            if let Node::Leaf(changes) = node {
                changes.iter_mut().for_each(|change| *change *= factor);
            }
        }
    }

    pub(super) fn fits(&self, inputs: usize, scores: usize) -> bool {
        self.0.iter().flatten().all(|node| match node {
            Node::Split(Test(input, ..), _) => usize::from(*input) < inputs,
            Node::Leaf(changes) => changes.len() == scores && changes.iter().all(|change| change.is_finite()),
        })
    }
}

/// How one input's values are binned.
pub(super) struct Binning {
    /// The largest value of each bin after the first. For a label, that is its only value.
    tops: Vec<f32>,
    pub(super) is_label: bool,
}

impl Binning {
    pub(super) fn new(values: impl Iterator<Item = f32>, is_label: bool) -> Self {
        let mut values: Vec<f32> = values.filter(|value| !value.is_nan()).collect();
        values.sort_unstable_by(f32::total_cmp);
        let mut runs: Vec<&[f32]> = values.chunk_by(f32::eq).collect();
        let mut tops: Vec<f32> = if is_label || runs.len() < BINS {
            runs.sort_by_key(|run| std::cmp::Reverse(run.len()));
            runs.iter().take(BINS - 1).map(|run| run[0]).collect()
        } else {
            (1..BINS).map(|bin| values[bin * values.len() / (BINS - 1) - 1]).collect()
        };
        tops.sort_unstable_by(f32::total_cmp);
        tops.dedup();
        Self { tops, is_label }
    }

    /// The bins after the first.
    pub(super) fn len(&self) -> usize {
        self.tops.len()
    }

    /// The test that sends the bin `last` of `input` left; for a number, the bins below it too.
    pub(super) fn test(&self, input: usize, last: u8, takes_gaps: bool) -> Test {
        let top = self.tops[usize::from(last) - 1];
        let (low, high) = match self.tops.get(usize::from(last)) {
            _ if self.is_label => (top, top),
            Some(_) => (f32::MIN, top),
            None => (f32::MIN, f32::MAX),
        };
        Test(input as u16, low, high, takes_gaps)
    }

    /// A rare label counts as a gap.
    pub(super) fn bin(&self, value: f32) -> u8 {
        let place = self.tops.partition_point(|&top| top < value).min(self.tops.len().saturating_sub(1));
        let is_known =
            self.tops.get(place).is_some_and(|&top| !value.is_nan() && (!self.is_label || top == value));
        if is_known { place as u8 + 1 } else { 0 }
    }
}
