//! The network of whichever kind the settings name.

use super::baselines::{Miwae, Psmvae};
use super::batch::{InputEncoding, Minibatch};
use super::htree::{PaperTree, ResidualTree};
use super::linear_fill::LinearFill;
use super::pass::{ForwardPass, PassMode};
use crate::data::{Layout, Schema};
use crate::engine::EngineKind;
use crate::engine::graph::{Graph, Tensor};
use crate::engine::weights::Layers;
use crate::settings::{Addition, Hyperparameters, ModelKind};

enum Body {
    PaperTree(PaperTree),
    ResidualTree(ResidualTree),
    Miwae(Miwae),
    Psmvae(Psmvae),
}

/// The network's structure. Its weights are passed to the engine that runs it.
pub(crate) struct Network {
    pub(crate) layout: Layout,
    pub(crate) hyperparameters: Hyperparameters,
    /// Where each layer lies among the weights.
    pub(crate) layers: Layers,
    pub(crate) fill: std::sync::Arc<LinearFill>,
    /// The kind of engine that runs it.
    pub(crate) engine: EngineKind,
    body: Body,
}

impl Network {
    pub(crate) fn new(schema: &Schema, hyper: &Hyperparameters) -> Self {
        let (layout, mut layers) = (Layout::new(schema), Layers::default());
        let body = match hyper.kind {
            ModelKind::Htree if hyper.has(Addition::Shapes) => {
                Body::ResidualTree(ResidualTree::new(&mut layers, &layout, hyper))
            }
            ModelKind::Htree | ModelKind::HtreePaper => {
                Body::PaperTree(PaperTree::new(&mut layers, &layout, hyper))
            }
            ModelKind::Miwae | ModelKind::NotMiwae => Body::Miwae(Miwae::new(&mut layers, &layout, hyper)),
            ModelKind::Psmvae => Body::Psmvae(Psmvae::new(&mut layers, &layout, hyper)),
        };
        Self {
            layout,
            hyperparameters: hyper.clone(),
            layers,
            fill: Default::default(),
            engine: EngineKind::default(),
            body,
        }
    }

    /// What a batch needs to encode rows for this network.
    pub(super) fn encoding(&self) -> InputEncoding<'_> {
        InputEncoding { layout: &self.layout, hyper: &self.hyperparameters, fill: &self.fill }
    }

    /// Records the pass that predicts the batch's cells.
    pub(super) fn impute<'g, 'a>(&self, graph: &'g Graph<'a>, batch: &'a Minibatch) -> ForwardPass<'g, 'a> {
        let hyper = &self.hyperparameters;
        match &self.body {
            Body::ResidualTree(body) => body.impute(graph, batch, hyper),
            Body::PaperTree(body) => body.pass(graph, batch, hyper, PassMode::Imputing),
            Body::Miwae(body) => body.pass(graph, batch, hyper, PassMode::Imputing),
            Body::Psmvae(body) => body.pass(graph, batch, hyper, PassMode::Imputing),
        }
    }

    /// Records a training pass, and returns each row's objective, `[1, rows]`, and its routing.
    pub(crate) fn objective<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Minibatch,
        temperature: f32,
    ) -> (Tensor<'g, 'a>, Tensor<'g, 'a>) {
        let (hyper, mode) = (&self.hyperparameters, PassMode::Training { temperature });
        let ForwardPass { cost, routing, .. } = match &self.body {
            Body::ResidualTree(body) => return body.objective(graph, batch, hyper, temperature),
            Body::PaperTree(body) => body.pass(graph, batch, hyper, mode),
            Body::Miwae(body) => body.pass(graph, batch, hyper, mode),
            Body::Psmvae(body) => body.pass(graph, batch, hyper, mode),
        };
        (cost.expect("every body has a cost in training"), routing)
    }
}
