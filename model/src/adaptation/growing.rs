//! Growing one tree on histograms.

use super::tree::{BINS, Binning, Node};

/// In rows' worth of curvature.
const LEAF_PENALTY: f32 = 5.0;
const FEWEST_IN_A_LEAF: usize = 5;

/// The loss's downward slope in a score, and its curvature.
pub(super) type Slope = [f32; 2];

/// A test in terms of bins.
#[derive(Clone, Copy)]
struct Cut {
    input: usize,
    first: u8,
    last: u8,
    takes_gaps: bool,
}

pub(super) struct Grower<'a> {
    /// For each input, its binning and each sample's bin.
    pub(super) inputs: &'a [(&'a Binning, Vec<u8>)],
    /// The inputs that this tree may use.
    pub(super) chosen: &'a [usize],
    /// For each sample, the slope by which cuts are chosen. With several scores, that is one direction among them.
    pub(super) guides: &'a [Slope],
    /// For each sample and score.
    pub(super) slopes: &'a [Slope],
    /// Each sample's, to which the tree is added.
    pub(super) scores: &'a mut [f64],
    pub(super) score_count: usize,
    /// The curvature of a usual row.
    pub(super) curvature: f32,
    pub(super) rate: f32,
}

/// For each chosen input and bin: the guides' sums, the number of samples, and a lane to spare.
type Histograms = Vec<[[f32; 4]; BINS]>;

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

impl Grower<'_> {
    /// A tree for the `fitted` samples. The `others` only follow along. Both are reordered.
    pub(super) fn grow(mut self, fitted: &mut [u32], others: &mut [u32], depth: usize) -> Vec<Node> {
        let (histograms, mut nodes) = (self.histograms(fitted), Vec::new());
        self.add_nodes([fitted, others], histograms, depth, &mut nodes);
        nodes
    }

    fn histograms(&self, samples: &[u32]) -> Histograms {
        let guides = samples.iter().map(|&sample| self.guides[sample as usize]);
        let guides = Vec::from_iter(guides.map(|[pull, curvature]| [pull, curvature, 1.0, 0.0]));
        let mut all = vec![[[0.0; 4]; BINS]; self.chosen.len()];
        // Two inputs at a time, so that one's additions need not wait for the other's.
        for (pair, inputs) in all.chunks_mut(2).zip(self.chosen.chunks(2)) {
            let [first, last] = [inputs[0], inputs[inputs.len() - 1]].map(|input| &self.inputs[input].1[..]);
            let mut sums = [[[0.0; 4]; BINS]; 2];
            for (&sample, &guide) in samples.iter().zip(&guides) {
                for (sums, bins) in sums.iter_mut().zip([first, last]) {
                    let sum = &mut sums[usize::from(bins[sample as usize]) % BINS];
                    *sum = plus(*sum, guide, 1.0);
                }
            }
            pair.copy_from_slice(&sums[..pair.len()]);
        }
        all
    }

    /// `histograms` are those of the fitted samples, or empty where the tree ends.
    fn add_nodes(
        &mut self,
        [fitted, others]: [&mut [u32]; 2],
        mut histograms: Histograms,
        depth: usize,
        nodes: &mut Vec<Node>,
    ) {
        let Some(cut) = self.best_cut(&histograms) else { return nodes.push(self.leaf(fitted, others)) };
        let (binning, bins) = &self.inputs[cut.input];
        let is_left: [bool; BINS] = std::array::from_fn(|bin| match bin {
            0 => cut.takes_gaps,
            _ => (cut.first..=cut.last).contains(&(bin as u8)),
        });
        let goes_left = |sample: u32| is_left[usize::from(bins[sample as usize]) % BINS];
        let ((fitted_left, fitted_right), (others_left, others_right)) =
            (partition(fitted, goes_left), partition(others, goes_left));

        // The larger part's histograms are what the smaller part's leave.
        let (is_left_smaller, mut smaller) = (fitted_left.len() < fitted_right.len(), Vec::new());
        if depth > 1 {
            smaller = self.histograms(if is_left_smaller { fitted_left } else { fitted_right });
            let both = histograms.as_flattened_mut().iter_mut().zip(smaller.as_flattened());
            both.for_each(|(all, part)| *all = plus(*all, *part, -1.0));
        } else {
            histograms.clear();
        }
        let [left, right] = if is_left_smaller { [smaller, histograms] } else { [histograms, smaller] };

        let (own, test) = (nodes.len(), binning.test(cut.input, cut.last, cut.takes_gaps));
        nodes.push(Node::Split(test, 0));
        self.add_nodes([fitted_left, others_left], left, depth - 1, nodes);
        nodes[own] = Node::Split(test, (nodes.len() - own - 1) as u16);
        self.add_nodes([fitted_right, others_right], right, depth - 1, nodes);
    }

    fn leaf(&mut self, fitted: &[u32], others: &[u32]) -> Node {
        let place =
            |sample: u32| sample as usize * self.score_count..(sample as usize + 1) * self.score_count;
        let mut totals = vec![[0.0, LEAF_PENALTY * self.curvature]; self.score_count];
        for &sample in fitted {
            totals
                .iter_mut()
                .zip(&self.slopes[place(sample)])
                .for_each(|(sum, own)| *sum = plus(*sum, *own, 1.0));
        }
        let changes: Box<[f32]> =
            totals.iter().map(|[pull, curvature]| self.rate * pull / curvature).collect();
        for &sample in fitted.iter().chain(others) {
            self.scores[place(sample)]
                .iter_mut()
                .zip(&changes)
                .for_each(|(score, &change)| *score += f64::from(change));
        }
        Node::Leaf(changes)
    }

    fn best_cut(&self, histograms: &Histograms) -> Option<Cut> {
        let total = histograms.first()?.iter().fold([0.0; 4], |sum, &bin| plus(sum, bin, 1.0));
        let penalty = LEAF_PENALTY * self.curvature;
        let worth = |[pull, curvature, ..]: [f32; 4]| pull * pull / (curvature + penalty);
        let mut best = (worth(total) + 1e-9, None);
        for (&input, sums) in self.chosen.iter().zip(histograms) {
            let (binning, mut below) = (self.inputs[input].0, [0.0; 4]);
            for last in (1..=binning.len()).filter(|&bin| sums[bin][2] > 0.0) {
                below = plus(sums[last], below, f32::from(!binning.is_label));
                for takes_gaps in [false, true] {
                    let left = plus(below, sums[0], f32::from(takes_gaps));
                    let right = plus(total, left, -1.0);
                    let gain = worth(left) + worth(right);
                    if gain > best.0 && left[2].min(right[2]) >= FEWEST_IN_A_LEAF as f32 {
                        let (first, last) = (if binning.is_label { last as u8 } else { 1 }, last as u8);
                        best = (gain, Some(Cut { input, first, last, takes_gaps }));
                    }
                }
            }
        }
        best.1
    }
}
