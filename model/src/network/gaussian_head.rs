//! The Gaussian head (section 3.2.2, step 5) and the reparameterised draw (equation 8).

use crate::engine::graph::Tensor;
use crate::engine::weights::{Layers, Linear, Start};

/// A diagonal Gaussian for each row, `[dimensions, rows]`. An isotropic one has a single variance.
#[derive(Clone, Copy)]
pub(crate) struct Gaussian<'g, 'a> {
    pub(crate) mean: Tensor<'g, 'a>,
    pub(crate) log_variance: Tensor<'g, 'a>,
}

impl<'g, 'a> Gaussian<'g, 'a> {
    /// Reads means from the first half of the features and log-variances from the second.
    pub(super) fn from_halves(both: Tensor<'g, 'a>) -> Self {
        Self::split(both, both.features / 2)
    }

    pub(super) fn split(both: Tensor<'g, 'a>, dimensions: usize) -> Self {
        Self { mean: both.slice(0..dimensions), log_variance: both.slice(dimensions..both.features) }
    }

    /// The same with a variance for each dimension.
    pub(super) fn diagonal(self) -> Self {
        Self { log_variance: self.log_variance.broadcast(self.mean.features), ..self }
    }

    pub(super) fn tile(self, rows: usize) -> Self {
        Self { mean: self.mean.tile(rows), log_variance: self.log_variance.tile(rows) }
    }

    pub(super) fn draw(self, normal: Tensor<'g, 'a>) -> Tensor<'g, 'a> {
        let spread = (self.log_variance * 0.5).exp().tile(normal.rows).broadcast(normal.features);
        self.mean.tile(normal.rows) + spread * normal
    }
}

/// Posteriors start narrow, so that the decoder learns to read the latent before noise drowns it.
const START_LOG_VARIANCE: f32 = -4.0;

pub(super) struct GaussianHead {
    both: Linear,
    /// The linear path from the input to the latent mean.
    shortcut: Option<Linear>,
}

impl GaussianHead {
    pub(super) fn new(
        layers: &mut Layers,
        width: usize,
        latent: usize,
        shortcut_inputs: Option<usize>,
    ) -> Self {
        Self {
            both: layers.add("head", width, 2 * latent, Start::HALVED),
            shortcut: shortcut_inputs
                .map(|inputs| layers.add("head.shortcut", inputs, latent, Start::HALVED)),
        }
    }

    /// h to the posterior q(z | x̃, m).
    pub(super) fn forward<'g, 'a>(&self, state: Tensor<'g, 'a>, input: Tensor<'g, 'a>) -> Gaussian<'g, 'a> {
        let Gaussian { mean, log_variance } = Gaussian::from_halves(state.linear(self.both));
        Gaussian {
            mean: self.shortcut.map_or(mean, |shortcut| mean + input.linear(shortcut)),
            log_variance: log_variance + START_LOG_VARIANCE,
        }
    }
}

/// The head of a network whose stream is already linear in its input. A latent as wide as that is the stream itself
/// with noise, since a further linear map would cost a quarter of a step and add nothing.
pub(super) struct IsotropicHead {
    mean: Option<Linear>,
    log_variance: Linear,
}

impl IsotropicHead {
    pub(super) fn new(layers: &mut Layers, width: usize, latent: usize) -> Self {
        Self {
            mean: (latent != width).then(|| layers.add("head.mean", width, latent, Start::HALVED)),
            log_variance: layers.add("head.log_variance", width, 1, Start::TINY),
        }
    }

    pub(super) fn forward<'g, 'a>(&self, stream: Tensor<'g, 'a>) -> Gaussian<'g, 'a> {
        Gaussian {
            mean: self.mean.map_or(stream, |layer| stream.linear(layer)),
            log_variance: stream.linear(self.log_variance) + START_LOG_VARIANCE,
        }
    }
}
