//! HTree-VAE as the paper has it, and with those additions that need no shapes.

use crate::data::Layout;
use crate::engine::graph::Graph;
use crate::engine::weights::Layers;
use crate::network::batch::Minibatch;
use crate::network::parts::{
    DecisionPoint, Decoder, GaussianHead, MissingnessHead, PatternPrior, RootGate, loss,
};
use crate::network::pass::{ForwardPass, PassMode};
use crate::settings::{Addition, Hyperparameters};

pub(crate) struct PaperTree {
    root_gate: RootGate,
    points: Vec<DecisionPoint>,
    head: GaussianHead,
    prior: PatternPrior,
    decoder: Decoder,
    missingness: MissingnessHead,
}

impl PaperTree {
    pub(crate) fn new(layers: &mut Layers, layout: &Layout, hyper: &Hyperparameters) -> Self {
        let shortcuts = hyper.has(Addition::Shortcuts);
        let first = layout.inputs + if shortcuts { layout.masks } else { 0 };
        let inputs = |depth| if depth == 0 { first } else { hyper.width };
        Self {
            root_gate: RootGate::new(layers, layout.inputs + layout.masks, hyper.patterns),
            points: (0..hyper.depth)
                .map(|depth| DecisionPoint::new(layers, hyper, depth, inputs(depth)))
                .collect(),
            head: GaussianHead::new(layers, hyper.width, hyper.latent, shortcuts.then_some(layout.inputs)),
            prior: PatternPrior::new(layers, hyper.patterns, hyper.latent, hyper.latent),
            decoder: Decoder::new(layers, layout, hyper),
            missingness: MissingnessHead::new(layers, hyper.latent + hyper.patterns, layout.masks),
        }
    }

    /// The procedure in section 4.2, whose last step is equation 13.
    pub(crate) fn pass<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        hyper: &Hyperparameters,
        mode: PassMode,
    ) -> ForwardPass<'g, 'a> {
        let (input, gumbel) = (graph.input(&batch.input), graph.input(&batch.gumbel));
        let input_and_mask = input.concat(&[batch.mask(graph)]);
        let pattern = self.root_gate.forward(input_and_mask);

        let mut state = if hyper.has(Addition::Shortcuts) { input_and_mask } else { input };
        let mut routing = Vec::new();
        for (depth, point) in self.points.iter().enumerate() {
            let branches = depth * hyper.branches..(depth + 1) * hyper.branches;
            let decision = point.forward(state, pattern, gumbel.slice(branches), mode.temperature());
            state = decision.state;
            routing.push(decision.routing);
        }

        let (posterior, normal) = (self.head.forward(state, input), graph.input(&batch.normal));
        let latent = posterior.draw(normal);
        let decoded = self.decoder.forward(graph, batch, latent);
        let (routing, draws) = (routing[0].concat(&routing[1..]), latent.rows / input.rows);
        if mode == PassMode::Imputing && draws == 1 {
            return ForwardPass { routing, decoded, cost: None };
        }

        let reconstruction = decoded.reconstruction(graph, batch);
        let logits = self.missingness.forward(latent, pattern.tile(latent.rows));
        let terms = loss::TreeTerms { posterior, prior: self.prior.forward(pattern), latent, routing };
        let cost = terms.cost(graph, batch, hyper, reconstruction, logits);
        let cost = if mode == PassMode::Imputing { cost } else { terms.objective(graph, batch, hyper, cost) };
        ForwardPass { routing, decoded, cost: Some(cost) }
    }
}
