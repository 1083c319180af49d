//! A continuous column's pooled distribution, cut into bins, which a plan calls its shape.
//!
//! The network sees and predicts the column by these bins, so that it knows floors, ceilings, spikes and
//! humps. All values here are standardised.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::math::random::Random;

/// The most bins that a shape may have.
pub(crate) const MAX_BINS: usize = 64;
/// A bin is cut into so many equally likely pieces.
const PIECES: usize = 8;
/// A bin's mean is taken at so many points in each piece.
const POINTS_PER_PIECE: usize = 4;
/// A run of values gets bins by this power of its share, because what is left beside large spikes still has a
/// shape.
const SHARE_POWER: f64 = 0.75;
/// A value that this share of the cells hold is a spike, and gets a bin to itself.
const SPIKE_SHARE: f64 = 0.03;
/// Values that are closer than this are the same.
const TOLERANCE: f32 = 1e-4;

/// One bin of a distribution. It is stored without its fields' names, because every question carries
/// hundreds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredBin", into = "StoredBin")]
pub(crate) struct Bin {
    /// The bin holds the values from here to the next bin's start.
    start: f32,
    pub(crate) share: f32,
    pub(crate) mean: f32,
    /// The mean in the column's units. Where the column is warped, it does not follow from `mean`.
    pub(crate) mean_in_units: f64,
    /// The ends of the bin's pieces, or the one value of a spike.
    knots: Vec<f32>,
}

type StoredBin = (f32, f32, f32, f64, Vec<f32>);

impl From<StoredBin> for Bin {
    fn from((start, share, mean, mean_in_units, knots): StoredBin) -> Self {
        Self { start, share, mean, mean_in_units, knots }
    }
}

impl From<Bin> for StoredBin {
    fn from(Bin { start, share, mean, mean_in_units, knots }: Bin) -> Self {
        (start, share, mean, mean_in_units, knots)
    }
}

/// A column's bins, in rising order. There are none in a model without shapes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct BinnedDistribution(Vec<Bin>);

/// How the network sees one bin: the piecewise linear encoding of Gorishniy, Rubachev and Babenko (2022).
#[derive(Clone, Copy)]
pub(crate) struct Ramp {
    start: f32,
    end: f32,
    low: f32,
    height_at_low: f32,
    slope: f32,
    /// The ramp's mean height over all of the column's values.
    mean: f32,
}

/// A ramp for each of the `bins`.
#[inline(always)]
pub(super) fn ramps(bins: &[Bin]) -> impl Iterator<Item = Ramp> {
    let mut above = 1.0;
    bins.iter().enumerate().map(move |(place, bin)| {
        above -= bin.share;
        let (height_at_low, slope) =
            if bin.is_spike() { (0.5, 0.0) } else { (0.0, (bin.high() - bin.low()).max(TOLERANCE).recip()) };
        Ramp {
            start: if place == 0 { f32::NEG_INFINITY } else { bin.start },
            end: bins.get(place + 1).map_or(f32::INFINITY, |next| next.start),
            low: bin.low(),
            height_at_low,
            slope,
            mean: above + 0.5 * bin.share,
        }
    })
}

impl Ramp {
    #[inline(always)]
    pub(crate) fn holds(self, value: f32) -> bool {
        (self.start <= value) & (value < self.end)
    }

    /// How far `value` has come through the bin, from 0 to 1, less the mean of that. A missing value has 0.
    #[inline(always)]
    pub(crate) fn at(self, value: f32) -> f32 {
        let within = (self.height_at_low + self.slope * (value - self.low)).clamp(0.0, 1.0);
        let height = if self.holds(value) { within } else { f32::from(value >= self.end) };
        if value.is_nan() { 0.0 } else { height - self.mean }
    }
}

/// A `count` of values that are spread evenly from `low` to `high`.
#[derive(Clone, Copy)]
pub(crate) struct Mass {
    pub(crate) low: f64,
    pub(crate) high: f64,
    pub(crate) count: f64,
}

fn total_count(masses: &[Mass]) -> f64 {
    masses.iter().map(|mass| mass.count).sum()
}

