//! The baseline PSMVAE (Ghalebikesabi, Cornish, Kelly and Holmes, 2021), variant (b): one decoder gives
//! recorded cells, missing cells and the mask from the latent z and the pattern set r, which is enumerated.

use super::decoder::Cells;
use super::gaussian_head::GaussianHead;
use super::perceptron::Perceptron;
use super::prior::Prior;
use super::{Batch, Pass, Purpose, loss};
use crate::data::Layout;
use crate::engine::graph::Graph;
use crate::engine::weights::{Layers, Linear, Start};
use crate::settings::Hyperparameters;

/// Probabilistic semi-supervision: the chance that a recorded cell is taken to come from the
/// distribution of missing ones, which nothing else could teach.
const SUPERVISION: f32 = 0.5;

pub(super) struct Psmvae {
    /// q(r | x, m)
    gate: Perceptron,
    encoder: Perceptron,
    head: GaussianHead,
    prior: Prior,
    hidden: Linear,
    recorded: Cells,
    missing: Cells,
    mask: Linear,
}

impl Psmvae {
    pub(super) fn new(layers: &mut Layers, layout: &Layout, hyper: &Hyperparameters) -> Self {
        let (inputs, sets, width) = (layout.inputs + layout.masks, hyper.sets(), hyper.width);
        Self {
            gate: Perceptron::new(layers, "gate", [inputs, width, sets]),
            encoder: Perceptron::new(layers, "encoder", [inputs + sets, width, width]),
            head: GaussianHead::new(layers, width, hyper.latent, None),
            prior: Prior::new(layers, sets, hyper.latent, hyper.latent),
            hidden: layers.add("decoder.hidden", hyper.latent + sets, width, Start::PLAIN),
            recorded: Cells::new(layers, "decoder.recorded", layout, [width, 0]),
            missing: Cells::new(layers, "decoder.missing", layout, [width, 0]),
            mask: layers.add("decoder.mask", width, layout.masks, Start::SMALL),
        }
    }

    pub(super) fn pass<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        hyper: &Hyperparameters,
        purpose: Purpose,
    ) -> Pass<'g, 'a> {
        let (input, sets) = (graph.input(&batch.input), graph.input(&batch.sets));
        let input = input.concat(&[batch.mask(graph)]);
        let log_shares = self.gate.forward(input).log_shares();
        let state = self.encoder.forward(input.tile(sets.rows).concat(&[sets])).silu();
        let (posterior, normal) = (self.head.forward(state, input), graph.input(&batch.normal));
        let latent = posterior.draw(normal);
        let hidden = latent.concat(&[sets.tile(latent.rows)]).linear(self.hidden).silu();
        let [recorded, missing] =
            [&self.recorded, &self.missing].map(|cells| cells.forward(hidden, hidden, None));

        let mask =
            loss::missingness(hidden.linear(self.mask), graph.input(&batch.recorded).tile(latent.rows));
        let mut cost = recorded.reconstruction(graph, batch) * (1.0 - SUPERVISION)
            + missing.reconstruction(graph, batch) * SUPERVISION
            + mask * hyper.lambda
            + loss::log_ratio(posterior, self.prior.forward(sets), latent, normal) * hyper.beta;
        let routing = log_shares.exp();
        if purpose != Purpose::Guessing {
            let bounds = loss::weighted_bound(cost, latent.rows / sets.rows).reshape(sets.features);
            // The sets are equally likely beforehand.
            cost = (routing * (bounds + (log_shares + (sets.features as f32).ln()) * hyper.beta)).sum();
        }
        Pass { routing, decoded: missing, cost: Some(cost) }
    }
}
