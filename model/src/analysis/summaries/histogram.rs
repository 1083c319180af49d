//! A pooled histogram that is refined only where it is needed.
//!
//! Each sum splits some cells at round numbers, and counts their parts. Every count has noise of its own, so that it does not show whether a part
//! is empty. The parts are made to add up to their cell, so the noise in a rank does not grow with the number of cells (Hay and others, 2010).

use serde::{Deserialize, Serialize};

use super::round_numbers::RoundStep;
use crate::disclosure::{NoisyCount, SecretWeights};
use crate::math::random::Seed;

/// Each sum at least halves a cell. So many find a value to a millionth of its distance from the start.
const MAX_DEPTH: u32 = 24;
/// The first cells are cut near these shares of the values that are typical.
const FIRST_CUTS: [f64; 7] = [0.0, 0.1, 0.3, 0.5, 0.7, 0.9, 1.0];
/// A cell without an end is cut at these multiples of the width of all others.
const OUTWARDS: [f64; 4] = [0.25, 1.0, 4.0, 16.0];
/// A step that is smaller than this share of a value is lost in single precision.
const LEAST_STEP: f64 = 2.0 * f32::EPSILON as f64;
/// A rank that is this close to a count is equal to it.
const ROUNDING: f64 = 1e-6;

/// The values above the cell before, up to and including `upper`.
#[derive(Clone, Serialize, Deserialize)]
struct Cell {
    upper: f64,
    count: f64,
    /// Where the next sum splits it.
    cuts: Vec<f64>,
}

/// The state of a histogram. The coordinator keeps it, and sends it whole with each request.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Histogram {
    /// The first cell has no lower end, and the last ends at the largest float.
    cells: Vec<Cell>,
    /// The step between the values that can occur, or zero.
    precision: f64,
    /// The sums so far.
    depth: u32,
}

/// The counts of the parts of each cell that is split. In the first sum, the count of all values follows.
pub(crate) type HistogramSums = Vec<NoisyCount>;

/// A cell's place among the ranks.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    pub(crate) below: f64,
    pub(crate) count: f64,
    pub(crate) total: f64,
}

impl Span {
    /// Whether it holds the value with this `rank`, counted from 1.
    pub(crate) fn holds(self, rank: f64) -> bool {
        (self.below..self.below + self.count).contains(&(rank.min(self.total) - ROUNDING))
    }
}

/// The number of the part that holds a `value`, among those with these upper `ends`.
pub(crate) fn part_of<T>(value: f32, ends: &[T], end: impl Fn(&T) -> f64) -> usize {
    ends.partition_point(|part| (end(part) as f32) < value)
}

impl Histogram {
    /// A histogram of values like these `typical` ones, which are in rising order.
    pub(crate) fn around(typical: &[f64], precision: f64) -> Self {
        let at = |share: f64| {
            typical.get((share * typical.len().saturating_sub(1) as f64) as usize).copied().unwrap_or(share)
        };
        let mut marks = FIRST_CUTS.map(at).to_vec();
        marks.dedup();
        let round = |nth: usize| {
            let gaps = marks.windows(2).skip(nth.saturating_sub(1)).take(2).map(|pair| pair[1] - pair[0]);
            RoundStep::at_most((gaps.reduce(f64::min).unwrap_or(1.0) / 2.0).max(precision))
                .nearest(marks[nth])
        };
        let mut cuts = Vec::from_iter((0..marks.len()).map(round));
        cuts.dedup_by(|later, earlier| later <= earlier);
        Self { cells: vec![Cell { upper: f64::MAX, count: 0.0, cuts }], precision, depth: 0 }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.cells.iter().any(|cell| !cell.cuts.is_empty())
    }

    pub(crate) fn depth(&self) -> u32 {
        self.depth
    }

    pub(crate) fn total(&self) -> f64 {
        self.cells.iter().map(|cell| cell.count).sum()
    }

    /// The edges between its cells, each with the count of the values up to it.
    pub(crate) fn edges(&self) -> impl Iterator<Item = (f64, f64)> {
        self.spans()
            .zip(&self.cells)
            .take(self.cells.len().saturating_sub(1))
            .map(|(span, cell)| (cell.upper, span.below + span.count))
    }

