//! The pattern-dependent prior p(z | π) of equation 5: one linear map (section 4.1).

use super::gaussian_head::GaussianTensors;
use crate::engine::graph::Tensor;
use crate::engine::weights::{Initialiser, Layers, LinearLayer};

pub(crate) struct PatternPrior {
    moments: LinearLayer,
    latent: usize,
}

impl PatternPrior {
    /// A prior over so many `latent` dimensions, with as many `variances` as the posterior has.
    pub(crate) fn new(layers: &mut Layers, patterns: usize, latent: usize, variances: usize) -> Self {
        Self { moments: layers.add("prior", patterns, latent + variances, Initialiser::TINY), latent }
    }

    pub(crate) fn forward<'g, 'a>(&self, pattern: Tensor<'g, 'a>) -> GaussianTensors<'g, 'a> {
        GaussianTensors::split(pattern.linear(self.moments), self.latent)
    }
}
