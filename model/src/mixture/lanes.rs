//! Arithmetic on several components side by side: each lane of a vector register holds one component's number.
//!
//! The instructions are spelt out, because the compiler would rather vectorise along rows, and shuffle.

use pulp::{Arch, Simd, WithSimd};

/// Sums run in so many chains, so that no addition waits for the one before.
const CHAINS: usize = 4;

/// How many components this processor takes at once. No result depends on it.
pub(super) fn lane_count() -> usize {
    struct LaneCount;
    impl WithSimd for LaneCount {
        type Output = usize;
        fn with_simd<S: Simd>(self, _: S) -> usize {
            S::F64_LANES
        }
    }
    Arch::new().dispatch(LaneCount)
}

/// The numbers in a register.
#[inline(always)]
pub(super) fn lanes<S: Simd>(register: &S::f64s) -> &[f64] {
    bytemuck::cast_slice(std::slice::from_ref(register))
}

/// `sum + a * b`. It is not fused, because not every processor can do that.
#[inline(always)]
pub(super) fn add_product<S: Simd>(simd: S, sum: S::f64s, a: S::f64s, b: S::f64s) -> S::f64s {
    simd.add_f64s(sum, simd.mul_f64s(a, b))
}

/// The dot product of `a` and `b` in each lane.
#[inline(always)]
pub(super) fn dots<S: Simd>(simd: S, a: &[S::f64s], b: &[S::f64s]) -> S::f64s {
    let ((a_blocks, a_rest), (b_blocks, b_rest)) = (a.as_chunks::<CHAINS>(), b.as_chunks::<CHAINS>());
    let mut sums = [simd.splat_f64s(0.0); CHAINS];
    for (a, b) in a_blocks.iter().zip(b_blocks) {
        for chain in 0..CHAINS {
            sums[chain] = add_product(simd, sums[chain], a[chain], b[chain]);
        }
    }
    for (&a, &b) in a_rest.iter().zip(b_rest) {
        sums[0] = add_product(simd, sums[0], a, b);
    }
    simd.add_f64s(simd.add_f64s(sums[0], sums[2]), simd.add_f64s(sums[1], sums[3]))
}
