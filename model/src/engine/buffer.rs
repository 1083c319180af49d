//! Floats that start on a cache line: otherwise every 512-bit load straddles two.

use std::ops::{Deref, DerefMut};

use bytemuck::{Pod, Zeroable};

const FLOATS_PER_LINE: usize = 16;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct CacheLine([f32; FLOATS_PER_LINE]);

#[derive(Default)]
pub(super) struct AlignedBuffer {
    lines: Vec<CacheLine>,
    len: usize,
}

impl AlignedBuffer {
    /// Sets the length. The values are whatever was there before.
    #[inline(always)]
    pub(super) fn resize(&mut self, len: usize) -> &mut [f32] {
        if self.lines.len() * FLOATS_PER_LINE < len {
            self.lines.resize(len.div_ceil(FLOATS_PER_LINE), CacheLine::zeroed());
        }
        self.len = len;
        self
    }

    /// `len`, rounded up so that what follows starts on a line too.
    pub(super) fn padded(len: usize) -> usize {
        len.next_multiple_of(FLOATS_PER_LINE)
    }
}

impl Deref for AlignedBuffer {
    type Target = [f32];

    #[inline(always)]
    fn deref(&self) -> &[f32] {
        &bytemuck::cast_slice(&self.lines)[..self.len]
    }
}

impl DerefMut for AlignedBuffer {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [f32] {
        &mut bytemuck::cast_slice_mut(&mut self.lines)[..self.len]
    }
}
