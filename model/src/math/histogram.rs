//! Histograms on a fixed logarithmic grid, which give quantiles of any magnitude without a minimum or
//! maximum.

const PER_OCTAVE: usize = 4;
const SMALLEST_OCTAVE: i32 = -40;
const OCTAVES: usize = 100;
const PER_SIGN: usize = PER_OCTAVE * OCTAVES;
/// The bin of zero. Negative values lie below it and positive ones above.
const ZERO: usize = PER_SIGN;
/// The number of bins in the grid.
pub(crate) const BINS: usize = 2 * PER_SIGN + 1;

/// The bin that holds `value`. Each octave is cut into equal parts, which the bits of a float give directly.
pub(crate) fn bin(value: f32) -> usize {
    if value == 0.0 {
        return ZERO;
    }
    const MANTISSA_BITS: u32 = 23;
    const EXPONENT_BIAS: i32 = 127;
    let exponent_and_part = (value.abs().to_bits() >> (MANTISSA_BITS - PER_OCTAVE.ilog2())) as i32;
    let quarter_octaves = exponent_and_part - (EXPONENT_BIAS + SMALLEST_OCTAVE) * PER_OCTAVE as i32;
    let step = quarter_octaves.clamp(0, PER_SIGN as i32 - 1) as usize + 1;
    if value > 0.0 { ZERO + step } else { ZERO - step }
}

/// The lower and the upper edge of a bin.
fn edges(bin: usize) -> (f64, f64) {
    let edge = |step: usize| {
        let octave = 2f64.powi(SMALLEST_OCTAVE + (step / PER_OCTAVE) as i32);
        octave * (1.0 + (step % PER_OCTAVE) as f64 / PER_OCTAVE as f64)
    };
    match bin.cmp(&ZERO) {
        std::cmp::Ordering::Equal => (0.0, 0.0),
        std::cmp::Ordering::Greater => (edge(bin - ZERO - 1), edge(bin - ZERO)),
        std::cmp::Ordering::Less => (-edge(ZERO - bin), -edge(ZERO - bin - 1)),
    }
}

/// The pooled counts of a column's values, one for each bin of the grid.
pub(crate) struct Histogram<'a>(pub(crate) &'a [f64]);

impl Histogram<'_> {
    pub(crate) fn count(&self) -> f64 {
        self.0.iter().sum()
    }

    pub(crate) fn negatives(&self) -> f64 {
        self.0[..ZERO].iter().sum()
    }

    pub(crate) fn zeros(&self) -> f64 {
        self.0[ZERO]
    }

    /// The edges of the bin that holds the value of the given rank, and how far into it that lies.
    fn locate(&self, rank: f64) -> ((f64, f64), f64) {
        let mut below = 0.0;
        for (bin, &count) in self.0.iter().enumerate() {
            if count > 0.0 && below + count >= rank {
                return (edges(bin), (rank - below) / count);
            }
            below += count;
        }
        ((0.0, 0.0), 0.0)
    }

    pub(crate) fn quantile(&self, share: f64) -> f64 {
        let ((low, high), part) = self.locate(share * self.count());
        low + part * (high - low)
    }

    /// A range that holds all values but at most `outliers` at either end.
    pub(crate) fn range_without(&self, outliers: f64) -> (f64, f64) {
        let ((low, _), _) = self.locate(outliers + 1.0);
        let ((_, high), _) = self.locate(self.count() - outliers);
        (low, high)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_lies_between_the_edges_of_its_bin() {
        for value in [-3e15, -7.3, -1.0, -1e-9, 0.0, 1e-9, 0.99, 1.0, 1.25, 36.6, 4e6] {
            let (low, high) = edges(bin(value));
            assert!((low..=high).contains(&f64::from(value)), "{value}: {low}..{high}");
            assert!(high - low <= 0.2501 * f64::from(value).abs());
        }
    }

    #[test]
    fn quantiles_and_range_pass_over_an_outlier() {
        let mut counts = vec![0.0; BINS];
        (1..=1000).map(|value| value as f32).chain([1e9]).for_each(|value| counts[bin(value)] += 1.0);
        let histogram = Histogram(&counts);
        assert!((histogram.quantile(0.5) - 500.0).abs() < 2.0);
        assert_eq!(histogram.range_without(1.0), (2.0, 1024.0));
    }
}
