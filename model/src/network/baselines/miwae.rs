//! The baselines MIWAE (Mattei and Frellsen, 2019) and not-MIWAE (Ipsen, Mattei and Frellsen, 2021).

use crate::data::{Feature, Layout};
use crate::engine::graph::{Graph, Tensor};
use crate::engine::weights::{Initialiser, Layers, LinearLayer};
use crate::network::batch::Minibatch;
use crate::network::parts::{Decoded, Decoder, GaussianHead, GaussianTensors, Perceptron, loss};
use crate::network::pass::{ForwardPass, PassMode};
use crate::settings::{Hyperparameters, ModelKind};

pub(crate) struct Miwae {
    encoder: Perceptron,
    head: GaussianHead,
    decoder: Decoder,
    self_masking: Option<SelfMasking>,
}

/// The self-masking model of not-MIWAE: whether a number is recorded depends on that number alone. Categories
/// count as MAR.
struct SelfMasking {
    /// The output features of the numbers that are inputs.
    features: Vec<Feature>,
    slopes: LinearLayer,
    intercepts: LinearLayer,
}

impl SelfMasking {
    /// −log p(m | x), with each missing value drawn from the decoder by the noise `normal`.
    fn cost<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        decoded: Decoded<'g, 'a>,
        normal: Tensor<'g, 'a>,
    ) -> Tensor<'g, 'a> {
        let gather = |tensor: Tensor<'g, 'a>| {
            tensor.slice(0..0).concat(
                &self
                    .features
                    .iter()
                    .map(|&Feature(feature)| tensor.slice(feature..feature + 1))
                    .collect::<Vec<_>>(),
            )
        };
        let input = |matrix| graph.input(matrix).slice(0..self.features.len()).tile(normal.rows);
        let values = GaussianTensors {
            mean: gather(decoded.values.mean),
            log_variance: gather(decoded.values.log_variance),
        };
        let seen = input(&batch.seen);
        let filled = input(&batch.input) + (-seen + 1.0) * values.draw(normal);
        loss::missingness(filled * filled.learned(self.slopes) + filled.learned(self.intercepts), seen)
    }
}

impl Miwae {
    pub(crate) fn new(layers: &mut Layers, layout: &Layout, hyper: &Hyperparameters) -> Self {
        let features: Vec<_> = layout.continuous_inputs().map(|field| field.output.nth(0)).collect();
        Self {
            encoder: Perceptron::new(layers, "encoder", [layout.inputs, hyper.width, hyper.width]),
            head: GaussianHead::new(layers, hyper.width, hyper.latent, None),
            decoder: Decoder::new(layers, layout, hyper),
            self_masking: (hyper.kind == ModelKind::NotMiwae && !features.is_empty()).then(|| SelfMasking {
                slopes: layers.add("self_masking.slopes", 0, features.len(), Initialiser::ZERO),
                intercepts: layers.add("self_masking.intercepts", 0, features.len(), Initialiser::ZERO),
                features,
            }),
        }
    }

    pub(crate) fn pass<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        hyper: &Hyperparameters,
        mode: PassMode,
    ) -> ForwardPass<'g, 'a> {
        let (input, noise) = (graph.input(&batch.input), graph.input(&batch.normal));
        let posterior = self.head.forward(self.encoder.forward(input).silu(), input);
        let normal = noise.slice(0..hyper.latent);
        let latent = posterior.draw(normal);
        let decoded = self.decoder.forward(graph, batch, latent);

        let zero = normal * 0.0;
        let standard = GaussianTensors { mean: zero, log_variance: zero };
        let mut cost = decoded.reconstruction(graph, batch)
            + loss::log_ratio(posterior, standard, latent, normal) * hyper.beta;
        if let Some(masking) = &self.self_masking {
            cost = cost
                + masking.cost(graph, batch, decoded, noise.slice(hyper.latent..noise.features))
                    * hyper.lambda;
        }
        if mode != PassMode::Imputing {
            cost = loss::weighted_bound(cost, latent.rows / input.rows);
        }
        // There is one route, which every row takes. It is copied, because an input cannot be read back from an engine.
        ForwardPass { routing: graph.input(&batch.sets).detach(), decoded, cost: Some(cost) }
    }
}
