//! The default network's decoder: one more residual block, and every cell's distribution, with a probability for
//! each of a number's bins.

use std::ops::Range;

use super::decoder::{Decoded, LEAST_LOG_VARIANCE};
use super::gaussian_head::Gaussian;
use super::{Batch, loss};
use crate::data::Layout;
use crate::engine::graph::{Graph, Tensor};
use crate::engine::weights::{Layers, Linear, Start};
use crate::settings::Hyperparameters;

pub(super) struct ShapedDecoder {
    /// Where the latent is not as wide as the stream.
    widening: Option<Linear>,
    hidden: Linear,
    /// Means, logits of labels, and log-variances.
    output: Linear,
    bins: Linear,
    label_groups: Vec<Range<usize>>,
    bin_groups: Vec<Range<usize>>,
}

/// The numbers' Gaussians, and the logits of labels and of bins.
struct Output<'g, 'a> {
    values: Gaussian<'g, 'a>,
    labels: Tensor<'g, 'a>,
    bins: Tensor<'g, 'a>,
}

impl ShapedDecoder {
    pub(super) fn new(layers: &mut Layers, layout: &Layout, hyper: &Hyperparameters) -> Self {
        Self {
            widening: (hyper.latent != hyper.width)
                .then(|| layers.add("decoder.widening", hyper.latent, hyper.width, Start::PLAIN)),
            hidden: layers.add("decoder.hidden", hyper.latent, hyper.width, Start::PLAIN),
            output: layers.add(
                "decoder.output",
                hyper.width,
                layout.outputs + layout.continuous,
                Start::TINY,
            ),
            bins: layers.add("decoder.bins", hyper.width, layout.bins, Start::TINY),
            label_groups: layout.label_groups(),
            bin_groups: layout.bin_groups().collect(),
        }
    }

    fn forward<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        latent: Tensor<'g, 'a>,
    ) -> Output<'g, 'a> {
        let offset = graph.input(&batch.offset).tile(latent.rows);
        let hidden = latent.linear(self.hidden).silu();
        let stream = self.widening.map_or(latent, |layer| latent.linear(layer)) + hidden;
        let output = stream.linear(self.output);
        let scale = graph.input(&batch.scale).tile(latent.rows);
        let cells = (output.slice(0..scale.features) * scale.exp())
            .concat(&[output.slice(scale.features..offset.features)])
            + offset;
        let log_variance =
            (output.slice(offset.features..output.features) + scale * 2.0).at_least(LEAST_LOG_VARIANCE);
        Output {
            values: Gaussian { mean: cells.slice(0..log_variance.features), log_variance },
            labels: cells.slice(log_variance.features..cells.features),
            bins: stream.linear(self.bins),
        }
    }

    /// The bins' probabilities follow the labels'.
    pub(super) fn decode<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        latent: Tensor<'g, 'a>,
    ) -> Decoded<'g, 'a> {
        let Output { values, labels, bins } = self.forward(graph, batch, latent);
        let (labels, bins) =
            (labels.log_softmax(self.label_groups.clone()), bins.log_softmax(self.bin_groups.clone()));
        Decoded { values, log_probabilities: labels.concat(&[bins]) }
    }

    /// Equation 11, with each number weighted by its standard deviation (Seitzer et al., 2022), in units of the fill's.
    /// Otherwise the cells that turn out easy to predict take over.
    pub(super) fn reconstruction<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        latent: Tensor<'g, 'a>,
    ) -> Tensor<'g, 'a> {
        let Output { values, labels, bins } = self.forward(graph, batch, latent);
        let input = |matrix| graph.input(matrix).tile(latent.rows);
        let (target, weight) =
            (input(&batch.values), (values.log_variance.detach() * 0.5 - input(&batch.scale)).exp());
        loss::gaussian(values, target, input(&batch.judged) * weight)
            + loss::squared_error(values.mean, target, input(&batch.visible))
            + labels.cross_entropy(input(&batch.labels), self.label_groups.clone())
            + bins.cross_entropy(input(&batch.bins), self.bin_groups.clone())
    }
}
