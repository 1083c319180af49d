//! Branch-free arithmetic that the compiler turns into vector instructions.
//!
//! Everything here is inlined into [`vectorised`], which picks AVX-512, AVX2, NEON or plain code
//! when the program runs.

use std::iter::Sum;
use std::ops::{AddAssign, Mul};

/// Runs `work`, compiled for the widest vector instructions that this processor has.
/// Mark the closure, and all that it calls in its loops, `#[inline(always)]`.
#[inline(always)]
pub(crate) fn vectorised<T>(work: impl FnOnce() -> T) -> T {
    struct Work<F>(F);
    impl<T, F: FnOnce() -> T> pulp::WithSimd for Work<F> {
        type Output = T;
        #[inline(always)]
        fn with_simd<S: pulp::Simd>(self, _: S) -> T {
            (self.0)()
        }
    }
    pulp::Arch::new().dispatch(Work(work))
}

/// Adding 1.5 * 2^23 rounds to a whole number and leaves it in the low bits.
pub(crate) const ROUNDER: f32 = 12_582_912.0;

/// ln 2 is this less [`LN_2_EXCESS`]. It has so few bits that its whole multiples are exact.
const LN_2_ROUGH: f32 = 355.0 / 512.0;
const LN_2_EXCESS: f32 = 2.121_944_4e-4;
/// [`exp`] saturates beyond these arguments.
const MIN_EXPONENT: f32 = -30.0;
const MAX_EXPONENT: f32 = 60.0;

/// `e^x` to a relative error of 1e-6, saturating where products of results would leave `f32`'s
/// normal range: subnormal numbers are a hundred times slower.
#[inline(always)]
pub(crate) fn exp(x: f32) -> f32 {
    let x = x.clamp(MIN_EXPONENT, MAX_EXPONENT);
    let shifted = x * std::f32::consts::LOG2_E + ROUNDER;
    let whole = shifted - ROUNDER;
    // e^x = 2^whole * e^r, and the power of two is added to the exponent's bits.
    let r = x - whole * LN_2_ROUGH + whole * LN_2_EXCESS;
    let series = 1.0
        + r * (1.0 + r * (0.5 + r * (1.0 / 6.0 + r * (1.0 / 24.0 + r * (1.0 / 120.0 + r * (1.0 / 720.0))))));
    f32::from_bits(series.to_bits().wrapping_add(shifted.to_bits() << 23))
}

/// The natural logarithm of a positive, normal number.
#[inline(always)]
pub(crate) fn ln(x: f32) -> f32 {
    let exponent = (x.to_bits() as i32 - std::f32::consts::FRAC_1_SQRT_2.to_bits() as i32) >> 23;
    let mantissa = f32::from_bits((x.to_bits() as i32 - (exponent << 23)) as u32);
    // The mantissa lies within a factor √2 of one, where the series of 2 atanh(s) is short.
    let s = (mantissa - 1.0) / (mantissa + 1.0);
    let s_squared = s * s;
    exponent as f32 * std::f32::consts::LN_2
        + s * (2.0 + s_squared * (2.0 / 3.0 + s_squared * (2.0 / 5.0 + s_squared * (2.0 / 7.0))))
}

#[inline(always)]
pub(crate) fn sigmoid(x: f32) -> f32 {
    1.0 / (1.0 + exp(-x.max(MIN_EXPONENT)))
}

#[inline(always)]
pub(crate) fn silu(x: f32) -> f32 {
    x * sigmoid(x)
}

/// The derivative of [`silu`].
#[inline(always)]
pub(crate) fn silu_slope(x: f32) -> f32 {
    let gate = sigmoid(x);
    gate * (1.0 + x * (1.0 - gate))
}

#[inline(always)]
pub(crate) fn softplus(x: f32) -> f32 {
    x.max(0.0) + ln(1.0 + exp(-x.abs()))
}

/// Calls `update(&mut out[i], a[i])`.
#[inline(always)]
pub(crate) fn zip1(out: &mut [f32], a: &[f32], update: impl Fn(&mut f32, f32)) {
    for (out, &a) in out.iter_mut().zip(a) {
        update(out, a);
    }
}

/// Calls `update(&mut out[i], a[i], b[i])`.
#[inline(always)]
pub(crate) fn zip2(out: &mut [f32], a: &[f32], b: &[f32], update: impl Fn(&mut f32, f32, f32)) {
    for ((out, &a), &b) in out.iter_mut().zip(a).zip(b) {
        update(out, a, b);
    }
}

/// The number of floats in the widest register. Sums run in this many lanes on every processor, so that their
/// rounding never depends on the processor.
pub(crate) const LANES: usize = 16;

/// Adds the lanes pairwise.
#[inline(always)]
fn sum_lanes(lanes: [f32; LANES]) -> f32 {
    let half: [f32; 8] = std::array::from_fn(|lane| lanes[lane] + lanes[lane + 8]);
    let quarter: [f32; 4] = std::array::from_fn(|lane| half[lane] + half[lane + 4]);
    (quarter[0] + quarter[2]) + (quarter[1] + quarter[3])
}

#[inline(always)]
pub(crate) fn sum(values: &[f32]) -> f32 {
    let (blocks, rest) = values.as_chunks::<LANES>();
    let mut lanes = [0.0; LANES];
    for block in blocks {
        zip1(&mut lanes, block, |lane, value| *lane += value);
    }
    sum_lanes(lanes) + rest.iter().sum::<f32>()
}

#[inline(always)]
pub(crate) fn dot<T: Copy + Default + AddAssign + Mul<Output = T> + Sum>(a: &[T], b: &[T]) -> T {
    let ((a_blocks, a_rest), (b_blocks, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut lanes = [T::default(); LANES];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        for lane in 0..LANES {
            lanes[lane] += a[lane] * b[lane];
        }
    }
    lanes.into_iter().chain(a_rest.iter().zip(b_rest).map(|(&a, &b)| a * b)).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exp_and_ln_match_the_standard_library() {
        for step in -2900..5900 {
            let x = step as f32 / 100.0;
            assert!((exp(x) / x.exp() - 1.0).abs() < 1e-6, "exp({x})");
            assert!((ln(x.exp()) - x).abs() < 1e-6 * x.abs().max(1.0), "ln(exp({x}))");
        }
    }

    #[test]
    fn a_value_that_is_not_a_number_stays_visible() {
        assert!(silu(f32::NAN).is_nan());
    }
}
