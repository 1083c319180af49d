//! Curves: gradient boosting of what is left of the errors, on each fold of a cross-validation. The folds
//! together say when to stop, and their mean is the result.

use rand::seq::SliceRandom;

use super::growing::{Grower, Slope};
use super::tree::{Binning, Forest};
use crate::math::kernels::{exp, ln, sigmoid, softplus};
use crate::math::random::Random;

const FOLDS: usize = 4;
const DEPTH: usize = 4;
const RATE: f32 = 0.2;
const MOST_TREES: usize = 150;
/// Boosting stops after so many trees without a gain.
const PATIENCE: usize = 5;
/// A gain of less than this share of the loss is none.
const LEAST_GAIN: f64 = 5e-4;
/// Each tree may use one input in so many, but no fewer than `FEWEST_INPUTS`.
const INPUTS_ONE_IN: usize = 3;
const FEWEST_INPUTS: usize = 4;
/// That of a usual row's cross-entropy.
const LABEL_CURVATURE: f32 = 0.2;
/// A gain is halved where its square is this many times its variance.
const DOUBT: f64 = 0.25;

#[derive(Clone, Copy)]
pub(super) enum Loss {
    Squared,
    /// With so many scores.
    CrossEntropy(usize),
}

impl Loss {
    pub(super) fn scores(self) -> usize {
        if let Self::CrossEntropy(scores) = self { scores } else { 1 }
    }

    /// Returns the loss, and writes its downward slope and its curvature in each score.
    #[inline]
    pub(super) fn at(self, truth: f64, scores: &[f64], slopes: &mut [[f32; 2]]) -> f64 {
        match self {
            Self::Squared => {
                slopes[0] = [(truth - scores[0]) as f32, 1.0];
                0.5 * (truth - scores[0]).powi(2)
            }
            Self::CrossEntropy(1) => {
                let (score, probability) = (scores[0] as f32, sigmoid(scores[0] as f32));
                slopes[0] = [truth as f32 - probability, probability * (1.0 - probability)];
                (softplus(score) - truth as f32 * score).into()
            }
            Self::CrossEntropy(_) => {
                let largest = scores.iter().copied().fold(f64::MIN, f64::max);
                slopes.iter_mut().zip(scores).for_each(|(own, score)| own[0] = exp((score - largest) as f32));
                let total: f32 = slopes.iter().map(|own| own[0]).sum();
                for (label, own) in slopes.iter_mut().enumerate() {
                    let probability = own[0] / total;
                    *own =
                        [f32::from(label == truth as usize) - probability, probability * (1.0 - probability)];
                }
                f64::from(ln(total)) + largest - scores[truth as usize]
            }
        }
    }

    fn curvature(self) -> f32 {
        if let Self::Squared = self { 1.0 } else { LABEL_CURVATURE }
    }
}

struct Fold {
    fitted: Vec<u32>,
    left_out: Vec<u32>,
    scores: Vec<f64>,
    forest: Forest,
}

/// The number of trees with the lowest cross-validated loss so far.
struct Best {
    trees: usize,
    loss: f64,
    /// Each sample's scores, by the fold that left it out.
    crossed: Vec<f64>,
}

/// The share of the trees that is taken, from each sample's gain. It is small if the total is, beside its standard error.
fn share_borne_out(gains: &[f64]) -> f64 {
    let square = gains.iter().sum::<f64>().powi(2);
    let noise = gains.iter().map(|gain| gain * gain).sum::<f64>();
    square / (square + DOUBT * noise + 1e-300)
}

/// Boosts from the samples' `scores`, and leaves in them what the trees that did not see each sample make of it.
/// `patients` counts up along the samples. Those of one patient share a fold, or the trees would learn to know patients.
pub(super) fn boost(
    inputs: &[(&Binning, Vec<u8>)],
    (truths, patients): (&[f64], &[usize]),
    loss: Loss,
    scores: &mut [f64],
    random: &mut Random,
) -> Forest {
    let (width, samples) = (loss.scores(), 0..truths.len() as u32);
    let place = |sample: u32| sample as usize * width..(sample as usize + 1) * width;
    let fold = |number: usize| {
        let (left_out, fitted) =
            samples.clone().partition(|&sample| patients[sample as usize] % FOLDS == number);
        Fold { fitted, left_out, scores: scores.to_vec(), forest: Forest::default() }
    };
    let (mut folds, mut slopes) = (Vec::from_iter((0..FOLDS).map(fold)), vec![[0.0; 2]; scores.len()]);
    let losses = |scores: &[f64]| -> Vec<f64> {
        let mut slopes = vec![[0.0; 2]; width];
        truths
            .iter()
            .zip(scores.chunks_exact(width))
            .map(|(&truth, own)| loss.at(truth, own, &mut slopes))
            .collect()
    };
    let (before, mut crossed) = (losses(scores), scores.to_vec());
    let mut best = Best { trees: 0, loss: before.iter().sum(), crossed: crossed.clone() };
    let mut guides: Vec<Slope> = vec![[0.0; 2]; truths.len()];
    let mut order = Vec::from_iter(0..inputs.len());
    for trees in 1..=MOST_TREES {
        for fold in &mut folds {
            for &sample in &fold.fitted {
                loss.at(truths[sample as usize], &fold.scores[place(sample)], &mut slopes[place(sample)]);
            }
            let (chosen, _) =
                order.partial_shuffle(random, (inputs.len() / INPUTS_ONE_IN).max(FEWEST_INPUTS));
            if width > 1 {
                // Cuts follow one random contrast of the labels, which costs no more than a single score.
                let mut signs =
                    Vec::from_iter((0..width).map(|label| if label % 2 == 0 { 1.0 } else { -1.0 }));
                signs.shuffle(random);
                for &sample in &fold.fitted {
                    let own = slopes[place(sample)].iter().zip(&signs);
                    guides[sample as usize] = own.fold([0.0; 2], |[pull, curvature], (own, sign)| {
                        [pull + sign * own[0], curvature + own[1]]
                    });
                }
            }
            let grower = Grower {
                inputs,
                chosen,
                guides: if width > 1 { &guides } else { &slopes },
                slopes: &slopes,
                scores: &mut fold.scores,
                score_count: width,
                curvature: loss.curvature(),
                rate: RATE,
            };
            fold.forest.0.push(grower.grow(&mut fold.fitted, &mut fold.left_out, DEPTH));
            fold.left_out
                .iter()
                .for_each(|&sample| crossed[place(sample)].copy_from_slice(&fold.scores[place(sample)]));
        }
        let total: f64 = losses(&crossed).iter().sum();
        if total < best.loss * (1.0 - LEAST_GAIN) {
            best = Best { trees, loss: total, crossed: crossed.clone() };
        } else if trees >= best.trees + PATIENCE {
            break;
        }
    }

    let Best { trees, crossed, .. } = best;
    let gains: Vec<f64> = before.iter().zip(losses(&crossed)).map(|(before, after)| before - after).collect();
    let share = share_borne_out(&gains);
    scores.iter_mut().zip(crossed).for_each(|(score, crossed)| *score += share * (crossed - *score));
    let mut forest =
        Forest(folds.into_iter().flat_map(|fold| fold.forest.0.into_iter().take(trees)).collect());
    forest.scale(share as f32 / FOLDS as f32);
    forest
}
