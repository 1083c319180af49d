//! Sums of 64-bit fixed-point integers. They are exact, so the order of arrival cannot matter.
//!
//! An answer's [`Narrow`] end is packed four or eight numbers to a word, as its signed digits. Words are
//! added and masked as they always are, and the digits add up separately as long as none of their totals
//! overflows.

use htree_model::Narrow;

use crate::masks::Sign;

/// The integer that stands for 1: 28 bits lie after the point.
const ONE: f64 = (1u64 << 28) as f64;
/// No honest total reaches this, as an integer.
const SUM_BOUND: u64 = 1 << 62;
/// Adding this to a small number rounds it to an integer, which is left in the float's low bits.
const ROUND_TO_INTEGER: f64 = 1.5 * (1u64 << 52) as f64;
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

/// Encodes one site's numbers as little-endian words, for a sum over so many `sites`.
pub fn encode(values: &[f64], narrow: Narrow, sites: usize) -> Result<Vec<u8>, OutOfRange> {
    let (wide, packed) = values.split_at(values.len().checked_sub(narrow.count).ok_or(OutOfRange)?);
    let (limit, mut words, mut fits) = (limit(sites), vec![[0; 8]; word_count(values.len(), narrow)], true);
    for (word, value) in words.iter_mut().zip(wide) {
        fits &= value.abs() < limit;
        *word = rounded(value * ONE).to_le_bytes();
    }
    let pack = if narrow.has_two_bytes { pack_digits::<2> } else { pack_digits::<1> };
    if fits && pack(&mut words[wide.len()..], packed) { Ok(words.into_flattened()) } else { Err(OutOfRange) }
}

/// How many words hold `len` numbers.
fn word_count(len: usize, narrow: Narrow) -> usize {
    len - narrow.count + narrow.count.div_ceil(if narrow.has_two_bytes { 4 } else { 8 })
}

/// A word that has half of a digit's range in each of its `digits`. Once that is added, no digit is negative,
/// so none borrows from the next.
const fn digit_offsets(digits: usize) -> u64 {
    let bits = 64 / digits;
    (u64::MAX / ((1 << bits) - 1)) << (bits - 1)
}

/// Packs `values` into `words` as signed digits of so many `BYTES`. Returns whether each is a whole number
/// that fits one.
fn pack_digits<const BYTES: usize>(words: &mut [[u8; 8]], values: &[f64]) -> bool {
    let (half, mut flaws) = (1u64 << (8 * BYTES - 1), 0);
    let (digits, padding) = words.as_flattened_mut().as_chunks_mut::<BYTES>().0.split_at_mut(values.len());
    let digit_bytes = |raised: u64| std::array::from_fn(|byte| raised.to_le_bytes()[byte]);
    for (digit, value) in digits.iter_mut().zip(values) {
        let shifted = value + ROUND_TO_INTEGER;
        let raised = shifted.to_bits().wrapping_sub(ROUND_TO_INTEGER.to_bits() - half);
        // Overflows and fractions are gathered as bits, without a branch, so that the loop is vectorised.
        flaws |= raised >> (8 * BYTES) | (shifted - ROUND_TO_INTEGER - value).abs().to_bits();
        *digit = digit_bytes(raised);
    }
    padding.fill(digit_bytes(half));
    for word in words {
        *word = u64::from_le_bytes(*word).wrapping_sub(digit_offsets(8 / BYTES)).to_le_bytes();
    }
    flaws == 0
}

/// Appends the signed digits of `words` to `values`. Each word has so many `DIGITS`.
fn unpack_digits<const DIGITS: usize>(words: &[[u8; 8]], values: &mut Vec<f64>) {
    let bits = 64 / DIGITS;
    let half = 1u64 << (bits - 1);
    for word in words.iter().map(|word| u64::from_le_bytes(*word).wrapping_add(digit_offsets(DIGITS))) {
        let digit = |position: usize| ((word >> (position * bits)) % (2 * half)) as i32 - half as i32;
        values.extend(std::array::from_fn::<f64, DIGITS, _>(|position| digit(position).into()));
    }
}

