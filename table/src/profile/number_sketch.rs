//! A column's numbers in bounded memory: a sample of them, and the outermost ones exactly.

use std::hash::BuildHasher;

use super::occurrences::Occurrences;

use foldhash::quality::FixedState;

/// Up to this many different whole numbers are codes.
pub(crate) const MOST_CODES: usize = 10;
/// The size of the sample, and how many different values are kept at each end.
const SAMPLED: usize = 512;
const OUTERMOST: usize = 8;

/// One of the outermost values, with its rows and the line of the first.
#[derive(Clone, Copy)]
pub(crate) struct Extreme {
    pub(crate) value: f64,
    pub(crate) rows: u64,
    pub(crate) line: u64,
}

#[derive(Default)]
pub(crate) struct NumberSketch {
    pub(crate) count: u64,
    pub(crate) negative: Occurrences,
    sample: Vec<f64>,
    /// The different values at each end, the outermost first.
    pub(crate) lowest: Vec<Extreme>,
    pub(crate) highest: Vec<Extreme>,
}

/// Values in rising order. It is never empty.
#[derive(Clone, Copy)]
pub(crate) struct Sorted<'a>(&'a [f64]);

#[inline]
fn note(outermost: &mut Vec<Extreme>, value: f64, line: u64, is_beyond: impl Fn(f64, f64) -> bool) {
    if outermost.get(OUTERMOST - 1).is_some_and(|last| is_beyond(last.value, value)) {
        return;
    }
    let place = outermost.partition_point(|extreme| is_beyond(extreme.value, value));
    match outermost.get_mut(place) {
        Some(extreme) if extreme.value == value => extreme.rows += 1,
        _ => {
            outermost.insert(place, Extreme { value, rows: 1, line });
            outermost.truncate(OUTERMOST);
        }
    }
}

impl NumberSketch {
    #[inline]
    pub(crate) fn add(&mut self, value: f64, line: u64) {
        self.count += 1;
        if value < 0.0 {
            self.negative.note(line);
        }
        if self.sample.len() < SAMPLED {
            self.sample.push(value);
        } else {
            // Reservoir sampling, with the same random numbers in every run.
            let random = FixedState::with_seed(0).hash_one(self.count);
            let slot = (u128::from(random) * u128::from(self.count)) >> 64;
            self.sample.get_mut(slot as usize).into_iter().for_each(|kept| *kept = value);
        }
        note(&mut self.lowest, value, line, |kept, other| kept < other);
        note(&mut self.highest, value, line, |kept, other| kept > other);
    }

    pub(crate) fn sorted_sample(&self) -> Vec<f64> {
        let mut sample = self.sample.clone();
        sample.sort_unstable_by(f64::total_cmp);
        sample
    }
}

impl<'a> Sorted<'a> {
    /// The values of `sorted` from `low` to `high`, if there are at least the `fewest`.
    pub(crate) fn within(sorted: &'a [f64], [low, high]: [f64; 2], fewest: usize) -> Option<Self> {
        let between = sorted.get(
            sorted.partition_point(|&value| value < low)..sorted.partition_point(|&value| value <= high),
        )?;
        (between.len() >= fewest.max(1)).then_some(Self(between))
    }

    pub(crate) fn all(self) -> &'a [f64] {
        self.0
    }

    pub(crate) fn quantile(self, share: f64) -> f64 {
        self.0[(share * (self.0.len() - 1) as f64).round() as usize]
    }

    pub(crate) fn sd(self) -> f64 {
        let mean = self.0.iter().sum::<f64>() / self.0.len() as f64;
        (self.0.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / self.0.len() as f64).sqrt()
    }

    pub(crate) fn distinct(self) -> usize {
        self.0.chunk_by(f64::eq).count()
    }

    /// Whether they look like a quantity. A few whole numbers that lie far apart are rather codes.
    pub(crate) fn are_measured(self) -> bool {
        let (distinct, span) = (self.distinct(), self.quantile(1.0) - self.quantile(0.0));
        distinct > 2 * MOST_CODES
            || (distinct > MOST_CODES && (!self.are_whole() || 2.0 * distinct as f64 > span))
    }

    pub(crate) fn are_whole(self) -> bool {
        self.0.iter().all(|value| value.fract() == 0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ends_are_exact_and_the_sample_is_even() {
        let mut values = NumberSketch::default();
        (0..100_000).for_each(|row| values.add((row / 2) as f64, row + 2));
        assert!(
            values
                .highest
                .iter()
                .map(|extreme| (extreme.value, extreme.rows))
                .eq((0..8).map(|nth| (f64::from(49_999 - nth), 2)))
        );
        assert_eq!((values.lowest[1].value, values.lowest[1].line), (1.0, 4));
        let sample = values.sorted_sample();
        let median = Sorted::within(&sample, [f64::MIN, f64::MAX], 1).unwrap().quantile(0.5);
        assert!((22_000.0..28_000.0).contains(&median), "{median}");
    }
}
