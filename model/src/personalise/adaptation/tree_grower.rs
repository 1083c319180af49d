//! Grows one regression tree from histograms of the loss's derivatives, with a Newton step in each leaf.

use super::loss::Derivatives;
use super::tree::{BINS, Binning, TreeNode};

/// The ridge penalty on a leaf's value, in units of a typical row's curvature.
const LEAF_PENALTY: f32 = 5.0;
const FEWEST_IN_A_LEAF: usize = 5;

/// A split in terms of bins: those from `first` to `last` go left.
#[derive(Clone, Copy)]
struct BinSplit {
    input: usize,
    first: u8,
    last: u8,
    takes_missing: bool,
}

pub(super) struct TreeGrower<'a> {
    /// For each input, its binning and each sample's bin.
    pub(super) inputs: &'a [(&'a Binning, Vec<u8>)],
    /// The inputs that this tree may use.
    pub(super) chosen: &'a [usize],
    /// For each sample, the derivatives by which splits are chosen. With several scores, they are taken along
    /// one contrast of the scores.
    pub(super) split_derivatives: &'a [Derivatives],
    /// The loss's derivatives for each sample and score, which set the leaves' values.
    pub(super) derivatives: &'a [Derivatives],
    /// Each sample's scores, to which the tree is added.
    pub(super) scores: &'a mut [f64],
    pub(super) score_count: usize,
    /// The loss's second derivative in a typical row.
    pub(super) typical_curvature: f32,
    pub(super) learning_rate: f32,
}

/// For each chosen input and bin: the sums of the two derivatives, the number of samples, and a spare SIMD
/// lane.
type Histograms = Vec<[[f32; 4]; BINS]>;

/// `a + factor * b`, lane by lane.
#[inline(always)]
fn plus<const N: usize>(a: [f32; N], b: [f32; N], factor: f32) -> [f32; N] {
    std::array::from_fn(|lane| a[lane] + factor * b[lane])
}

/// Moves the samples that go left to the front, and returns both parts.
fn partition(samples: &mut [u32], goes_left: impl Fn(u32) -> bool) -> (&mut [u32], &mut [u32]) {
    let mut left = 0;
    for next in 0..samples.len() {
        let is_left = goes_left(samples[next]);
        samples.swap(left, next);
        left += usize::from(is_left);
    }
    samples.split_at_mut(left)
}