/// The nearest integer to a value below 2^62, without the conversion that older processors cannot
/// vectorise: adding 1.5 times a power of two leaves the rounded value in a float's low bits.
fn rounded(value: f64) -> i64 {
    const ROUND_TO_HIGH_WORD: f64 = 1.5 * (1u128 << 84) as f64;
    let high = value + ROUND_TO_HIGH_WORD;
    let low = value - (high - ROUND_TO_HIGH_WORD) + ROUND_TO_INTEGER;
    (high.to_bits() << 32).wrapping_add(low.to_bits().wrapping_sub(ROUND_TO_INTEGER.to_bits())) as i64
}

/// A running total, modulo 2^64.
pub struct Accumulator {
    words: Vec<[u8; 8]>,
    len: usize,
    narrow: Narrow,
}

impl Accumulator {
    /// A total of `len` zeros.
    pub fn new(len: usize, narrow: Narrow) -> Self {
        Self { words: vec![[0; 8]; word_count(len, narrow)], len, narrow }
    }

    /// Adds a share whole, or returns `false` and adds none of it.
    #[must_use]
    pub fn add(&mut self, share: &[u8]) -> bool {
        let fits = share.len() == 8 * self.words.len();
        if fits {
            Sign::Plus.apply(&mut self.words, share.as_chunks().0);
        }
        fits
    }

    /// Takes away the self mask that `seed` stands for.
    pub fn unmask(&mut self, seed: &[u8; 32]) {
        crate::masks::apply_masks(&mut self.words, [(Sign::Minus, seed)]);
    }

    /// The totals as numbers.
    pub fn decode(self) -> Result<Vec<f64>, OutOfRange> {
        let (wide, packed) = self.words.split_at(self.len - self.narrow.count);
        let totals = || wide.iter().map(|word| i64::from_le_bytes(*word));
        if !totals().fold(true, |fits, total| fits & (total.unsigned_abs() < SUM_BOUND)) {
            return Err(OutOfRange);
        }
        let mut values = Vec::with_capacity(self.len.next_multiple_of(8) + 8);
        values.extend(totals().map(|total| total as f64 / ONE));
        if self.narrow.has_two_bytes {
            unpack_digits::<4>(packed, &mut values)
        } else {
            unpack_digits::<8>(packed, &mut values)
        }
        values.truncate(self.len);
        Ok(values)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn known_words() {
        let words = encode(&[1.0, -0.5], Narrow::default(), 1).unwrap();
        assert_eq!(words, [(1i64 << 28).to_le_bytes(), (-1i64 << 27).to_le_bytes()].concat());
    }

    #[test]
    fn what_could_overflow_is_refused_at_both_ends() {
        for value in [f64::NAN, f64::INFINITY, limit(100)] {
            assert_eq!(encode(&[value], Narrow::default(), 100), Err(OutOfRange));
        }
        for value in [0.5, 128.0, f64::NAN] {
            assert_eq!(encode(&[value], Narrow { count: 1, has_two_bytes: false }, 2), Err(OutOfRange));
        }
        let mut sum = Accumulator::new(1, Narrow::default());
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
        fn narrow_numbers_add_up_exactly(shares in prop::collection::vec(prop::array::uniform3(-42..=42i32), 0..30), has_two_bytes: bool) {
            let (narrow, scale) = (Narrow { count: shares.len(), has_two_bytes }, if has_two_bytes { 260 } else { 1 });
            let (mut sum, mut expected) = (Accumulator::new(shares.len() + 1, narrow), vec![0.0; shares.len() + 1]);
            for site in 0..3 {
                let answer = Vec::from_iter([-0.25].into_iter().chain(shares.iter().map(|by_site| f64::from(scale * by_site[site]))));
                prop_assert!(sum.add(&encode(&answer, narrow, 3).unwrap()));
                expected.iter_mut().zip(answer).for_each(|(total, value)| *total += value);
            }
            prop_assert_eq!(sum.decode().unwrap(), expected);
        }

        #[test]
        fn order_does_not_change_a_sum(values in prop::collection::vec(-1e6..1e6f64, 1..40)) {
            let total = |values: &mut dyn Iterator<Item = &f64>| {
                let mut sum = Accumulator::new(1, Narrow::default());
                values.for_each(|value| assert!(sum.add(&encode(&[*value], Narrow::default(), 40).unwrap())));
                sum.decode().unwrap()[0]
            };
            prop_assert_eq!(total(&mut values.iter()), total(&mut values.iter().rev()));
            prop_assert!((total(&mut values.iter()) - values.iter().sum::<f64>()).abs() < 1e-6);
        }
    }
}
