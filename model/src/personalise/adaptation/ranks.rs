//! The forests' inputs as small ranks, one row of bytes for each view, so that a tree can try all inputs at once.

use rayon::prelude::*;

use super::inputs::forest_input_fields;
use super::samples::AdaptationSamples;
use crate::data::{Field, FieldIndex, Layout};

/// Inputs are worked on in blocks of so many.
pub(super) const BLOCK: usize = 32;
/// The ranks are set by about so many views.
const VIEWS_FOR_RANKS: usize = 2000;
const MOST_RANKS: usize = 255;

pub(super) type Block = [u8; BLOCK];

pub(super) struct RankedInputs {
    /// For each input, the thresholds between its ranks.
    thresholds: Vec<Vec<f32>>,
    /// The views' ranks, each padded to whole blocks.
    ranks: Vec<Block>,
    /// For each view, the place and the rank of each input that it hides.
    hidden: Vec<Box<[(u16, u8)]>>,
    /// The field of each input.
    fields: Vec<FieldIndex>,
}

/// The midpoints between the different `values`, or between their quantiles if they are too many.
fn thresholds(mut values: Vec<f32>) -> Vec<f32> {
    values.sort_unstable_by(f32::total_cmp);
    let (count, mut steps) = (values.len(), Vec::from_iter(values.chunk_by(f32::eq).map(|run| run[0])));
    if steps.len() > MOST_RANKS {
        steps = (0..MOST_RANKS).map(|rank| values[rank * (count - 1) / (MOST_RANKS - 1)]).collect();
        steps.dedup();
    }
    steps.windows(2).map(|pair| pair[0].midpoint(pair[1])).collect()
}

impl RankedInputs {
    pub(super) fn new(layout: &Layout, samples: &AdaptationSamples) -> Self {
        let (views, fields) = (&samples.inputs, Vec::from_iter(forest_input_fields(layout)));
        let some = || views.iter().step_by(views.len() / VIEWS_FOR_RANKS + 1);
        let thresholds: Vec<_> = (0..fields.len())
            .into_par_iter()
            .map(|input| thresholds(some().map(|view| view[input]).collect()))
            .collect();
        let rank = |input: usize, value: f32| {
            thresholds[input].partition_point(|&threshold| threshold < value) as u8
        };
        let blocks = fields.len().div_ceil(BLOCK);
        let mut ranks = vec![[0; BLOCK]; views.len() * blocks];
        ranks.par_chunks_mut(blocks).zip(views).for_each(|(ranks, view)| {
            ranks
                .as_flattened_mut()
                .iter_mut()
                .zip(view)
                .enumerate()
                .for_each(|(input, (ranked, &value))| *ranked = rank(input, value));
        });
        let ranked = |&(input, value): &(u16, f32)| (input, rank(input.into(), value));
        let hidden =
            samples.hidden_inputs.par_iter().map(|hidden| hidden.iter().map(ranked).collect()).collect();
        Self { thresholds, ranks, hidden, fields }
    }

    /// The number of blocks in a view.
    pub(super) fn blocks(&self) -> usize {
        self.thresholds.len().div_ceil(BLOCK)
    }

    /// The ranks that a `field`'s forest is grown on, cell after cell.
    ///
    /// A cell that was hidden beside the field only to save passes is in view again, or the forest would underrate what an empty cell
    /// says. The field's own inputs are constant, since they hold the shared model's prediction, which the forest would only repeat.
    pub(super) fn of_field(&self, samples: &AdaptationSamples, field: &Field) -> Vec<Block> {
        let stays_hidden = Vec::from_iter(
            self.fields.iter().map(|of_input| samples.hidden_with[field.index].contains(of_input)),
        );
        let of_field = self.fields.partition_point(|&other| other < field.index)
            ..self.fields.partition_point(|&other| other <= field.index);
        let (cells, blocks) = (samples.of(field).cells, self.blocks());
        let mut ranks = vec![[0; BLOCK]; cells.len() * blocks];
        for (ranks, cell) in ranks.chunks_exact_mut(blocks).zip(cells) {
            ranks.copy_from_slice(&self.ranks[cell.view * blocks..][..blocks]);
            let ranks = ranks.as_flattened_mut();
            for &(input, rank) in
                self.hidden[cell.view].iter().filter(|&&(input, _)| !stays_hidden[usize::from(input)])
            {
                ranks[usize::from(input)] = rank;
            }
            ranks[of_field.clone()].fill(0);
        }
        ranks
    }

    /// The value above which an `input` has a higher rank than this.
    pub(super) fn threshold(&self, input: usize, rank: u8) -> f32 {
        self.thresholds[input][usize::from(rank)]
    }
}
