//! The default network: the paper's parts, with a stream of residual blocks between them. It sees each number by
//! its shape, predicts a probability for each of its bins, and may be shown gold.

use crate::data::Layout;
use crate::engine::graph::{Graph, Tensor};
use crate::engine::weights::{Initialiser, Layers, LinearLayer};
use crate::network::batch::Minibatch;
use crate::network::parts::{
    DecisionPoint, GaussianTensors, IsotropicHead, MissingnessHead, PatternPrior, RootGate, ShapedDecoder,
    loss,
};
use crate::network::pass::{ForwardPass, PassMode};
use crate::settings::Hyperparameters;

pub(crate) struct ResidualTree {
    root_gate: RootGate,
    /// The layers that start the stream: one from the cells with their mask, and one from the details.
    stems: [LinearLayer; 2],
    /// The decision points, each with the layer that adds its branch to the stream.
    points: Vec<(DecisionPoint, LinearLayer)>,
    head: IsotropicHead,
    prior: PatternPrior,
    decoder: ShapedDecoder,
    missingness: MissingnessHead,
}

/// What the encoder makes of each row.
struct Encoded<'g, 'a> {
    pattern: Tensor<'g, 'a>,
    routing: Tensor<'g, 'a>,
    posterior: GaussianTensors<'g, 'a>,
}

impl ResidualTree {
    pub(crate) fn new(layers: &mut Layers, layout: &Layout, hyper: &Hyperparameters) -> Self {
        let (plain, width) = (layout.inputs + layout.masks, hyper.width);
        let point = |layers: &mut Layers, depth: usize| {
            let point = DecisionPoint::new(layers, hyper, depth, width);
            (point, layers.add(&format!("tree.{depth}.merge"), width, width, Initialiser::HALVED))
        };
        // The two stems together keep a signal's variance.
        let start =
            |inputs: usize| Initialiser::Gain((inputs as f32 / (plain + layout.details) as f32).sqrt());
        Self {
            root_gate: RootGate::new(layers, plain, hyper.patterns),
            stems: [("stem.cells", plain), ("stem.details", layout.details)]
                .map(|(name, inputs)| layers.add(name, inputs, width, start(inputs))),
            points: (0..hyper.depth).map(|depth| point(layers, depth)).collect(),
            head: IsotropicHead::new(layers, width, hyper.latent),
            prior: PatternPrior::new(layers, hyper.patterns, hyper.latent, 1),
            decoder: ShapedDecoder::new(layers, layout, hyper),
            missingness: MissingnessHead::new(layers, hyper.latent + hyper.patterns, layout.masks),
        }
    }

    fn encode<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        hyper: &Hyperparameters,
        mode: PassMode,
    ) -> Encoded<'g, 'a> {
        let gumbel = graph.input(&batch.gumbel);
        let input_and_mask = graph.input(&batch.input).concat(&[batch.mask(graph)]);
        let pattern = self.root_gate.forward(input_and_mask);
        let mut stream =
            input_and_mask.linear(self.stems[0]) + graph.input(&batch.details).linear(self.stems[1]);
        let mut routing = Vec::new();
        for (depth, (point, merge)) in self.points.iter().enumerate() {
            let part = |size: usize| depth * size..(depth + 1) * size;
            let decision = point.forward(
                stream.normalise(),
                pattern,
                gumbel.slice(part(hyper.branches)),
                mode.temperature(),
            );
            let branch = match mode {
                PassMode::Training { .. } => {
                    decision.state * graph.input(&batch.dropout).slice(part(hyper.width))
                }
                PassMode::Imputing => decision.state,
            };
            stream = stream + branch.linear(*merge);
            routing.push(decision.routing);
        }
        Encoded { pattern, routing: routing[0].concat(&routing[1..]), posterior: self.head.forward(stream) }
    }

    pub(crate) fn impute<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        hyper: &Hyperparameters,
    ) -> ForwardPass<'g, 'a> {
        let Encoded { routing, posterior, .. } = self.encode(graph, batch, hyper, PassMode::Imputing);
        ForwardPass { routing, decoded: self.decoder.decode(graph, batch, posterior.mean), cost: None }
    }

    /// Each row's objective, and its routing.
    pub(crate) fn objective<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        hyper: &Hyperparameters,
        temperature: f32,
    ) -> (Tensor<'g, 'a>, Tensor<'g, 'a>) {
        let Encoded { pattern, routing, posterior } =
            self.encode(graph, batch, hyper, PassMode::Training { temperature });
        let latent = posterior.draw(graph.input(&batch.normal));
        let terms = loss::TreeTerms { posterior, prior: self.prior.forward(pattern), latent, routing };
        let missingness = self.missingness.forward(latent, pattern.tile(latent.rows));
        let cost =
            terms.cost(graph, batch, hyper, self.decoder.reconstruction(graph, batch, latent), missingness);
        (terms.objective(graph, batch, hyper, cost), routing)
    }
}
