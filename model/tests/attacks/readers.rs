//! Readers, who guess the target's value from the difference between neighbours.
//!
//! None knows the layout of a sum. Each learns it from calibration replicates, and is scored on the others, by cross-validation.

use rand::{RngExt, SeedableRng};

use crate::patients::{ASSAY_STEP, Random, assay};

const FOLDS: usize = 5;
/// The linear reader combines up to so many coordinates.
const MOST_COORDINATES: usize = 6;
/// A coordinate with a smaller share of its squares left says nothing new.
const COLLINEAR: f64 = 1e-10;
/// A score and its information stand at most so many coordinates apart.
const REACH: usize = 8;
/// A ratio is cut off at this many times its median size, because a noisy divisor gives it long tails.
const RATIO_LIMIT: f64 = 4.0;
/// The rounding reader tries so many of the coordinates that follow the target best.
const DECODED_COORDINATES: usize = 8;
/// Fixed-point sums that are closer than this are the same.
const TOLERANCE: f64 = 1e-6;
/// No assay lies more steps from zero than this.
const LARGEST_ASSAY: i32 = (5.0 / ASSAY_STEP) as i32;

/// One number in every replicate.
type Coordinate = Vec<f64>;

/// The target's value and the difference between neighbours, in every replicate.
pub(crate) struct Evidence {
    pub(crate) targets: Vec<f64>,
    pub(crate) lists: Vec<Vec<Coordinate>>,
}

#[derive(Clone, Copy)]
pub(crate) enum Reader {
    /// Least squares on a few coordinates, by forward selection.
    Linear,
    /// Divides the change in a score by that in an information, which cancels a weight that the neighbours share.
    Ratio,
    /// Weights with few possible values put the noise of rounded data on a lattice. This reader finds it, and takes the noise away.
    Rounding,
}

pub(crate) const ALL_READERS: &[Reader] = &[Reader::Linear, Reader::Ratio, Reader::Rounding];
/// Published results hold no score.
pub(crate) const READERS_OF_RESULTS: &[Reader] = &[Reader::Linear, Reader::Rounding];

impl Reader {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Linear => "linear",
            Self::Ratio => "ratio",
            Self::Rounding => "rounding",
        }
    }

    /// The share of the target's variance that the reader explains out of sample, with the best shrinkage.
    pub(crate) fn share(self, evidence: &Evidence) -> f64 {
        let (targets, coordinates) = (&evidence.targets, Vec::from_iter(evidence.lists.iter().flatten()));
        match self {
            Self::Linear => cross_validated(targets, |fold| forward_selection(fold, &coordinates)),
            Self::Ratio => {
                let ratios = best_ratios(evidence);
                cross_validated(targets, |fold| vec![fold.fitted(&ratios[fold.number])])
            }
            Self::Rounding => {
                cross_validated(targets, |fold| vec![fold.fitted(&best_decoded(fold, &coordinates))])
            }
        }
    }
}

fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(left, right)| left * right).sum()
}

fn add_scaled(list: &mut [f64], factor: f64, other: &[f64]) {
    list.iter_mut().zip(other).for_each(|(number, other)| *number += factor * other);
}

fn centred(list: &[f64]) -> Vec<f64> {
    let mean = list.iter().sum::<f64>() / list.len() as f64;
    list.iter().map(|number| number - mean).collect()
}

/// The correlation of two lists, or zero if one does not vary.
fn correlation(left: &[f64], right: &[f64]) -> f64 {
    let (left, right) = (centred(left), centred(right));
    dot(&left, &right) / (dot(&left, &left) * dot(&right, &right)).sqrt().max(f64::MIN_POSITIVE)
}

/// The calibration replicates of one fold. A reader gets the targets of no others.
struct Fold {
    number: usize,
    /// 1 for a calibration replicate, and 0 for one that is scored.
    mask: Vec<f64>,
    /// The targets less their `mean`, with zeros for the scored replicates.
    targets: Vec<f64>,
    mean: f64,
    count: f64,
}

impl Fold {
    fn all(targets: &[f64]) -> [Self; FOLDS] {
        std::array::from_fn(|number| {
            let mask =
                Vec::from_iter((0..targets.len()).map(|replicate| f64::from(replicate % FOLDS != number)));
            let count = mask.iter().sum();
            let mean = dot(targets, &mask) / count;
            let targets = targets.iter().zip(&mask).map(|(target, mask)| mask * (target - mean)).collect();
            Self { number, mask, targets, mean, count }
        })
    }

    fn centred(&self, coordinate: &[f64]) -> Coordinate {
        let mean = dot(coordinate, &self.mask) / self.count;
        coordinate.iter().map(|number| number - mean).collect()
    }

