//! The Gaussian head (section 3.2.2, step 5) and the reparameterised draw (equation 8).

use crate::engine::graph::Tensor;
use crate::engine::weights::{Initialiser, Layers, LinearLayer};

/// A diagonal Gaussian for each row, `[dimensions, rows]`. An isotropic one has a single variance.
#[derive(Clone, Copy)]
pub(crate) struct GaussianTensors<'g, 'a> {
    pub(crate) mean: Tensor<'g, 'a>,
    pub(crate) log_variance: Tensor<'g, 'a>,
}

impl<'g, 'a> GaussianTensors<'g, 'a> {
    /// Reads means from the first half of the features and log-variances from the second.
    pub(crate) fn from_halves(moments: Tensor<'g, 'a>) -> Self {
        Self::split(moments, moments.features / 2)
    }

    /// Reads means from the first so many features, and log-variances from the rest.
    pub(crate) fn split(moments: Tensor<'g, 'a>, dimensions: usize) -> Self {
        Self { mean: moments.slice(0..dimensions), log_variance: moments.slice(dimensions..moments.features) }
    }

    /// This Gaussian with a variance for each dimension, even if it is isotropic.
    pub(crate) fn diagonal(self) -> Self {
        Self { log_variance: self.log_variance.broadcast(self.mean.features), ..self }
    }

    pub(crate) fn tile(self, rows: usize) -> Self {
        Self { mean: self.mean.tile(rows), log_variance: self.log_variance.tile(rows) }
    }

    /// The reparameterised draw, with one copy of each row for each copy in the noise `normal`.
    pub(crate) fn draw(self, normal: Tensor<'g, 'a>) -> Tensor<'g, 'a> {
        let spread = (self.log_variance * 0.5).exp().tile(normal.rows).broadcast(normal.features);
        self.mean.tile(normal.rows) + spread * normal
    }
}

/// Posteriors start narrow, so that the decoder learns to read the latent before noise drowns it.
const START_LOG_VARIANCE: f32 = -4.0;

pub(crate) struct GaussianHead {
    moments: LinearLayer,
    /// The linear path from the input to the latent mean.
    shortcut: Option<LinearLayer>,
}

impl GaussianHead {
    pub(crate) fn new(
        layers: &mut Layers,
        width: usize,
        latent: usize,
        shortcut_inputs: Option<usize>,
    ) -> Self {
        Self {
            moments: layers.add("head", width, 2 * latent, Initialiser::HALVED),
            shortcut: shortcut_inputs
                .map(|inputs| layers.add("head.shortcut", inputs, latent, Initialiser::HALVED)),
        }
    }

    /// Maps the tree's last state h to the posterior q(z | x̃, m).
    pub(crate) fn forward<'g, 'a>(
        &self,
        state: Tensor<'g, 'a>,
        input: Tensor<'g, 'a>,
    ) -> GaussianTensors<'g, 'a> {
        let GaussianTensors { mean, log_variance } = GaussianTensors::from_halves(state.linear(self.moments));
        GaussianTensors {
            mean: self.shortcut.map_or(mean, |shortcut| mean + input.linear(shortcut)),
            log_variance: log_variance + START_LOG_VARIANCE,
        }
    }
}

/// The head of a network whose stream is already linear in its input. A latent as wide as the stream is the
/// stream itself with noise, since a further linear map would cost a quarter of a step and add nothing.
pub(crate) struct IsotropicHead {
    mean: Option<LinearLayer>,
    log_variance: LinearLayer,
}

impl IsotropicHead {
    pub(crate) fn new(layers: &mut Layers, width: usize, latent: usize) -> Self {
        Self {
            mean: (latent != width).then(|| layers.add("head.mean", width, latent, Initialiser::HALVED)),
            log_variance: layers.add("head.log_variance", width, 1, Initialiser::TINY),
        }
    }

    pub(crate) fn forward<'g, 'a>(&self, stream: Tensor<'g, 'a>) -> GaussianTensors<'g, 'a> {
        GaussianTensors {
            mean: self.mean.map_or(stream, |layer| stream.linear(layer)),
            log_variance: stream.linear(self.log_variance) + START_LOG_VARIANCE,
        }
    }
}