    fn spans(&self) -> impl Iterator<Item = Span> {
        let total = self.total();
        self.cells.iter().scan(0.0, move |below, &Cell { count, .. }| {
            *below += count;
            Some(Span { below: *below - count, count, total })
        })
    }

    /// The ends of each part that the next sum counts.
    fn parts(&self) -> impl Iterator<Item = (f64, f64)> {
        let lowers = [f64::MIN].into_iter().chain(self.cells.iter().map(|cell| cell.upper));
        let split = lowers.zip(&self.cells).filter(|(_, cell)| !cell.cuts.is_empty());
        let parts = split.flat_map(|(lower, Cell { upper, cuts, .. })| {
            [lower].into_iter().chain(cuts.iter().copied()).zip(cuts.iter().copied().chain([*upper]))
        });
        parts.chain((self.depth == 0).then_some((f64::MIN, f64::MAX)))
    }

    /// The next sum, all zero. It is empty once there is nothing more to count.
    pub(crate) fn zero_sums(&self) -> HistogramSums {
        vec![NoisyCount::default(); self.parts().count()]
    }

    /// A site's counts of some `values`, of which each patient has one. The `key` tells this histogram from the others with these `weights`.
    pub(crate) fn sums(&self, values: &[f32], key: Seed, weights: SecretWeights) -> HistogramSums {
        let parts = Vec::from_iter(self.parts());
        let (mut counts, split) =
            (vec![0.0; parts.len()], parts.len().saturating_sub((self.depth == 0).into()));
        counts[split..].fill(values.len() as f64);
        for &value in values {
            let part = part_of(value, &parts[..split], |&(_, upper)| upper);
            if parts[..split].get(part).is_some_and(|&(lower, _)| (lower as f32) < value) {
                counts[part] += 1.0;
            }
        }
        let blurred = |(count, (lower, upper)): (f64, (f64, f64))| {
            NoisyCount::of_cell(count, key.at(lower.to_bits()).at(upper.to_bits()), weights)
        };
        counts.into_iter().zip(parts).map(blurred).collect()
    }

    /// Takes the total of the sites' counts, and chooses the cells to split next: those that `need` it, as far as they can be.
    pub(crate) fn absorb(&mut self, sums: &HistogramSums, need: impl Fn(Span) -> bool) {
        if !self.is_open() {
            return;
        }
        if self.depth == 0 {
            self.cells[0].count = sums.last().map_or(0.0, |total| total.get().max(0.0));
        }
        let mut counts = sums.iter().map(|count| count.get());
        let split = |Cell { upper, count, cuts }: Cell| {
            let mut parts = if cuts.is_empty() {
                vec![count]
            } else {
                Vec::from_iter(counts.by_ref().take(cuts.len() + 1))
            };
            share_out(count, &mut parts);
            cuts.into_iter().chain([upper]).zip(parts).map(|(upper, count)| Cell {
                upper,
                count,
                cuts: Vec::new(),
            })
        };
        self.cells = std::mem::take(&mut self.cells).into_iter().flat_map(split).collect();
        self.depth += 1;
        let wanted = Vec::from_iter(
            self.spans().enumerate().filter(|&(_, span)| self.depth < MAX_DEPTH && need(span)),
        );
        wanted.into_iter().for_each(|(cell, _)| self.cells[cell].cuts = self.cuts_of(cell));
    }

    /// The width of all cells that have two ends.
    fn width(&self) -> f64 {
        let first = self.cells[0].upper;
        let width = self.edges().last().map_or(0.0, |(last, _)| last - first);
        if width > 0.0 { width } else { first.abs().max(1.0) }
    }

