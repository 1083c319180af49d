//! The baseline PSMVAE (Ghalebikesabi, Cornish, Kelly and Holmes, 2021), variant (b): one decoder gives
//! recorded cells, missing cells and the mask from the latent z and the pattern set r, which is enumerated.

use crate::data::Layout;
use crate::engine::graph::Graph;
use crate::engine::weights::{Initialiser, Layers, LinearLayer};
use crate::network::batch::Minibatch;
use crate::network::parts::{GaussianHead, OutputLayer, PatternPrior, Perceptron, loss};
use crate::network::pass::{ForwardPass, PassMode};
use crate::settings::Hyperparameters;

/// Probabilistic semi-supervision: the probability that a recorded cell is taken to come from the
/// distribution of missing ones, which nothing else could teach.
const SUPERVISION: f32 = 0.5;

pub(crate) struct Psmvae {
    /// The posterior of the pattern set, q(r | x, m).
    gate: Perceptron,
    encoder: Perceptron,
    head: GaussianHead,
    prior: PatternPrior,
    hidden: LinearLayer,
    recorded: OutputLayer,
    missing: OutputLayer,
    mask: LinearLayer,
}

impl Psmvae {
    pub(crate) fn new(layers: &mut Layers, layout: &Layout, hyper: &Hyperparameters) -> Self {
        let (inputs, sets, width) = (layout.inputs + layout.masks, hyper.pattern_sets(), hyper.width);
        Self {
            gate: Perceptron::new(layers, "gate", [inputs, width, sets]),
            encoder: Perceptron::new(layers, "encoder", [inputs + sets, width, width]),
            head: GaussianHead::new(layers, width, hyper.latent, None),
            prior: PatternPrior::new(layers, sets, hyper.latent, hyper.latent),
            hidden: layers.add("decoder.hidden", hyper.latent + sets, width, Initialiser::PLAIN),
            recorded: OutputLayer::new(layers, "decoder.recorded", layout, [width, 0]),
            missing: OutputLayer::new(layers, "decoder.missing", layout, [width, 0]),
            mask: layers.add("decoder.mask", width, layout.masks, Initialiser::SMALL),
        }
    }

    pub(crate) fn pass<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        hyper: &Hyperparameters,
        mode: PassMode,
    ) -> ForwardPass<'g, 'a> {
        let (input, sets) = (graph.input(&batch.input), graph.input(&batch.sets));
        let input = input.concat(&[batch.mask(graph)]);
        let log_shares = self.gate.forward(input).log_shares();
        let state = self.encoder.forward(input.tile(sets.rows).concat(&[sets])).silu();
        let (posterior, normal) = (self.head.forward(state, input), graph.input(&batch.normal));
        let latent = posterior.draw(normal);
        let hidden = latent.concat(&[sets.tile(latent.rows)]).linear(self.hidden).silu();
        let [recorded, missing] =
            [&self.recorded, &self.missing].map(|output_layer| output_layer.forward(hidden, hidden, None));

        let mask =
            loss::missingness(hidden.linear(self.mask), graph.input(&batch.recorded).tile(latent.rows));
        let mut cost = recorded.reconstruction(graph, batch) * (1.0 - SUPERVISION)
            + missing.reconstruction(graph, batch) * SUPERVISION
            + mask * hyper.lambda
            + loss::log_ratio(posterior, self.prior.forward(sets), latent, normal) * hyper.beta;
        let routing = log_shares.exp();
        if mode != PassMode::Imputing {
            let bounds = loss::weighted_bound(cost, latent.rows / sets.rows).reshape(sets.features);
            // The sets are equally likely beforehand.
            cost = (routing * (bounds + (log_shares + (sets.features as f32).ln()) * hyper.beta)).sum();
        }
        ForwardPass { routing, decoded: missing, cost: Some(cost) }
    }
}
