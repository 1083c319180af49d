//! The pattern-dependent prior p(z | π) of equation 5: one linear map (section 4.1).

use super::gaussian_head::Gaussian;
use crate::engine::graph::Tensor;
use crate::engine::weights::{Layers, Linear, Start};

pub(super) struct Prior(Linear);

impl Prior {
    pub(super) fn new(layers: &mut Layers, patterns: usize, latent: usize) -> Self {
        Self(layers.add("prior", patterns, 2 * latent, Start::TINY))
    }

    pub(super) fn forward<'g, 'a>(&self, pattern: Tensor<'g, 'a>) -> Gaussian<'g, 'a> {
        Gaussian::from_halves(pattern.linear(self.0))
    }
}
