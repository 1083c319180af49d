//! The default network: the paper's parts, with a stream of residual blocks between them. It sees each number by
//! its shape, predicts a probability for each of its bins, and may be shown gold.

use std::ops::Range;

use super::decision_point::DecisionPoint;
use super::decoder::{Decoded, LEAST_LOG_VARIANCE};
use super::gaussian_head::{Gaussian, GaussianHead};
use super::missingness_head::MissingnessHead;
use super::prior::Prior;
use super::root_gate::RootGate;
use super::{Batch, Pass, Purpose, loss};
use crate::data::Layout;
use crate::engine::graph::{Graph, Tensor};
use crate::engine::weights::{Layers, Linear, Start};
use crate::settings::Hyperparameters;

pub(super) struct ResidualTree {
    root_gate: RootGate,
    stem: Linear,
    /// Each with the layer that adds its branch to the stream.
    points: Vec<(DecisionPoint, Linear)>,
    head: GaussianHead,
    prior: Prior,
    decoder: Decoder,
    missingness: MissingnessHead,
}

/// One more residual block, and every cell's distribution.
struct Decoder {
    /// Where the latent is not as wide as the stream.
    widening: Option<Linear>,
    hidden: Linear,
    /// Means, logits of labels and of bins, and log-variances.
    output: Linear,
    continuous: usize,
    groups: Vec<Range<usize>>,
}

impl Decoder {
    fn new(layers: &mut Layers, layout: &Layout, hyper: &Hyperparameters) -> Self {
        let outputs = layout.outputs + layout.bins + layout.continuous;
        Self {
            widening: (hyper.latent != hyper.width)
                .then(|| layers.add("decoder.widening", hyper.latent, hyper.width, Start::PLAIN)),
            hidden: layers.add("decoder.hidden", hyper.latent, hyper.width, Start::PLAIN),
            output: layers.add("decoder.output", hyper.width, outputs, Start::TINY),
            continuous: layout.continuous,
            groups: layout.label_groups().into_iter().chain(layout.bin_groups()).collect(),
        }
    }

    fn forward<'g, 'a>(&self, latent: Tensor<'g, 'a>, offset: Tensor<'g, 'a>) -> Decoded<'g, 'a> {
        let stream =
            self.widening.map_or(latent, |layer| latent.linear(layer)) + latent.linear(self.hidden).silu();
        let output = stream.linear(self.output);
        let (cells, end) = (output.slice(0..offset.features) + offset, output.features);
        Decoded {
            values: Gaussian {
                mean: cells.slice(0..self.continuous),
                log_variance: output.slice(offset.features..end).at_least(LEAST_LOG_VARIANCE),
            },
            log_probabilities: cells.slice(self.continuous..offset.features).log_softmax(self.groups.clone()),
        }
    }
}

impl ResidualTree {
    pub(super) fn new(layers: &mut Layers, layout: &Layout, hyper: &Hyperparameters) -> Self {
        let (plain, width) = (layout.inputs + layout.masks, hyper.width);
        let point = |layers: &mut Layers, depth: usize| {
            let point = DecisionPoint::new(layers, hyper, depth, width);
            (point, layers.add(&format!("tree.{depth}.merge"), width, width, Start::HALVED))
        };
        Self {
            root_gate: RootGate::new(layers, plain, hyper.patterns),
            stem: layers.add("stem", plain + layout.details, width, Start::PLAIN),
            points: (0..hyper.depth).map(|depth| point(layers, depth)).collect(),
            head: GaussianHead::new(layers, width, hyper.latent, Some(layout.inputs)),
            prior: Prior::new(layers, hyper.patterns, hyper.latent),
            decoder: Decoder::new(layers, layout, hyper),
            missingness: MissingnessHead::new(layers, hyper.latent + hyper.patterns, layout.masks),
        }
    }

    pub(super) fn pass<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        hyper: &Hyperparameters,
        purpose: Purpose,
    ) -> Pass<'g, 'a> {
        let (input, gumbel) = (graph.input(&batch.input), graph.input(&batch.gumbel));
        let input_and_mask = input.concat(&[graph.input(&batch.seen) + -1.0]);
        let pattern = self.root_gate.forward(input_and_mask);
        let mut stream = input_and_mask.concat(&[graph.input(&batch.details)]).linear(self.stem);
        let mut routing = Vec::new();
        for (depth, (point, merge)) in self.points.iter().enumerate() {
            let part = |size: usize| depth * size..(depth + 1) * size;
            let decision = point.forward(
                stream.normalise(),
                pattern,
                gumbel.slice(part(hyper.branches)),
                purpose.temperature(),
            );
            let branch = match purpose {
                Purpose::Training { .. } => {
                    decision.state * graph.input(&batch.dropout).slice(part(hyper.width))
                }
                Purpose::Guessing => decision.state,
            };
            stream = stream + branch.linear(*merge);
            routing.push(decision.routing);
        }
        let routing = routing[0].concat(&routing[1..]);

        let (posterior, normal) = (self.head.forward(stream, input), graph.input(&batch.normal));
        let latent = if purpose == Purpose::Guessing { posterior.mean } else { posterior.draw(normal) };
        let decoded = self.decoder.forward(latent, graph.input(&batch.offset).tile(latent.rows));
        if purpose == Purpose::Guessing {
            return Pass { routing, decoded, cost: None };
        }
        let parts = loss::Parts { posterior, prior: self.prior.forward(pattern), latent, routing };
        let missingness = self.missingness.forward(latent, pattern.tile(latent.rows));
        let cost =
            parts.cost(graph, batch, hyper, decoded.tempered_reconstruction(graph, batch), missingness);
        Pass { routing, decoded, cost: Some(parts.objective(graph, batch, hyper, cost)) }
    }
}