fn value_of_rank(masses: &[Mass], mut rank: f64) -> f32 {
    for &Mass { low, high, count } in masses {
        if rank <= count {
            return (low + (high - low) * rank / count) as f32;
        }
        rank -= count;
    }
    masses.last().map_or(0.0, |mass| mass.high as f32)
}

impl Bin {
    /// The `nth` of `parts` equally likely parts of `masses`, which are the share `share` of all values.
    fn part(masses: &[Mass], nth: usize, parts: usize, share: f64, restore: &impl Fn(f64) -> f64) -> Self {
        let size = total_count(masses) / parts as f64;
        let at = |pieces: f64| value_of_rank(masses, size * (nth as f64 + pieces / PIECES as f64));
        let knots: Vec<f32> = (0..=PIECES).map(|knot| at(knot as f64)).collect();
        let points = POINTS_PER_PIECE * PIECES;
        let values =
            || (0..points).map(|point| f64::from(at((point as f64 + 0.5) / POINTS_PER_PIECE as f64)));
        let mean = values().sum::<f64>() / points as f64;
        let mean_in_units = values().map(restore).sum::<f64>() / points as f64;
        Self {
            start: knots[0],
            share: (share / parts as f64) as f32,
            mean: mean as f32,
            mean_in_units,
            knots,
        }
    }

    fn low(&self) -> f32 {
        self.knots[0]
    }

    fn high(&self) -> f32 {
        self.knots[self.knots.len() - 1]
    }

    pub(crate) fn is_spike(&self) -> bool {
        self.knots.len() == 1
    }

    /// Draws a value from the bin: a piece at random, and a uniform value within that.
    pub(crate) fn draw(&self, random: &mut Random) -> f64 {
        let piece = random.random_range(0..(self.knots.len() - 1).max(1));
        let (low, high) = (self.knots[piece], self.knots.get(piece + 1).copied().unwrap_or(self.low()));
        (low + (high - low) * random.random::<f32>()).into()
    }

    /// The chance that [`Self::draw`] gives a value from `low` to `high`.
    pub(crate) fn share_within(&self, (low, high): (f32, f32)) -> f64 {
        let of_piece = |from: f32, to: f32| match to - from > TOLERANCE {
            true => (high.min(to) - low.max(from)).max(0.0) / (to - from),
            false => f32::from((low..=high).contains(&from)),
        };
        if self.is_spike() {
            return of_piece(self.low(), self.low()).into();
        }
        let pieces = self.knots.windows(2).map(|ends| of_piece(ends[0], ends[1]));
        f64::from(pieces.sum::<f32>()) / (self.knots.len() - 1) as f64
    }
}

impl BinnedDistribution {
    /// Cuts the `masses`, which are in rising order, into about `target_bins` bins. A mass without width is a
    /// single value. `restore` takes a standardised value to the column's units.
    pub(crate) fn new(masses: &[Mass], target_bins: usize, restore: impl Fn(f64) -> f64) -> Self {
        let (total, mut bins) = (total_count(masses), Vec::<Bin>::new());
        let is_spike = |mass: &Mass| mass.low == mass.high && mass.count >= SPIKE_SHARE * total;
        for run in masses.chunk_by(|mass, next| !is_spike(mass) && !is_spike(next)) {
            let share = total_count(run) / total;
            if is_spike(&run[0]) {
                let value = run[0].low as f32;
                bins.push(Bin {
                    start: value - TOLERANCE,
                    share: share as f32,
                    mean: value,
                    mean_in_units: restore(run[0].low),
                    knots: vec![value],
                });
                continue;
            }
            let parts = ((share.powf(SHARE_POWER) * target_bins as f64).round() as usize).max(1);
            bins.extend((0..parts).map(|nth| Bin::part(run, nth, parts, share, &restore)));
        }
        bins.truncate(MAX_BINS);
        // A spike keeps its own value, and no more.
        for next in 1..bins.len() {
            let before = &bins[next - 1];
            let least = if before.is_spike() { before.low() + TOLERANCE } else { before.start };
            bins[next].start =
                if before.is_spike() && !bins[next].is_spike() { least } else { bins[next].start.max(least) };
        }
        Self(bins)
    }

