//! Quantisation of weights to one byte each, for sending.

use serde::{Deserialize, Serialize};

use super::kernels::{ROUNDER, vectorised};

/// The number of weights that share a scale.
const BLOCK: usize = 128;
/// The number of quantisation levels on either side of zero.
const LEVELS: f32 = i8::MAX as f32;

/// Weights that are each rounded to a whole multiple of their block's scale.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct QuantisedWeights {
    #[serde(with = "super::packed")]
    scales: Vec<f32>,
    #[serde(with = "serde_bytes")]
    multiples: Vec<u8>,
}

impl QuantisedWeights {
    pub(crate) fn new(values: &[f32]) -> Self {
        let (mut scales, mut multiples) = (Vec::new(), vec![0; values.len()]);
        vectorised(
            #[inline(always)]
            || {
                for (values, multiples) in values.chunks(BLOCK).zip(multiples.chunks_mut(BLOCK)) {
                    // The bits of magnitudes are in the order of their values, and their maximum can be
                    // vectorised.
                    let largest = values.iter().fold(0, |largest, value| value.abs().to_bits().max(largest));
                    let scale = f32::from_bits(largest).max(f32::EPSILON) / LEVELS;
                    for (multiple, value) in multiples.iter_mut().zip(values) {
                        *multiple = (value / scale + ROUNDER).to_bits() as u8;
                    }
                    scales.push(scale);
                }
            },
        );
        Self { scales, multiples }
    }

    pub(crate) fn len(&self) -> usize {
        self.multiples.len()
    }

    pub(crate) fn values(&self) -> Vec<f32> {
        let mut values = Vec::with_capacity(self.len());
        vectorised(
            #[inline(always)]
            || {
                for (multiples, &scale) in self.multiples.chunks(BLOCK).zip(&self.scales) {
                    values.extend(multiples.iter().map(|&multiple| scale * f32::from(multiple as i8)));
                }
            },
        );
        values
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn each_value_comes_back_within_half_a_level(values in prop::collection::vec(-3.0..3.0f32, 0..400)) {
            let restored = QuantisedWeights::new(&values).values();
            prop_assert_eq!(restored.len(), values.len());
            prop_assert!(restored.iter().zip(&values).all(|(restored, original)| (restored - original).abs() < 1.51 / LEVELS));
        }
    }
}
