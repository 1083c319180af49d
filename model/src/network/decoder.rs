//! The decoder p(x | z) of equation 6: Gaussian for continuous columns, categorical for the rest.

use std::ops::Range;

use super::gaussian_head::Gaussian;
use crate::graph::Tensor;
use crate::layout::Layout;
use crate::settings::{Addition, Design};
use crate::weights::{Layers, Linear, Start};

/// Keeps a column that can be predicted exactly from taking over the loss.
const LEAST_LOG_VARIANCE: f32 = -7.0;

pub(super) struct Decoder {
    hidden: Linear,
    output: Linear,
    /// Whether the output layer sees the latent too, which is a linear path.
    shortcut: bool,
    /// Without inputs this is the paper's σ² per column. A row with hidden cells needs its own.
    log_variance: Linear,
    label_groups: Vec<Range<usize>>,
}

/// The distribution of every cell.
#[derive(Clone, Copy)]
pub(crate) struct Decoded<'g, 'a> {
    pub(crate) values: Gaussian<'g, 'a>,
    pub(crate) log_probabilities: Tensor<'g, 'a>,
}

impl Decoder {
    pub(super) fn new(layers: &mut Layers, layout: &Layout, design: &Design) -> Self {
        let shortcut = design.has(Addition::Shortcuts);
        let last = design.width + if shortcut { design.latent } else { 0 };
        let variance_inputs = if design.has(Addition::Hiding) { design.width } else { 0 };
        Self {
            hidden: layers.add("decoder.hidden", design.latent, design.width, Start::Gain(1.0)),
            output: layers.add("decoder.output", last, layout.outputs, Start::Gain(0.3)),
            shortcut,
            log_variance: layers.add(
                "decoder.log_variance",
                variance_inputs,
                layout.continuous,
                Start::Gain(0.0),
            ),
            label_groups: layout.label_groups(),
        }
    }

    pub(super) fn forward<'g, 'a>(&self, latent: Tensor<'g, 'a>, offset: Tensor<'g, 'a>) -> Decoded<'g, 'a> {
        let hidden = latent.linear(self.hidden).silu();
        let last = if self.shortcut { hidden.concat(&[latent]) } else { hidden };
        let output = last.linear(self.output) + offset;
        let log_variance = match self.log_variance.inputs {
            0 => hidden.learned(self.log_variance),
            _ => hidden.linear(self.log_variance),
        };
        let continuous = log_variance.features;
        Decoded {
            values: Gaussian {
                mean: output.slice(0..continuous),
                log_variance: log_variance.at_least(LEAST_LOG_VARIANCE),
            },
            log_probabilities: output
                .slice(continuous..output.features)
                .log_softmax(self.label_groups.clone()),
        }
    }
}