    fn masked(&self, coordinate: &[f64]) -> Coordinate {
        coordinate.iter().zip(&self.mask).map(|(number, mask)| number * mask).collect()
    }

    /// The squares of a `coordinate` about its mean, and its product with the targets.
    fn moments(&self, coordinate: &[f64]) -> (f64, f64) {
        let (mut total, mut squares, mut product) = (0.0, 0.0, 0.0);
        for ((number, mask), target) in coordinate.iter().zip(&self.mask).zip(&self.targets) {
            total += mask * number;
            squares += mask * number * number;
            product += target * number;
        }
        ((squares - total * total / self.count).max(COLLINEAR * squares) + f64::MIN_POSITIVE, product)
    }

    /// The squares of the targets that a `coordinate` explains.
    fn gain(&self, coordinate: &[f64]) -> f64 {
        let (squares, product) = self.moments(coordinate);
        product * product / squares
    }

    /// The least-squares guess at every target from one `coordinate`.
    fn fitted(&self, coordinate: &[f64]) -> Coordinate {
        let (squares, product) = self.moments(coordinate);
        self.centred(coordinate).iter().map(|number| number * product / squares).collect()
    }
}

/// The share that the best of some guesses explains. `guess` gives each of them for all replicates, about the fold's mean.
fn cross_validated(targets: &[f64], guess: impl Fn(&Fold) -> Vec<Coordinate>) -> f64 {
    let by_fold = Fold::all(targets).map(|fold| guess(&fold));
    let share = |nth: usize| {
        let guesses =
            Vec::from_iter((0..targets.len()).map(|replicate| by_fold[replicate % FOLDS][nth][replicate]));
        // One wild guess must not spoil the rest, so each is kept within the targets' range.
        let largest = centred(targets).into_iter().map(f64::abs).fold(0.0, f64::max);
        let guesses = Vec::from_iter(guesses.into_iter().map(|guess| guess.clamp(-largest, largest)));
        correlation(&guesses, targets).max(0.0).powi(2)
    };
    (0..by_fold[0].len()).map(share).fold(0.0, f64::max)
}

/// The guesses from one coordinate, from two, and so on.
fn forward_selection(fold: &Fold, coordinates: &[&Coordinate]) -> Vec<Coordinate> {
    let mut residuals = Vec::from_iter(
        coordinates
            .iter()
            .map(|coordinate| (COLLINEAR * dot(coordinate, coordinate), fold.centred(coordinate))),
    );
    let mut guess = vec![0.0; fold.mask.len()];
    let add_coordinate = |_| {
        residuals.retain(|(least, residual)| dot(residual, residual) > *least);
        let gains = residuals.iter().map(|(_, residual)| (fold.gain(residual), residual));
        if let Some(best) = gains.max_by(|left, right| left.0.total_cmp(&right.0)).map(|best| best.1.clone())
        {
            add_scaled(&mut guess, 1.0, &fold.fitted(&best));
            let (masked, (squares, _)) = (fold.masked(&best), fold.moments(&best));
            for (_, residual) in &mut residuals {
                let slope = dot(residual, &masked) / squares;
                add_scaled(residual, -slope, &best);
            }
        }
        guess.clone()
    };
    (0..MOST_COORDINATES).map(add_coordinate).collect()
}

fn ratio(score: &[f64], information: &[f64]) -> Coordinate {
    let divide =
        |(score, &information): (&f64, &f64)| if information == 0.0 { 0.0 } else { score / information };
    let mut ratios = Vec::from_iter(score.iter().zip(information).map(divide));
    // The bits of positive floats sort as they do, and faster.
    let mut sizes = Vec::from_iter(ratios.iter().map(|ratio| ratio.abs().to_bits()));
    let limit = RATIO_LIMIT * f64::from_bits(*sizes.select_nth_unstable(ratios.len() / 2).1);
    ratios.iter_mut().for_each(|ratio| *ratio = ratio.clamp(-limit, limit));
    ratios
}

/// For each fold, the ratio of two nearby coordinates that follows the target best.
fn best_ratios(Evidence { targets, lists }: &Evidence) -> [Coordinate; FOLDS] {
    let folds = Fold::all(targets);
    let mut best = [(); FOLDS].map(|()| (0.0, vec![0.0; targets.len()]));
    for list in lists {
        for (place, score) in list.iter().enumerate() {
            for information in &list[place.saturating_sub(REACH)..list.len().min(place + REACH + 1)] {
                let ratio = ratio(score, information);
                for (fold, best) in folds.iter().zip(&mut best) {
                    let gain = fold.gain(&ratio);
                    if gain > best.0 {
                        *best = (gain, ratio.clone());
                    }
                }
            }
        }
    }
    best.map(|(_, ratio)| ratio)
}

