//! Fits a field's forest. Each tree is grown on most of the patients, and predicts the others. Those predictions set the forest's weight.

use rand::RngExt;

use super::forest::{Forest, Tree};
use super::outcomes::Outcomes;
use super::ranks::RankedInputs;
use super::samples::AdaptationSamples;
use super::tree_grower::TreeGrower;
use crate::data::{Field, Patients};
use crate::evaluate::WeightPrior;
use crate::math::random::Seed;

const TREES: u64 = 32;
/// With no more cells than this, trees are noisy and cheap, and a forest has twice as many.
const FEW_CELLS: usize = 300;
/// A tree leaves out one patient in so many, and as many trees in a row leave each out once.
const FOLDS: u64 = 4;
/// A leaf holds at least so many patients' worth of cells.
const FEWEST_IN_A_LEAF: usize = 2;
/// Leaves grow with the cells so that a tree has about this many at most, which bounds the site file.
const MOST_LEAVES: usize = 300;
/// The prior of a forest's weight. It errs otherwise than the shared model does, so even a weaker forest deserves some.
const PRIOR: WeightPrior = WeightPrior { mean: 0.28, variance: 0.0, scatter: 0.02, jitter: 1e-9 };

/// Grows a forest for the `outcomes` of a `field`, and moves their predictions by it. There is none if it would not help.
pub(super) fn fit_forest(
    field: &Field,
    (samples, inputs): (&AdaptationSamples, &RankedInputs),
    patients: &Patients,
    outcomes: &mut Outcomes,
    seed: Seed,
) -> Option<Forest> {
    let Outcomes { cells, width, ref truths, .. } = *outcomes;
    let ranks = &inputs.of_field(samples, field);
    let count = if cells.len() <= FEW_CELLS { 2 * TREES } else { TREES };
    let owners = Vec::from_iter(cells.iter().map(|cell| patients.of(cell.row)));
    let cells_of_a_patient = cells.len().div_ceil(owners.chunk_by(u32::eq).count());
    let fewest_in_a_leaf = (FEWEST_IN_A_LEAF * cells_of_a_patient).max(cells.len() / MOST_LEAVES);
    let grower = TreeGrower { inputs, ranks, targets: truths, outputs: width, fewest_in_a_leaf };

    let (mut out_of_bag, mut random) = (vec![0.0; truths.len()], seed.stream());
    let grow = |number: u64| {
        let fold = |&cell: &u32| seed.at(number / FOLDS).at(owners[cell as usize].into()).0 % FOLDS;
        let (mut left_out, mut in_bag): (Vec<u32>, Vec<u32>) =
            (0..cells.len() as u32).partition(|cell| fold(cell) == number % FOLDS);
        if in_bag.is_empty() {
            return None;
        }
        let (mut means, mut donors) = (Vec::new(), Vec::new());
        let nodes = grower.grow(
            [&mut in_bag, &mut left_out],
            &mut seed.named("splits").at(number).stream(),
            |in_bag, left_out| {
                for output in 0..width {
                    let place = |&cell: &u32| cell as usize * width + output;
                    let mean =
                        in_bag.iter().map(|cell| truths[place(cell)]).sum::<f32>() / in_bag.len() as f32;
                    left_out.iter().for_each(|cell| out_of_bag[place(cell)] += f64::from(mean));
                    means.push(mean);
                }
                if field.is_number() {
                    donors.push(truths[in_bag[random.random_range(0..in_bag.len())] as usize]);
                }
            },
        );
        Some(Tree { nodes, means, donors })
    };
    let trees = (0..count).map(grow).collect::<Option<_>>()?;
    let changes = out_of_bag
        .iter()
        .zip(&outcomes.predictions)
        .map(|(sum, predicted)| sum / (count / FOLDS) as f64 - predicted);
    Some(Forest { trees, weight: outcomes.stack(&Vec::from_iter(changes), &PRIOR)? })
}
