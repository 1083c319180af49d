//! Gradient boosting (Friedman, 2001) of the errors that the linear part leaves, on each fold of a
//! cross-validation. The folds together say when to stop, and their mean is the result.

use rand::seq::SliceRandom;

use super::loss::{Derivatives, ScoreLoss};
use super::tree::{Binning, Forest};
use super::tree_grower::TreeGrower;
use crate::math::random::Random;

const FOLDS: usize = 4;
const DEPTH: usize = 4;
const LEARNING_RATE: f32 = 0.2;
const MOST_TREES: usize = 150;
/// Boosting stops after so many trees without a gain.
const PATIENCE: usize = 5;
/// An improvement of less than this share of the loss does not count as a gain.
const LEAST_GAIN: f64 = 5e-4;
/// Each tree may use one input in so many, but no fewer than `FEWEST_INPUTS`.
const INPUTS_ONE_IN: usize = 3;
const FEWEST_INPUTS: usize = 4;
/// The trees are shrunk by half where the square of their gain is this many times its variance.
const GAIN_SHRINKAGE: f64 = 0.25;

/// One fold of the cross-validation, with its trees so far and the scores that they give every sample.
struct BoostedFold {
    training: Vec<u32>,
    held_out: Vec<u32>,
    scores: Vec<f64>,
    forest: Forest,
}

/// The number of trees with the lowest cross-validated loss so far.
struct BestIteration {
    trees: usize,
    loss: f64,
    /// Each sample's scores, from the fold that held it out.
    out_of_fold: Vec<f64>,
}

/// The factor by which the trees are shrunk, from each sample's gain. It is small if the total gain is small
/// beside its standard error.
fn shrinkage_factor(gains: &[f64]) -> f64 {
    let square = gains.iter().sum::<f64>().powi(2);
    let noise = gains.iter().map(|gain| gain * gain).sum::<f64>();
    square / (square + GAIN_SHRINKAGE * noise + 1e-300)
}

/// Boosts from the samples' `scores`, and replaces them by their out-of-fold values.
///
/// `patients` numbers each sample's patient, in rising order. A patient's samples share a fold, or the trees
/// would learn to recognise patients.
pub(super) fn boost(
    inputs: &[(&Binning, Vec<u8>)],
    (truths, patients): (&[f64], &[usize]),
    loss: ScoreLoss,
    scores: &mut [f64],
    random: &mut Random,
) -> Forest {
    let (width, samples) = (loss.score_count(), 0..truths.len() as u32);
    let span = |sample: u32| sample as usize * width..(sample as usize + 1) * width;
    let fold = |number: usize| {
        let (held_out, training) =
            samples.clone().partition(|&sample| patients[sample as usize] % FOLDS == number);
        BoostedFold { training, held_out, scores: scores.to_vec(), forest: Forest::default() }
    };
    let (mut folds, mut derivatives) = (Vec::from_iter((0..FOLDS).map(fold)), vec![[0.0; 2]; scores.len()]);
    let losses = |scores: &[f64]| -> Vec<f64> {
        let mut derivatives = vec![[0.0; 2]; width];
        truths
            .iter()
            .zip(scores.chunks_exact(width))
            .map(|(&truth, scores)| loss.at(truth, scores, &mut derivatives))
            .collect()
    };
    let (before, mut out_of_fold) = (losses(scores), scores.to_vec());
    let mut best = BestIteration { trees: 0, loss: before.iter().sum(), out_of_fold: out_of_fold.clone() };
    let mut contrasts: Vec<Derivatives> = vec![[0.0; 2]; truths.len()];
    let mut order = Vec::from_iter(0..inputs.len());
    for trees in 1..=MOST_TREES {
        for fold in &mut folds {
            for &sample in &fold.training {
                loss.at(truths[sample as usize], &fold.scores[span(sample)], &mut derivatives[span(sample)]);
            }
            let (chosen, _) =
                order.partial_shuffle(random, (inputs.len() / INPUTS_ONE_IN).max(FEWEST_INPUTS));
            if width > 1 {
                // Splits follow one random contrast of the categories, which costs no more than a single
                // score.
                let mut signs =
                    Vec::from_iter((0..width).map(|category| if category % 2 == 0 { 1.0 } else { -1.0 }));
                signs.shuffle(random);
                for &sample in &fold.training {
                    let signed = derivatives[span(sample)].iter().zip(&signs);
                    contrasts[sample as usize] =
                        signed.fold([0.0; 2], |[descent, curvature], (in_score, sign)| {
                            [descent + sign * in_score[0], curvature + in_score[1]]
                        });
                }
            }
            let grower = TreeGrower {
                inputs,
                chosen,
                split_derivatives: if width > 1 { &contrasts } else { &derivatives },
                derivatives: &derivatives,
                scores: &mut fold.scores,
                score_count: width,
                typical_curvature: loss.typical_curvature(),
                learning_rate: LEARNING_RATE,
            };
            fold.forest.0.push(grower.grow(&mut fold.training, &mut fold.held_out, DEPTH));
            fold.held_out
                .iter()
                .for_each(|&sample| out_of_fold[span(sample)].copy_from_slice(&fold.scores[span(sample)]));
        }
        let total: f64 = losses(&out_of_fold).iter().sum();
        if total < best.loss * (1.0 - LEAST_GAIN) {
            best = BestIteration { trees, loss: total, out_of_fold: out_of_fold.clone() };
        } else if trees >= best.trees + PATIENCE {
            break;
        }
    }

    let BestIteration { trees, out_of_fold, .. } = best;
    let gains: Vec<f64> =
        before.iter().zip(losses(&out_of_fold)).map(|(before, after)| before - after).collect();
    let shrinkage = shrinkage_factor(&gains);
    scores
        .iter_mut()
        .zip(out_of_fold)
        .for_each(|(score, out_of_fold)| *score += shrinkage * (out_of_fold - *score));
    let mut forest =
        Forest(folds.into_iter().flat_map(|fold| fold.forest.0.into_iter().take(trees)).collect());
    forest.scale(shrinkage as f32 / FOLDS as f32);
    forest
}