/// The points `origin + k × step`.
struct Lattice {
    origin: f64,
    step: f64,
}

impl Lattice {
    /// The lattice that all the `noise` lies on, if there is one.
    fn of(mut noise: Vec<f64>) -> Option<Self> {
        noise.sort_by(f64::total_cmp);
        let gaps = noise.windows(2).map(|pair| pair[1] - pair[0]).filter(|&gap| gap > TOLERANCE);
        let (origin, mut step) = (noise[0], gaps.min_by(f64::total_cmp)?);
        // Each farther point gives the step more exactly.
        for distance in noise.iter().map(|point| point - origin).filter(|&distance| distance > TOLERANCE) {
            step = distance / (distance / step).round();
        }
        Some(Self { origin, step })
            .filter(|lattice| noise.iter().all(|&point| lattice.distance(point) < TOLERANCE))
    }

    fn distance(&self, point: f64) -> f64 {
        let steps = (point - self.origin) / self.step;
        (steps - steps.round()).abs() * self.step
    }
}

/// The assays that leave noise on the `coordinate`'s lattice. Without a lattice, it stays as it is.
fn decoded(fold: &Fold, coordinate: &[f64]) -> Coordinate {
    let calibrating = (0..coordinate.len()).filter(|&replicate| fold.mask[replicate] > 0.0);
    let noise = calibrating.map(|replicate| coordinate[replicate] - fold.targets[replicate] - fold.mean);
    let Some(lattice) = Lattice::of(noise.collect()) else { return coordinate.to_vec() };
    let decode = |difference: &f64| {
        let assays = (-LARGEST_ASSAY..=LARGEST_ASSAY).map(|steps| f64::from(steps) * ASSAY_STEP);
        let misfit = |assay: &f64| lattice.distance(difference - assay);
        assays.min_by(|left, right| misfit(left).total_cmp(&misfit(right))).unwrap()
    };
    coordinate.iter().map(decode).collect()
}

fn best_decoded(fold: &Fold, coordinates: &[&Coordinate]) -> Coordinate {
    let mut by_gain =
        Vec::from_iter(coordinates.iter().map(|coordinate| (fold.gain(coordinate), coordinate)));
    by_gain.sort_by(|left, right| right.0.total_cmp(&left.0));
    let tried = by_gain.iter().take(DECODED_COORDINATES);
    let guesses = tried.flat_map(|(_, coordinate)| [coordinate.to_vec(), decoded(fold, coordinate)]);
    let best = guesses.max_by(|left, right| fold.gain(left).total_cmp(&fold.gain(right)));
    best.unwrap_or_else(|| vec![0.0; fold.mask.len()])
}

/// The difference between two weighted sums of assays and of ones, of which only the first has the target. `weights` draws a
/// patient's weight in both.
fn flawed_sums(weights: impl Fn(&mut Random) -> [f64; 2]) -> Evidence {
    const REPLICATES: usize = 1000;
    const OTHERS: usize = 100;
    let (mut random, mut targets, mut sums) = (Random::seed_from_u64(0), Vec::new(), vec![Vec::new(); 2]);
    for _ in 0..REPLICATES {
        let (target, [weight, _]) = (f64::from(assay(&mut random)), weights(&mut random));
        let mut difference = [weight * target, weight];
        for _ in 0..OTHERS {
            let [first, second] = weights(&mut random);
            add_scaled(&mut difference, first - second, &[assay(&mut random).into(), 1.0]);
        }
        targets.push(target);
        sums.iter_mut().zip(difference).for_each(|(sum, difference)| sum.push(difference));
    }
    Evidence { targets, lists: vec![sums] }
}

#[test]
fn the_rounding_reader_decodes_two_possible_weights() {
    // Each sum gets 1.5 patients' worth of noise, so the best linear guess explains a quarter.
    let deviation = 0.015f64.sqrt();
    let evidence =
        flawed_sums(|random| [(); 2].map(|()| 1.0 + if random.random() { deviation } else { -deviation }));
    assert!((Reader::Linear.share(&evidence) - 0.25).abs() < 0.05);
    assert!(Reader::Rounding.share(&evidence) > 0.99);
}

#[test]
fn the_ratio_reader_cancels_a_shared_weight() {
    let evidence = flawed_sums(|random| [f64::from(assay(random)).exp(); 2]);
    assert!(Reader::Linear.share(&evidence) < 0.7 && Reader::Ratio.share(&evidence) > 0.95);
}
