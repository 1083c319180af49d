//! The pattern-dependent prior p(z | π) of equation 5: one linear map (section 4.1).

use super::gaussian_head::Gaussian;
use crate::engine::graph::Tensor;
use crate::engine::weights::{Layers, Linear, Start};

pub(super) struct Prior {
    both: Linear,
    latent: usize,
}

impl Prior {
    /// It has as many `variances` as the posterior.
    pub(super) fn new(layers: &mut Layers, patterns: usize, latent: usize, variances: usize) -> Self {
        Self { both: layers.add("prior", patterns, latent + variances, Start::TINY), latent }
    }

    pub(super) fn forward<'g, 'a>(&self, pattern: Tensor<'g, 'a>) -> Gaussian<'g, 'a> {
        Gaussian::split(pattern.linear(self.both), self.latent)
    }
}
