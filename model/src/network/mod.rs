//! The HTree-VAE of Khadem Charvadeh, Yi, Gönen and Faroughi, one part to a file.
//! Equation and section numbers are the paper's.

mod decision_point;
mod decoder;
mod gaussian_head;
mod input;
mod loss;
mod missingness_head;
mod perceptron;
mod prior;
mod root_gate;
mod temperature;
#[cfg(test)]
pub(crate) mod tests;

pub(crate) use input::{Batch, Example};
pub(crate) use loss::set_crowding;
pub(crate) use temperature::temperature;

use crate::graph::{Graph, Tensor};
use crate::layout::Layout;
use crate::schema::Schema;
use crate::settings::{Addition, Design};
use crate::weights::Layers;
use decision_point::DecisionPoint;
use decoder::{Decoded, Decoder};
use gaussian_head::{Gaussian, GaussianHead};
use missingness_head::MissingnessHead;
use prior::Prior;
use root_gate::RootGate;

/// The network's structure. Its weights are passed to the engine that runs it.
pub(crate) struct Network {
    pub(crate) layout: Layout,
    pub(crate) design: Design,
    pub(crate) layers: Layers,
    root_gate: RootGate,
    tree: Vec<DecisionPoint>,
    head: GaussianHead,
    prior: Prior,
    decoder: Decoder,
    missingness: MissingnessHead,
}

/// One pass from the input to the decoded cells.
pub(crate) struct Pass<'g, 'a> {
    pattern: Tensor<'g, 'a>,
    posterior: Gaussian<'g, 'a>,
    latent: Tensor<'g, 'a>,
    /// softmax(α) of each decision point in turn, `[depth * branches, rows]`.
    pub(crate) routing: Tensor<'g, 'a>,
    pub(crate) decoded: Decoded<'g, 'a>,
}

impl Network {
    pub(crate) fn new(schema: &Schema, design: &Design) -> Self {
        let (layout, mut layers) = (Layout::new(schema), Layers::default());
        let shortcuts = design.has(Addition::Shortcuts);
        let first = layout.inputs + if shortcuts { layout.masks } else { 0 };
        Self {
            root_gate: RootGate::new(&mut layers, layout.inputs + layout.masks, design.patterns),
            tree: (0..design.depth)
                .map(|depth| {
                    DecisionPoint::new(
                        &mut layers,
                        design,
                        depth,
                        if depth == 0 { first } else { design.width },
                    )
                })
                .collect(),
            head: GaussianHead::new(
                &mut layers,
                design.width,
                design.latent,
                shortcuts.then_some(layout.inputs),
            ),
            prior: Prior::new(&mut layers, design.patterns, design.latent),
            decoder: Decoder::new(&mut layers, &layout, design),
            missingness: MissingnessHead::new(&mut layers, design.latent + design.patterns, layout.masks),
            layout,
            design: design.clone(),
            layers,
        }
    }

    /// Steps 1 to 5 of the procedure in section 4.2.
    pub(crate) fn forward<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        temperature: f32,
    ) -> Pass<'g, 'a> {
        let (input, gumbel) = (graph.input(&batch.input), graph.input(&batch.gumbel));
        // m − 1 says the same as m, and leaves a complete row's input centred.
        let input_and_mask = input.concat(&[graph.input(&batch.seen) + -1.0]);
        let pattern = self.root_gate.forward(input_and_mask);

        let mut state = if self.design.has(Addition::Shortcuts) { input_and_mask } else { input };
        let mut routing = Vec::new();
        for (depth, point) in self.tree.iter().enumerate() {
            let branches = depth * self.design.branches..(depth + 1) * self.design.branches;
            let decision = point.forward(state, pattern, gumbel.slice(branches), temperature);
            state = decision.state;
            routing.push(decision.routing);
        }

        let posterior = self.head.forward(state, input);
        let latent = posterior.draw(graph.input(&batch.normal));
        let decoded = self.decoder.forward(latent, graph.input(&batch.offset));
        Pass { pattern, posterior, latent, routing: routing[0].concat(&routing[1..]), decoded }
    }

    /// Squared error and cross-entropy for each row, `[1, rows]`: comparable between designs.
    pub(crate) fn prediction_error<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        pass: &Pass<'g, 'a>,
    ) -> Tensor<'g, 'a> {
        let weight = graph.input(&batch.judged) + graph.input(&batch.echoed);
        loss::squared_error(pass.decoded.values.mean, graph.input(&batch.values), weight) * 2.0
            + loss::cross_entropy(pass.decoded.log_probabilities, graph.input(&batch.labels))
    }

    /// Equation 13 for each row, `[1, rows]`.
    pub(crate) fn objective<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        pass: &Pass<'g, 'a>,
    ) -> Tensor<'g, 'a> {
        let Design { beta, lambda, gamma, .. } = self.design;
        let (Decoded { values, log_probabilities }, target) = (pass.decoded, graph.input(&batch.values));
        let reconstruction = loss::gaussian(values, target, graph.input(&batch.judged))
            + loss::squared_error(values.mean, target, graph.input(&batch.echoed))
            + loss::cross_entropy(log_probabilities, graph.input(&batch.labels));
        let logits = self.missingness.forward(pass.latent, pass.pattern);
        reconstruction
            + loss::divergence(pass.posterior, self.prior.forward(pass.pattern)) * beta
            + loss::missingness(logits, graph.input(&batch.recorded)) * lambda
            + loss::negative_entropy(pass.routing, graph.input(&batch.crowding)) * gamma
    }
}
