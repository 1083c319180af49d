//! Seeded random streams. Nothing in this crate draws from anything else.

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};
use serde::Serialize;

pub(crate) type Random = Xoshiro256PlusPlus;

/// A seed from which independent streams are derived by name and number.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Seed(pub(crate) u64);

impl Seed {
    /// A digest of a `value`. Unlike the seeds that are derived below, it cannot be worked backwards.
    pub(crate) fn of(value: &impl Serialize) -> Self {
        let bytes = rmp_serde::to_vec(value).expect("plain data can be written to memory");
        Self(u64::from_le_bytes(std::array::from_fn({
            let digest = blake3::hash(&bytes);
            move |byte| digest.as_bytes()[byte]
        })))
    }

    /// Mixes `number` in with the SplitMix64 finaliser.
    pub(crate) fn at(self, number: u64) -> Self {
        let mut z = (self.0.rotate_left(23) ^ number).wrapping_add(0x9e37_79b9_7f4a_7c15);
        z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        Self(z ^ (z >> 31))
    }

    /// The seed of the stream that has this `name`.
    pub(crate) fn named(self, name: &str) -> Self {
        name.bytes().fold(self.at(name.len() as u64), |seed, byte| seed.at(byte.into()))
    }

    /// Mixes in a row's cells. All NaNs count alike.
    pub(crate) fn of_cells(self, cells: &[f32]) -> Self {
        cells.iter().fold(self, |seed, cell| seed.at(if cell.is_nan() { 1 } else { cell.to_bits().into() }))
    }

    /// Mixes in the bits of each of the `numbers`.
    pub(crate) fn of_numbers<'n>(self, numbers: impl Iterator<Item = &'n f64>) -> Self {
        numbers.fold(self, |seed, number| seed.at(number.to_bits()))
    }

    pub(crate) fn stream(self) -> Random {
        Random::seed_from_u64(self.0)
    }
}

/// Draws an index, with a probability in proportion to its weight.
pub(crate) fn pick(weights: &[f64], random: &mut Random) -> usize {
    let mut remaining = random.random::<f64>() * weights.iter().sum::<f64>();
    let falls_here = |weight: &f64| {
        remaining -= weight;
        remaining < 0.0
    };
    weights.iter().position(falls_here).unwrap_or(0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mixer_is_splitmix64() {
        assert_eq!(Seed(0).at(0).0, 0xe220_a839_7b1d_cdaf);
    }

    #[test]
    fn order_and_boundaries_of_names_matter() {
        let seed = Seed(1);
        assert_ne!(seed.named("ab").named("c").0, seed.named("a").named("bc").0);
        assert_ne!(seed.at(1).at(2).0, seed.at(2).at(1).0);
    }
}
