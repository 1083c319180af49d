//! The baselines MIWAE (Mattei and Frellsen, 2019) and not-MIWAE (Ipsen, Mattei and Frellsen, 2021).

use super::decoder::{Decoded, Decoder};
use super::gaussian_head::{Gaussian, GaussianHead};
use super::perceptron::Perceptron;
use super::{Batch, Pass, Purpose, loss};
use crate::data::{Feature, Layout};
use crate::engine::graph::{Graph, Tensor};
use crate::engine::weights::{Layers, Linear, Start};
use crate::settings::{Hyperparameters, ModelKind};

pub(super) struct Miwae {
    encoder: Perceptron,
    head: GaussianHead,
    decoder: Decoder,
    self_masking: Option<SelfMasking>,
}

/// Whether a number is recorded depends on that number alone. Labels count as missing at random.
struct SelfMasking {
    /// Those of the output.
    features: Vec<Feature>,
    slopes: Linear,
    intercepts: Linear,
}

impl SelfMasking {
    /// −log p(m | x), with each gap drawn from the decoder by the noise `normal`.
    fn cost<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        decoded: Decoded<'g, 'a>,
        normal: Tensor<'g, 'a>,
    ) -> Tensor<'g, 'a> {
        let gather = |all: Tensor<'g, 'a>| {
            all.slice(0..0).concat(
                &self.features.iter().map(|&Feature(own)| all.slice(own..own + 1)).collect::<Vec<_>>(),
            )
        };
        let input = |matrix| graph.input(matrix).slice(0..self.features.len()).tile(normal.rows);
        let values =
            Gaussian { mean: gather(decoded.values.mean), log_variance: gather(decoded.values.log_variance) };
        let seen = input(&batch.seen);
        let filled = input(&batch.input) + (-seen + 1.0) * values.draw(normal);
        loss::missingness(filled * filled.learned(self.slopes) + filled.learned(self.intercepts), seen)
    }
}

impl Miwae {
    pub(super) fn new(layers: &mut Layers, layout: &Layout, hyper: &Hyperparameters) -> Self {
        let features: Vec<_> = layout.continuous_inputs().map(|field| field.output.nth(0)).collect();
        Self {
            encoder: Perceptron::new(layers, "encoder", [layout.inputs, hyper.width, hyper.width]),
            head: GaussianHead::new(layers, hyper.width, hyper.latent, None),
            decoder: Decoder::new(layers, layout, hyper),
            self_masking: (hyper.kind == ModelKind::NotMiwae && !features.is_empty()).then(|| SelfMasking {
                slopes: layers.add("self_masking.slopes", 0, features.len(), Start::ZERO),
                intercepts: layers.add("self_masking.intercepts", 0, features.len(), Start::ZERO),
                features,
            }),
        }
    }

    pub(super) fn pass<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        hyper: &Hyperparameters,
        purpose: Purpose,
    ) -> Pass<'g, 'a> {
        let (input, noise) = (graph.input(&batch.input), graph.input(&batch.normal));
        let posterior = self.head.forward(self.encoder.forward(input).silu(), input);
        let normal = noise.slice(0..hyper.latent);
        let latent = posterior.draw(normal);
        let decoded = self.decoder.forward(graph, batch, latent);

        let zero = normal * 0.0;
        let standard = Gaussian { mean: zero, log_variance: zero };
        let mut cost = decoded.reconstruction(graph, batch)
            + loss::log_ratio(posterior, standard, latent, normal) * hyper.beta;
        if let Some(masking) = &self.self_masking {
            cost = cost
                + masking.cost(graph, batch, decoded, noise.slice(hyper.latent..noise.features))
                    * hyper.lambda;
        }
        if purpose != Purpose::Guessing {
            cost = loss::weighted_bound(cost, latent.rows / input.rows);
        }
        // There is one route, which every row takes. It is copied, because an input cannot be read back from an engine.
        Pass { routing: graph.input(&batch.sets).detach(), decoded, cost: Some(cost) }
    }
}
