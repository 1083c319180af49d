//! Sums of 64-bit fixed-point integers. They are exact, so the order of arrival cannot matter.

use crate::masks::Sign;

/// The value of the integer 1 is the reciprocal of this: 28 bits lie after the point.
const ONE: f64 = (1u64 << 28) as f64;
const SUM_BOUND: u64 = 1 << 62;
/// The most sites in a study.
pub const MAX_SITES: usize = 256;

/// A number that is not finite, or so large that the sum could overflow.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a number to be summed is not finite or too large")]
pub struct OutOfRange;

/// The largest magnitude that each of so many `sites` may add. A sum stays below 2^62, so one that
/// has wrapped or is garbage shows.
pub fn limit(sites: usize) -> f64 {
    SUM_BOUND as f64 / ONE / sites.max(1) as f64
}

/// One site's numbers as little-endian words.
pub fn encode(values: &[f64], sites: usize) -> Result<Vec<u8>, OutOfRange> {
    let (limit, mut words, mut fits) = (limit(sites), vec![[0; 8]; values.len()], true);
    for (word, value) in words.iter_mut().zip(values) {
        fits &= value.abs() < limit;
        *word = rounded(value * ONE).to_le_bytes();
    }
    if fits { Ok(words.into_flattened()) } else { Err(OutOfRange) }
}

/// The nearest integer to a value below 2^62, without the conversion that older processors cannot
/// vectorise: adding 1.5 times a power of two leaves the rounded value in a float's low bits.
fn rounded(value: f64) -> i64 {
    const HIGH: f64 = 1.5 * (1u128 << 84) as f64;
    const LOW: f64 = 1.5 * (1u64 << 52) as f64;
    let high = value + HIGH;
    let low = value - (high - HIGH) + LOW;
    (high.to_bits() << 32).wrapping_add(low.to_bits().wrapping_sub(LOW.to_bits())) as i64
}

/// A running total, modulo 2^64.
pub struct Sum(Vec<[u8; 8]>);

impl Sum {
    /// A total of `len` zeros.
    pub fn new(len: usize) -> Self {
        Self(vec![[0; 8]; len])
    }

    /// Adds a share whole, or returns `false` and adds none of it.
    #[must_use]
    pub fn add(&mut self, share: &[u8]) -> bool {
        let fits = share.len() == 8 * self.0.len();
        if fits {
            Sign::Plus.apply(&mut self.0, share.as_chunks().0);
        }
        fits
    }

    /// Takes away the self mask that `seed` stands for.
    pub fn unmask(&mut self, seed: &[u8; 32]) {
        crate::masks::apply(&mut self.0, [(Sign::Minus, seed)]);
    }

    /// The totals as numbers.
    pub fn decode(self) -> Result<Vec<f64>, OutOfRange> {
        let totals = || self.0.iter().map(|word| i64::from_le_bytes(*word));
        if !totals().fold(true, |fits, total| fits & (total.unsigned_abs() < SUM_BOUND)) {
            return Err(OutOfRange);
        }
        Ok(totals().map(|total| total as f64 / ONE).collect())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn known_words() {
        let words = encode(&[1.0, -0.5], 1).unwrap();
        assert_eq!(words, [(1i64 << 28).to_le_bytes(), (-1i64 << 27).to_le_bytes()].concat());
    }

    #[test]
    fn what_could_overflow_is_refused_at_both_ends() {
        for value in [f64::NAN, f64::INFINITY, limit(100)] {
            assert_eq!(encode(&[value], 100), Err(OutOfRange));
        }
        let mut sum = Sum::new(1);
        assert!(!sum.add(&[0; 16]));
        assert!(sum.add(&i64::MIN.to_le_bytes()));
        assert_eq!(sum.decode(), Err(OutOfRange));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn rounding_is_the_standard_one(mantissa in -1.0..1.0f64, exponent in 0..62) {
            let value = mantissa * 2f64.powi(exponent);
            prop_assert_eq!(rounded(value), value.round_ties_even() as i64);
        }

        #[test]
        fn order_does_not_change_a_sum(values in prop::collection::vec(-1e6..1e6f64, 1..40)) {
            let total = |values: &mut dyn Iterator<Item = &f64>| {
                let mut sum = Sum::new(1);
                values.for_each(|value| assert!(sum.add(&encode(&[*value], 40).unwrap())));
                sum.decode().unwrap()[0]
            };
            prop_assert_eq!(total(&mut values.iter()), total(&mut values.iter().rev()));
            prop_assert!((total(&mut values.iter()) - values.iter().sum::<f64>()).abs() < 1e-6);
        }
    }
}
