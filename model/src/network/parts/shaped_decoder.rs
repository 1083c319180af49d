//! The default network's decoder: one more residual block, and every cell's distribution, with a probability for
//! each of a number's bins.

use std::ops::Range;

use super::decoder::{Decoded, LEAST_LOG_VARIANCE};
use super::direct_path::DirectPath;
use super::gaussian_head::GaussianTensors;
use super::loss;
use crate::data::Layout;
use crate::engine::graph::{Graph, Tensor};
use crate::engine::weights::{Initialiser, Layers, LinearLayer};
use crate::network::batch::Minibatch;
use crate::settings::{Addition, Hyperparameters};

pub(crate) struct ShapedDecoder {
    /// The layer that widens the latent to the stream, if their widths differ.
    widening: Option<LinearLayer>,
    hidden: LinearLayer,
    /// The layer that gives the means, the categories' logits and the log-variances.
    output: LinearLayer,
    bins: LinearLayer,
    direct: Option<DirectPath>,
    category_groups: Vec<Range<usize>>,
    bin_groups: Vec<Range<usize>>,
}

/// The numbers' Gaussians, and the logits of categories and of bins.
struct DecoderOutput<'g, 'a> {
    values: GaussianTensors<'g, 'a>,
    categories: Tensor<'g, 'a>,
    bins: Tensor<'g, 'a>,
}

impl ShapedDecoder {
    pub(crate) fn new(layers: &mut Layers, layout: &Layout, hyper: &Hyperparameters) -> Self {
        Self {
            widening: (hyper.latent != hyper.width)
                .then(|| layers.add("decoder.widening", hyper.latent, hyper.width, Initialiser::PLAIN)),
            hidden: layers.add("decoder.hidden", hyper.latent, hyper.width, Initialiser::PLAIN),
            output: layers.add(
                "decoder.output",
                hyper.width,
                layout.outputs + layout.continuous,
                Initialiser::TINY,
            ),
            bins: layers.add("decoder.bins", hyper.width, layout.bins, Initialiser::TINY),
            direct: hyper.has(Addition::Direct).then(|| DirectPath::new(layers, layout)).flatten(),
            category_groups: layout.category_groups(),
            bin_groups: layout.bin_groups().collect(),
        }
    }

    fn forward<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        latent: Tensor<'g, 'a>,
    ) -> DecoderOutput<'g, 'a> {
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
        let logits = cells.slice(log_variance.features..cells.features);
        DecoderOutput {
            values: GaussianTensors { mean: cells.slice(0..log_variance.features), log_variance },
            categories: self
                .direct
                .as_ref()
                .map_or(logits, |direct| logits + direct.forward(graph, batch).tile(latent.rows)),
            bins: stream.linear(self.bins),
        }
    }

    /// Every cell's distribution. The bins' log probabilities follow the categories'.
    pub(crate) fn decode<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        latent: Tensor<'g, 'a>,
    ) -> Decoded<'g, 'a> {
        let DecoderOutput { values, categories, bins } = self.forward(graph, batch, latent);
        let (categories, bins) =
            (categories.log_softmax(self.category_groups.clone()), bins.log_softmax(self.bin_groups.clone()));
        Decoded { values, log_probabilities: categories.concat(&[bins]) }
    }

    /// The reconstruction loss (equation 11), with each number weighted by its standard deviation in units of
    /// the fill's (β-NLL; Seitzer et al., 2022). Otherwise the cells that turn out easy to predict take over.
    pub(crate) fn reconstruction<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        latent: Tensor<'g, 'a>,
    ) -> Tensor<'g, 'a> {
        let DecoderOutput { values, categories, bins } = self.forward(graph, batch, latent);
        let input = |matrix| graph.input(matrix).tile(latent.rows);
        let (target, weight) =
            (input(&batch.values), (values.log_variance.detach() * 0.5 - input(&batch.scale)).exp());
        loss::gaussian(values, target, input(&batch.judged) * weight)
            + loss::squared_error(values.mean, target, input(&batch.visible))
            + categories.cross_entropy(input(&batch.categories), self.category_groups.clone())
            + bins.cross_entropy(input(&batch.bins), self.bin_groups.clone())
    }
}
