//! The HTree-VAE of Khadem Charvadeh, Yi, Gönen and Faroughi, one part to a file, and the paper's three
//! baselines. Equation and section numbers are the paper's.

mod decision_point;
mod decoder;
#[cfg(test)]
mod engine_tests;
mod fill;
mod gaussian_head;
mod gradient;
mod input;
mod loss;
mod missingness_head;
mod miwae;
mod perceptron;
mod prediction;
mod predictor;
mod prior;
mod psmvae;
mod residual_tree;
mod root_gate;
mod shallow;
mod shaped_decoder;
mod temperature;
#[cfg(test)]
mod tests;
mod tree;

pub(crate) use fill::LinearFill;
pub(crate) use gradient::{Conditions, Step, Workspace};
pub(crate) use input::{Batch, VISIBLE_WEIGHT};
pub(crate) use prediction::Prediction;
pub(crate) use predictor::Predictor;
pub(crate) use shallow::{Activations, Shallow};
pub(crate) use temperature::temperature;

use crate::data::{Layout, Schema};
use crate::engine::EngineKind;
use crate::engine::graph::{Graph, Tensor};
use crate::engine::weights::Layers;
use crate::settings::{Addition, Hyperparameters, ModelKind};
use decoder::Decoded;
use miwae::Miwae;
use psmvae::Psmvae;
use residual_tree::ResidualTree;
use tree::Tree;

enum Body {
    Tree(Tree),
    ResidualTree(ResidualTree),
    Miwae(Miwae),
    Psmvae(Psmvae),
}

/// The network's structure. Its weights are passed to the engine that runs it.
pub(crate) struct Network {
    pub(crate) layout: Layout,
    pub(crate) hyperparameters: Hyperparameters,
    pub(crate) layers: Layers,
    pub(crate) fill: std::sync::Arc<LinearFill>,
    /// What runs it.
    pub(crate) engine: EngineKind,
    body: Body,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Training { temperature: f32 },
    Guessing,
}

impl Purpose {
    fn temperature(self) -> f32 {
        if let Self::Training { temperature } = self { temperature } else { 1.0 }
    }
}

/// One pass from the input to the decoded cells. A row has a copy for each draw of each pattern set, and
/// the copies of all rows follow one another.
pub(crate) struct Pass<'g, 'a> {
    /// softmax(α) of each decision point in turn, `[depth * branches, rows]`.
    pub(crate) routing: Tensor<'g, 'a>,
    /// For each copy.
    pub(crate) decoded: Decoded<'g, 'a>,
    /// In training, each row's objective. In guessing, the negative logarithm of each copy's importance
    /// weight, if there is any weighing to do.
    pub(crate) cost: Option<Tensor<'g, 'a>>,
}

impl Network {
    pub(crate) fn new(schema: &Schema, hyper: &Hyperparameters) -> Self {
        let (layout, mut layers) = (Layout::new(schema), Layers::default());
        let body = match hyper.kind {
            ModelKind::Htree if hyper.has(Addition::Shapes) => {
                Body::ResidualTree(ResidualTree::new(&mut layers, &layout, hyper))
            }
            ModelKind::Htree | ModelKind::HtreePaper => Body::Tree(Tree::new(&mut layers, &layout, hyper)),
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

    pub(crate) fn guess<'g, 'a>(&self, graph: &'g Graph<'a>, batch: &'a Batch) -> Pass<'g, 'a> {
        let hyper = &self.hyperparameters;
        match &self.body {
            Body::ResidualTree(body) => body.guess(graph, batch, hyper),
            Body::Tree(body) => body.pass(graph, batch, hyper, Purpose::Guessing),
            Body::Miwae(body) => body.pass(graph, batch, hyper, Purpose::Guessing),
            Body::Psmvae(body) => body.pass(graph, batch, hyper, Purpose::Guessing),
        }
    }

    /// Each row's objective, `[1, rows]`, and its routing.
    pub(crate) fn objective<'g, 'a>(
        &self,
        graph: &'g Graph<'a>,
        batch: &'a Batch,
        temperature: f32,
    ) -> (Tensor<'g, 'a>, Tensor<'g, 'a>) {
        let (hyper, purpose) = (&self.hyperparameters, Purpose::Training { temperature });
        let Pass { cost, routing, .. } = match &self.body {
            Body::ResidualTree(body) => return body.objective(graph, batch, hyper, temperature),
            Body::Tree(body) => body.pass(graph, batch, hyper, purpose),
            Body::Miwae(body) => body.pass(graph, batch, hyper, purpose),
            Body::Psmvae(body) => body.pass(graph, batch, hyper, purpose),
        };
        (cost.expect("every body has a cost in training"), routing)
    }
}
