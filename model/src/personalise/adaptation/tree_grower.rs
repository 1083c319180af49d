//! Grows one extremely randomised tree (Geurts, Ernst and Wehenkel, 2006): each input gets a random threshold, and the best of these
//! splits the node.

use std::array::from_fn;

use rand::Rng;
use rand::seq::SliceRandom;

use super::forest::Node;
use super::ranks::{BLOCK, Block, RankedInputs};
use crate::math::kernels::vectorised;
use crate::math::random::Random;

/// A larger node's split is chosen on so many of its samples.
const MOST_IN_A_SEARCH: usize = 256;
/// A node whose targets vary less than this is a leaf.
const LEAST_VARIANCE: f32 = 1e-4;

/// What the trees of one field are grown on.
pub(super) struct TreeGrower<'a> {
    pub(super) inputs: &'a RankedInputs,
    /// Each sample's ranks.
    pub(super) ranks: &'a [Block],
    /// Each sample's targets, of which there are `outputs`.
    pub(super) targets: &'a [f32],
    pub(super) outputs: usize,
    pub(super) fewest_in_a_leaf: usize,
}

/// A tree while it grows.
struct Growth<'r, F> {
    nodes: Vec<Node>,
    leaves: u16,
    random: &'r mut Random,
    /// The targets by which the node at hand is split.
    contrasts: Vec<f32>,
    signs: Vec<f32>,
    on_leaf: F,
}

/// Samples with a higher rank in the input go right.
#[derive(Clone, Copy)]
struct RankSplit {
    input: usize,
    rank: u8,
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
    /// Grows a tree on the samples `in_bag`, and calls `on_leaf` with each leaf's part of them and of those `out_of_bag`.
    pub(super) fn grow(
        &self,
        [in_bag, out_of_bag]: [&mut [u32]; 2],
        random: &mut Random,
        on_leaf: impl FnMut(&[u32], &[u32]),
    ) -> Vec<Node> {
        in_bag.shuffle(random);
        let signs = Vec::from_iter((0..self.outputs).map(|output| if output % 2 == 0 { 1.0 } else { -1.0 }));
        let mut growth =
            Growth { nodes: Vec::new(), leaves: 0, random, contrasts: Vec::new(), signs, on_leaf };
        self.add_nodes([in_bag, out_of_bag], &mut growth);
        growth.nodes
    }

    fn add_nodes(
        &self,
        [in_bag, out_of_bag]: [&mut [u32]; 2],
        growth: &mut Growth<impl FnMut(&[u32], &[u32])>,
    ) {
        let Some(RankSplit { input, rank }) = self.split(in_bag, growth) else {
            growth.nodes.push(Node(growth.leaves, 0.0, 0));
            growth.leaves += 1;
            return (growth.on_leaf)(in_bag, out_of_bag);
        };
        let (ranks, width) = (self.ranks.as_flattened(), self.inputs.blocks() * BLOCK);
        let goes_left = |sample: u32| ranks[sample as usize * width + input] <= rank;
        let ((in_left, in_right), (out_left, out_right)) =
            (partition(in_bag, goes_left), partition(out_of_bag, goes_left));
        let parent = growth.nodes.len();
        growth.nodes.push(Node(input as u16, self.inputs.threshold(input, rank), 0));
        self.add_nodes([in_left, out_left], growth);
        growth.nodes[parent].2 = (growth.nodes.len() - parent) as u16;
        self.add_nodes([in_right, out_right], growth);
    }

    fn split<F>(
        &self,
        in_bag: &[u32],
        Growth { random, contrasts, signs, .. }: &mut Growth<F>,
    ) -> Option<RankSplit> {
        if in_bag.len() < 2 * self.fewest_in_a_leaf {
            return None;
        }
        // A rare category may be absent from the first search, or cancel out in its contrast.
        let first = in_bag.len().min(MOST_IN_A_SEARCH);
        let searches = 1 + usize::from(first < in_bag.len()) + usize::from(self.outputs > 1);
        [first, in_bag.len(), in_bag.len()].into_iter().take(searches).find_map(|count| {
            // Several outputs are split along a random contrast, which costs no more than one.
            signs.shuffle(random);
            let contrast = |&sample: &u32| -> f32 {
                let targets = &self.targets[sample as usize * self.outputs..];
                signs.iter().zip(targets).map(|(sign, target)| sign * target).sum()
            };
            contrasts.clear();
            contrasts.extend(in_bag[..count].iter().map(contrast));
            let mean = contrasts.iter().sum::<f32>() / count as f32;
            contrasts.iter_mut().for_each(|contrast| *contrast -= mean);
            let variance = contrasts.iter().map(|contrast| contrast * contrast).sum::<f32>() / count as f32;
            (variance > LEAST_VARIANCE).then(|| {
                vectorised(
                    #[inline(always)]
                    || {
                        self.best_split(
                            &in_bag[..count],
                            contrasts,
                            self.fewest_in_a_leaf * count / in_bag.len(),
                            random,
                        )
                    },
                )
            })?
        })
    }

    /// The random split that best separates the `contrasts`, which add up to zero, and has `fewest` of the `samples` on each side.
    #[inline(always)]
    fn best_split(
        &self,
        samples: &[u32],
        contrasts: &[f32],
        fewest: usize,
        random: &mut Random,
    ) -> Option<RankSplit> {
        let (blocks, count, fewest) = (self.inputs.blocks(), samples.len() as f32, fewest.max(1) as f32);
        let mut best = (0.0, None);
        for block in 0..blocks {
            let ranks_of = |sample: u32| self.ranks[sample as usize * blocks + block];
            let (mut low, mut high) = ([u8::MAX; BLOCK], [0; BLOCK]);
            for &sample in samples {
                let ranks = ranks_of(sample);
                for lane in 0..BLOCK {
                    low[lane] = low[lane].min(ranks[lane]);
                    high[lane] = high[lane].max(ranks[lane]);
                }
            }
            let mut noise = [0; BLOCK];
            random.fill_bytes(&mut noise);
            let cuts: Block = from_fn(|lane| {
                low[lane] + ((u16::from(high[lane] - low[lane]) * u16::from(noise[lane])) >> 8) as u8
            });
            let (mut sums, mut counts) = ([0.0; BLOCK], [0.0; BLOCK]);
            for (&sample, &contrast) in samples.iter().zip(contrasts) {
                let ranks = ranks_of(sample);
                for lane in 0..BLOCK {
                    let goes_left = ranks[lane] <= cuts[lane];
                    sums[lane] += if goes_left { contrast } else { 0.0 };
                    counts[lane] += if goes_left { 1.0f32 } else { 0.0 };
                }
            }
            let mut gains = [0u32; BLOCK];
            for lane in 0..BLOCK {
                let (left, right) = (counts[lane], count - counts[lane]);
                let gain = sums[lane] * sums[lane] / (left * right);
                let is_allowed = (left >= fewest) & (right >= fewest);
                // Positive floats are ordered as their bits are, and the lowest bits can carry the lane.
                gains[lane] =
                    if is_allowed { (gain.to_bits() & !(BLOCK as u32 - 1)) | lane as u32 } else { 0 };
            }
            let largest = gains.into_iter().max().unwrap_or(0);
            let (gain, lane) = (f32::from_bits(largest & !(BLOCK as u32 - 1)), largest as usize % BLOCK);
            if gain > best.0 {
                best = (gain, Some(RankSplit { input: block * BLOCK + lane, rank: cuts[lane] }));
            }
        }
        best.1
    }
}
