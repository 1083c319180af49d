//! The decoder p(x | z) of equation 6: Gaussian for continuous columns, categorical for the rest.

use std::ops::Range;

use super::gaussian_head::GaussianTensors;
use super::loss;
use crate::data::Layout;
use crate::engine::graph::{Graph, Tensor};
use crate::engine::weights::{Initialiser, Layers, LinearLayer};
use crate::network::batch::Minibatch;
use crate::settings::{Addition, Hyperparameters, ModelKind};

/// Keeps a column that can be predicted exactly from taking over the loss.
pub(super) const LEAST_LOG_VARIANCE: f32 = -7.0;

/// The output layer: from a hidden state to every cell's distribution.
pub(crate) struct OutputLayer {
    output: LinearLayer,
    /// Without inputs this is the paper's σ² for each column. With hidden cells the variance must depend on
    /// the row.
    log_variance: LinearLayer,
    category_groups: Vec<Range<usize>>,
}

pub(crate) struct Decoder {
    hidden: LinearLayer,
    /// Whether the output layer sees the latent too, which is a linear path.
    shortcut: bool,
    output_layer: OutputLayer,
}

/// The distribution of every cell.
#[derive(Clone, Copy)]
pub(crate) struct Decoded<'g, 'a> {
    pub(crate) values: GaussianTensors<'g, 'a>,
    pub(crate) log_probabilities: Tensor<'g, 'a>,
}

impl<'g, 'a> Decoded<'g, 'a> {
    /// The reconstruction loss (equation 11) of each copy of each row.
    pub(crate) fn reconstruction(self, graph: &'g Graph<'a>, batch: &'a Minibatch) -> Tensor<'g, 'a> {
        let input = |matrix| graph.input(matrix).tile(self.log_probabilities.rows);
        let target = input(&batch.values);
        loss::gaussian(self.values, target, input(&batch.judged))
            + loss::squared_error(self.values.mean, target, input(&batch.visible))
            + loss::cross_entropy(self.log_probabilities, input(&batch.categories))
    }
}

impl OutputLayer {
    pub(crate) fn new(
        layers: &mut Layers,
        name: &str,
        layout: &Layout,
        [inputs, variance_inputs]: [usize; 2],
    ) -> Self {
        Self {
            output: layers.add(&format!("{name}.output"), inputs, layout.outputs, Initialiser::SMALL),
            log_variance: layers.add(
                &format!("{name}.log_variance"),
                variance_inputs,
                layout.continuous,
                Initialiser::ZERO,
            ),
            category_groups: layout.category_groups(),
        }
    }

    /// Means and logits come from `last`, and variances from `hidden`.
    pub(crate) fn forward<'g, 'a>(
        &self,
        last: Tensor<'g, 'a>,
        hidden: Tensor<'g, 'a>,
        offset: Option<Tensor<'g, 'a>>,
    ) -> Decoded<'g, 'a> {
        let output = last.linear(self.output);
        let output = offset.map_or(output, |offset| output + offset);
        let log_variance = match self.log_variance.inputs {
            0 => hidden.learned(self.log_variance),
            _ => hidden.linear(self.log_variance),
        };
        let continuous = log_variance.features;
        Decoded {
            values: GaussianTensors {
                mean: output.slice(0..continuous),
                log_variance: log_variance.at_least(LEAST_LOG_VARIANCE),
            },
            log_probabilities: output
                .slice(continuous..output.features)
                .log_softmax(self.category_groups.clone()),
        }
    }
}

impl Decoder {
    pub(crate) fn new(layers: &mut Layers, layout: &Layout, hyper: &Hyperparameters) -> Self {
        let shortcut = hyper.has(Addition::Shortcuts);
        let last = hyper.width + if shortcut { hyper.latent } else { 0 };
        let varies =
            hyper.has(Addition::Hiding) || matches!(hyper.kind, ModelKind::Miwae | ModelKind::NotMiwae);
        Self {
            hidden: layers.add("decoder.hidden", hyper.latent, hyper.width, Initialiser::PLAIN),
            shortcut,
            output_layer: OutputLayer::new(
                layers,
                "decoder",
                layout,
                [last, if varies { hyper.width } else { 0 }],
            ),
        }
    }

    pub(crate) fn forward<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        latent: Tensor<'g, 'a>,
    ) -> Decoded<'g, 'a> {
        let hidden = latent.linear(self.hidden).silu();
        match self.shortcut {
            true => self.output_layer.forward(
                hidden.concat(&[latent]),
                hidden,
                Some(graph.input(&batch.offset).tile(latent.rows)),
            ),
            false => self.output_layer.forward(hidden, hidden, None),
        }
    }
}
