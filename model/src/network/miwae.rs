//! The baselines MIWAE (Mattei and Frellsen, 2019) and not-MIWAE (Ipsen, Mattei and Frellsen, 2021).

use super::decoder::{Decoded, Decoder};
use super::gaussian_head::{Gaussian, GaussianHead};
use super::perceptron::Perceptron;
use super::{Batch, Pass, Purpose, loss};
use crate::design::Design;
use crate::graph::{Graph, Tensor};
use crate::layout::Layout;
use crate::settings::ModelKind;
use crate::weights::{Layers, Linear, Start};

pub(super) struct Miwae {
    encoder: Perceptron,
    head: GaussianHead,
    decoder: Decoder,
    self_masking: Option<SelfMasking>,
}

/// Whether a number is recorded depends on that number alone. Labels count as missing at random.
struct SelfMasking {
    fields: Vec<usize>,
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
            all.slice(0..0).concat(&self.fields.iter().map(|&at| all.slice(at..at + 1)).collect::<Vec<_>>())
        };
        let input = |matrix| graph.input(matrix).slice(0..self.fields.len()).tile(normal.rows);
        let values =
            Gaussian { mean: gather(decoded.values.mean), log_variance: gather(decoded.values.log_variance) };
        let seen = input(&batch.seen);
        let filled = input(&batch.input) + (-seen + 1.0) * values.draw(normal);
        loss::missingness(filled * filled.learned(self.slopes) + filled.learned(self.intercepts), seen)
    }
}

impl Miwae {
    pub(super) fn new(layers: &mut Layers, layout: &Layout, design: &Design) -> Self {
        let fields: Vec<usize> = layout.continuous_inputs().collect();
        Self {
            encoder: Perceptron::new(layers, "encoder", [layout.inputs, design.width, design.width]),
            head: GaussianHead::new(layers, design.width, design.latent, None),
            decoder: Decoder::new(layers, layout, design),
            self_masking: (design.kind == ModelKind::NotMiwae && !fields.is_empty()).then(|| SelfMasking {
                slopes: layers.add("self_masking.slopes", 0, fields.len(), Start::Gain(0.0)),
                intercepts: layers.add("self_masking.intercepts", 0, fields.len(), Start::Gain(0.0)),
                fields,
            }),
        }
    }

    pub(super) fn pass<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        design: &Design,
        purpose: Purpose,
    ) -> Pass<'g, 'a> {
        let (input, noise) = (graph.input(&batch.input), graph.input(&batch.normal));
        let posterior = self.head.forward(self.encoder.forward(input).silu(), input);
        let normal = noise.slice(0..design.latent);
        let latent = posterior.draw(normal);
        let decoded = self.decoder.forward(graph, batch, latent);

        let zero = normal * 0.0;
        let standard = Gaussian { mean: zero, log_variance: zero };
        let mut cost = decoded.reconstruction(graph, batch)
            + loss::log_ratio(posterior, standard, latent, normal) * design.beta;
        if let Some(masking) = &self.self_masking {
            cost = cost
                + masking.cost(graph, batch, decoded, noise.slice(design.latent..noise.features))
                    * design.lambda;
        }
        if purpose != Purpose::Guessing {
            cost = loss::weighted_bound(cost, latent.rows / input.rows);
        }
        // There is one route, which every row takes.
        Pass { routing: graph.input(&batch.sets), decoded, cost: Some(cost) }
    }
}