impl TreeGrower<'_> {
    /// Grows a tree on the `training` samples. The `held_out` samples only have their scores moved. Both are
    /// reordered.
    pub(super) fn grow(mut self, training: &mut [u32], held_out: &mut [u32], depth: usize) -> Vec<TreeNode> {
        let (histograms, mut nodes) = (self.histograms(training), Vec::new());
        self.add_nodes([training, held_out], histograms, depth, &mut nodes);
        nodes
    }

    fn histograms(&self, samples: &[u32]) -> Histograms {
        let lanes = samples.iter().map(|&sample| self.split_derivatives[sample as usize]);
        let lanes = Vec::from_iter(lanes.map(|[descent, curvature]| [descent, curvature, 1.0, 0.0]));
        let mut histograms = vec![[[0.0; 4]; BINS]; self.chosen.len()];
        // Two inputs at a time, so that one's additions need not wait for the other's.
        for (pair, inputs) in histograms.chunks_mut(2).zip(self.chosen.chunks(2)) {
            let [first, last] = [inputs[0], inputs[inputs.len() - 1]].map(|input| &self.inputs[input].1[..]);
            let mut sums = [[[0.0; 4]; BINS]; 2];
            for (&sample, &sample_lanes) in samples.iter().zip(&lanes) {
                for (sums, bins) in sums.iter_mut().zip([first, last]) {
                    let sum = &mut sums[usize::from(bins[sample as usize]) % BINS];
                    *sum = plus(*sum, sample_lanes, 1.0);
                }
            }
            pair.copy_from_slice(&sums[..pair.len()]);
        }
        histograms
    }

    /// Appends the subtree of these samples to `nodes`. The `histograms` are those of the training samples,
    /// or empty where the tree ends.
    fn add_nodes(
        &mut self,
        [training, held_out]: [&mut [u32]; 2],
        mut histograms: Histograms,
        depth: usize,
        nodes: &mut Vec<TreeNode>,
    ) {
        let Some(split) = self.best_split(&histograms) else {
            return nodes.push(self.leaf(training, held_out));
        };
        let (binning, bins) = &self.inputs[split.input];
        let is_left: [bool; BINS] = std::array::from_fn(|bin| match bin {
            0 => split.takes_missing,
            _ => (split.first..=split.last).contains(&(bin as u8)),
        });
        let goes_left = |sample: u32| is_left[usize::from(bins[sample as usize]) % BINS];
        let ((training_left, training_right), (held_out_left, held_out_right)) =
            (partition(training, goes_left), partition(held_out, goes_left));

        // The larger child's histograms are the parent's minus the smaller child's.
        let (is_left_smaller, mut smaller) = (training_left.len() < training_right.len(), Vec::new());
        if depth > 1 {
            smaller = self.histograms(if is_left_smaller { training_left } else { training_right });
            let both = histograms.as_flattened_mut().iter_mut().zip(smaller.as_flattened());
            both.for_each(|(whole, part)| *whole = plus(*whole, *part, -1.0));
        } else {
            histograms.clear();
        }
        let [left, right] = if is_left_smaller { [smaller, histograms] } else { [histograms, smaller] };

        let (parent, condition) =
            (nodes.len(), binning.condition(split.input, split.last, split.takes_missing));
        nodes.push(TreeNode::Split(condition, 0));
        self.add_nodes([training_left, held_out_left], left, depth - 1, nodes);
        nodes[parent] = TreeNode::Split(condition, (nodes.len() - parent - 1) as u16);
        self.add_nodes([training_right, held_out_right], right, depth - 1, nodes);
    }

    fn leaf(&mut self, training: &[u32], held_out: &[u32]) -> TreeNode {
        let span = |sample: u32| sample as usize * self.score_count..(sample as usize + 1) * self.score_count;
        let mut totals = vec![[0.0, LEAF_PENALTY * self.typical_curvature]; self.score_count];
        for &sample in training {
            totals
                .iter_mut()
                .zip(&self.derivatives[span(sample)])
                .for_each(|(sum, in_score)| *sum = plus(*sum, *in_score, 1.0));
        }
        let changes: Box<[f32]> =
            totals.iter().map(|[descent, curvature]| self.learning_rate * descent / curvature).collect();
        for &sample in training.iter().chain(held_out) {
            self.scores[span(sample)]
                .iter_mut()
                .zip(&changes)
                .for_each(|(score, &change)| *score += f64::from(change));
        }
        TreeNode::Leaf(changes)
    }

    fn best_split(&self, histograms: &Histograms) -> Option<BinSplit> {
        let total = histograms.first()?.iter().fold([0.0; 4], |sum, &bin| plus(sum, bin, 1.0));
        let penalty = LEAF_PENALTY * self.typical_curvature;
        let loss_reduction = |[descent, curvature, ..]: [f32; 4]| descent * descent / (curvature + penalty);
        let mut best = (loss_reduction(total) + 1e-9, None);
        for (&input, sums) in self.chosen.iter().zip(histograms) {
            let (binning, mut below) = (self.inputs[input].0, [0.0; 4]);
            for last in (1..=binning.len()).filter(|&bin| sums[bin][2] > 0.0) {
                below = plus(sums[last], below, f32::from(!binning.is_categorical));
                for takes_missing in [false, true] {
                    let left = plus(below, sums[0], f32::from(takes_missing));
                    let right = plus(total, left, -1.0);
                    let gain = loss_reduction(left) + loss_reduction(right);
                    if gain > best.0 && left[2].min(right[2]) >= FEWEST_IN_A_LEAF as f32 {
                        let (first, last) = (if binning.is_categorical { last as u8 } else { 1 }, last as u8);
                        best = (gain, Some(BinSplit { input, first, last, takes_missing }));
                    }
                }
            }
        }
        best.1
    }
}