    /// Where a `cell` can be split. There is no such place if it holds only one possible value.
    fn cuts_of(&self, cell: usize) -> Vec<f64> {
        let (lower, upper) =
            (cell.checked_sub(1).map(|before| self.cells[before].upper), self.cells[cell].upper);
        let outwards = |from: f64, multiple: f64| {
            let distance = multiple * self.width();
            RoundStep::at_most((distance.abs() / 2.0).max(self.precision)).nearest(from + distance)
        };
        let mut cuts = match lower {
            None => Vec::from_iter(OUTWARDS.iter().rev().map(|multiple| outwards(upper, -multiple))),
            Some(lower) if upper == f64::MAX => OUTWARDS.map(|multiple| outwards(lower, multiple)).into(),
            Some(lower) => {
                let step = ((upper - lower) / 2.0)
                    .max(self.precision)
                    .max(LEAST_STEP * lower.abs().max(upper.abs()));
                RoundStep::at_most(step).above(lower).take_while(|&cut| cut < upper).collect()
            }
        };
        cuts.retain(|&cut| {
            lower.is_none_or(|lower| (lower as f32) < cut as f32) && (cut as f32) < upper as f32
        });
        cuts.dedup_by(|later, earlier| *later as f32 <= *earlier as f32);
        cuts
    }

    /// The ends of the cell that holds a `rank`, and its span. They are equal if it holds only one possible value.
    pub(crate) fn locate(&self, rank: f64) -> Option<((f64, f64), Span)> {
        let (cell, span) = self.spans().enumerate().find(|(_, span)| span.holds(rank))?;
        let upper = self.cells[cell].upper;
        let ends = match cell.checked_sub(1).map(|before| self.cells[before].upper) {
            None => (upper - OUTWARDS[0] * self.width(), upper),
            Some(lower) if upper == f64::MAX => (lower, lower + OUTWARDS[0] * self.width()),
            Some(_) if self.cuts_of(cell).is_empty() => (upper, upper),
            Some(lower) => (lower, upper),
        };
        Some((ends, span))
    }

    /// The value with a whole `rank`, counted from 1. Within a cell the values are taken to lie evenly.
    pub(crate) fn value_at(&self, rank: f64) -> Option<f64> {
        let ((lower, upper), Span { below, count, .. }) = self.locate(rank)?;
        let value = lower + (upper - lower) * (rank - below) / (count + 1.0);
        Some(match self.precision > 0.0 && lower < upper {
            true => RoundStep::at_most(self.precision).nearest(value + self.precision / 2.0),
            false => value,
        })
    }
}

/// Moves noisy `parts` as little as possible so that they add up to a `whole`, and none is negative.
fn share_out(whole: f64, parts: &mut [f64]) {
    let mut sorted = parts.to_vec();
    sorted.sort_unstable_by(|a, b| b.total_cmp(a));
    let excesses =
        (1..=sorted.len()).map(|count| (sorted[..count].iter().sum::<f64>() - whole) / count as f64);
    let excess = excesses.fold(f64::MIN, f64::max);
    parts.iter_mut().for_each(|part| *part = (*part - excess).max(0.0));
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_rank_is_found_however_wrong_the_start(
            mut tenths in prop::collection::vec(-300..3000i32, 1..60),
            start in -1e4..1e4f64,
            has_precision: bool,
            place: prop::sample::Index,
        ) {
            tenths.sort_unstable();
            let values = Vec::from_iter(tenths.iter().map(|&tenths| (f64::from(tenths) / 10.0) as f32));
            let (mut histogram, nth) = (Histogram::around(&[start, start + 3.0], if has_precision { 0.1 } else { 0.0 }), place.index(values.len()));
            while histogram.is_open() {
                histogram.absorb(&histogram.sums(&values, Seed(0), SecretWeights::default()), |span| span.holds(nth as f64 + 1.0));
            }
            let error = histogram.value_at(nth as f64 + 1.0).unwrap() - f64::from(values[nth]);
            let tolerance = 1e-4 + if has_precision { 0.0 } else { 1e-6 * (start - f64::from(values[nth])).abs() };
            prop_assert!(error.abs() < tolerance && histogram.total() == values.len() as f64, "{error}");
        }

        #[test]
        fn noisy_parts_add_up_to_their_cell(whole in 0.0..50.0f64, mut parts in prop::collection::vec(-4.0..30.0f64, 1..7)) {
            share_out(whole, &mut parts);
            prop_assert!((parts.iter().sum::<f64>() - whole).abs() < 1e-9 && parts.iter().all(|&part| part >= 0.0));
        }
    }
}