    pub(crate) fn bins(&self) -> &[Bin] {
        &self.0
    }

    /// The value below which this `share` of the distribution lies, or `None` if there are no bins.
    pub(super) fn quantile(&self, share: f64) -> Option<f64> {
        let mut remaining = share as f32;
        for bin in &self.0 {
            if remaining < bin.share {
                let place = remaining / bin.share * bin.knots.len().saturating_sub(1) as f32;
                let [low, high] = [place.floor(), place.ceil()].map(|knot| bin.knots.get(knot as usize));
                return Some((low? + place.fract() * (high? - low?)).into());
            }
            remaining -= bin.share;
        }
        self.0.last()?.knots.last().copied().map(f64::from)
    }

    /// Drops the inner knots of each bin, which only draws need.
    pub(crate) fn drop_inner_knots(&mut self) {
        for bin in self.0.iter_mut().filter(|bin| !bin.is_spike()) {
            bin.knots = vec![bin.low(), bin.high()];
        }
    }

    /// The least and the largest plausible value, in the units of `restore`. They lie the share `beyond` of
    /// the bins' span outside the bins, but never beyond a spike at either end.
    pub(crate) fn reach(&self, beyond: f64, restore: impl Fn(f64) -> f64) -> Option<(f64, f64)> {
        let (first, last) = (self.0.first()?, self.0.last()?);
        let (low, high) = (restore(first.low().into()), restore(last.high().into()));
        let margin = |bin: &Bin| if bin.is_spike() { 0.0 } else { beyond * (high - low) };
        Some((low - margin(first), high + margin(last)))
    }

    pub(crate) fn is_sound(&self) -> bool {
        let is_sound = |bin: &Bin| {
            let numbers = bin.knots.iter().chain([&bin.start, &bin.mean, &bin.share]);
            !bin.knots.is_empty()
                && bin.mean_in_units.is_finite()
                && bin.knots.is_sorted()
                && numbers.into_iter().all(|number| number.is_finite())
        };
        self.0.len() <= MAX_BINS
            && self.0.iter().all(is_sound)
            && self.reach(0.0, |value| value).is_none_or(|(low, high)| low <= high)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn bin_of(shape: &BinnedDistribution, value: f32) -> Option<usize> {
        ramps(shape.bins()).position(|ramp| ramp.holds(value))
    }

    #[test]
    fn a_spike_has_a_bin_to_itself_and_is_a_floor() {
        let masses =
            [Mass { low: -1.0, high: -1.0, count: 40.0 }, Mass { low: -1.0, high: 3.0, count: 60.0 }];
        let shape = BinnedDistribution::new(&masses, 6, |value| value);
        assert_eq!([-1.0, -0.99, 2.9, 50.0].map(|value| bin_of(&shape, value)), [0, 1, 4, 4].map(Some));
        assert_eq!(shape.reach(0.5, |value| value), Some((-1.0, 5.0)));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn bins_keep_the_mean_and_hold_their_own_means(cells in prop::collection::vec((1..60u32, any::<bool>()), 1..30), bins in 1..20usize) {
            let mass = |(place, &(count, is_single)): (usize, &(u32, bool))| {
                Mass { low: place as f64, high: place as f64 + if is_single { 0.0 } else { 0.9 }, count: count.into() }
            };
            let masses: Vec<Mass> = cells.iter().enumerate().map(mass).collect();
            let shape = BinnedDistribution::new(&masses, bins, |value| value);
            let mean = masses.iter().map(|mass| mass.count * (mass.low + mass.high) / 2.0).sum::<f64>() / total_count(&masses);
            let found: f32 = shape.bins().iter().map(|bin| bin.share * bin.mean).sum();
            prop_assert!(shape.is_sound() && (f64::from(found) - mean).abs() < 0.2);
            for (place, bin) in shape.bins().iter().enumerate().filter(|(_, bin)| bin.is_spike() || bin.low() < bin.high()) {
                prop_assert!(ramps(shape.bins()).enumerate().all(|(ramp_place, ramp)| ramp.holds(bin.mean) == (ramp_place == place)));
            }
        }
    }
}
