//! Pieces of work for `simulator bench` to time. Not a stable interface.

use serde::Serialize;

use crate::data::{Rows, Subset};
use crate::engine::graph::{Graph, Op};
use crate::engine::{Adafactor, EngineKind, MatrixView, add_product};
use crate::error::Error;
use crate::math::random::Seed;
use crate::network::{GradientStep, GradientWorkspace, Minibatch, Network, RoutingState};
use crate::personalise::Model;
use crate::roles::Prepared;
use crate::settings::Hyperparameters;

/// Whether the engine `burn` runs on burn-ndarray, and not on burn-flex.
pub const HAS_NDARRAY: bool = cfg!(feature = "ndarray");

/// A step takes as long with any others.
const RATE: f32 = 1e-4;
const WEIGHT_DECAY: f32 = 0.01;

/// All that is needed to build the same network elsewhere.
#[derive(Serialize)]
pub struct Shape {
    continuous: usize,
    labels: Vec<usize>,
    inputs: usize,
    masks: usize,
    /// The bins of each number that has any.
    bins: Vec<usize>,
    details: usize,
    latent: usize,
    width: usize,
    depth: usize,
    branches: usize,
    patterns: usize,
}

/// Takes training steps exactly as a site does.
pub struct Stepper<'r> {
    network: Network,
    rows: &'r Rows,
    indices: Vec<u32>,
    weights: Vec<f32>,
    factors: Vec<f32>,
    workspace: GradientWorkspace,
    gradient: Vec<f32>,
    steps: u64,
}

impl<'r> Stepper<'r> {
    /// Trains `model` further on `rows`, which must not be empty.
    pub fn new(model: &Model, rows: &'r Rows, engine: EngineKind) -> Result<Self, Error> {
        let Prepared { mut network, weights, .. } = model.base().prepare_for(rows)?;
        network.engine = engine;
        Ok(Self {
            rows,
            indices: (0..rows.len() as u32).collect(),
            weights: weights.to_vec(),
            factors: vec![0.0; network.layers.factor_count()],
            workspace: GradientWorkspace::default(),
            gradient: vec![0.0; weights.len()],
            steps: 0,
            network,
        })
    }

    /// From now on, steps on a single thread run on burn-flex, whichever back end the engine `burn` has.
    pub fn use_burn_flex(&mut self) {
        let flex = crate::engine::BurnEngine::on(burn::tensor::Device::flex());
        self.workspace = GradientWorkspace::on(self.network.engine, Box::new(flex));
    }

    /// Draws and encodes a batch, takes the gradient, and updates the weights.
    pub fn step(&mut self, batch: usize) {
        let Hyperparameters { depth, branches, .. } = self.network.hyperparameters;
        let routing =
            RoutingState { temperature: 1.0, branch_use: &vec![1.0 / branches as f32; depth * branches] };
        let rows = Subset { rows: self.rows, indices: &self.indices };
        self.steps += 1;
        let step = GradientStep {
            network: &self.network,
            weights: &self.weights,
            routing,
            rows,
            batch,
            seed: Seed(self.steps),
        };
        self.workspace.add_gradient(&step, &mut self.gradient);
        let mut optimiser = Adafactor::new(&self.network.layers, &self.factors);
        optimiser.step(&mut self.weights, &mut self.gradient, self.steps, RATE, WEIGHT_DECAY);
        self.factors = optimiser.roots();
    }

    /// The operations in one row's matrix products, counting no backward pass through branches not taken.
    pub fn flops_per_row(&self) -> usize {
        let (graph, mut batch) = (Graph::default(), Minibatch::default());
        batch.reset(&self.network.layout, &self.network.hyperparameters, 1, 1);
        self.network.objective(&graph, &batch, 1.0);
        let nodes = graph.nodes.borrow();
        let products = nodes.iter().map(|node| match node.op {
            // Forward, to the weights, and to the input if that has a gradient.
            Op::Linear(layer, x) => layer.matrix().len() * (2 + usize::from(nodes[x].learned)),
            Op::Route { branches, .. } => branches.matrix().len() + 2 * branches.inputs * node.features,
            _ => 0,
        });
        2 * products.sum::<usize>()
    }

    /// The network's sizes.
    pub fn shape(&self) -> Shape {
        let (layout, Hyperparameters { latent, width, depth, branches, patterns, .. }) =
            (&self.network.layout, self.network.hyperparameters.clone());
        let labels = layout.category_groups().iter().map(ExactSizeIterator::len).collect();
        Shape {
            continuous: layout.continuous,
            labels,
            inputs: layout.inputs,
            masks: layout.masks,
            bins: layout.bin_groups().map(|bins| bins.len()).collect(),
            details: layout.details,
            latent,
            width,
            depth,
            branches,
            patterns,
        }
    }
}

/// Work that multiplies two square matrices, in `2 * size³` operations.
pub fn square_product(size: usize) -> impl FnMut() {
    let (a, b, mut out) = (vec![0.5; size * size], vec![0.25; size * size], vec![0.0; size * size]);
    move || add_product(&mut out, MatrixView::new(&a, size, size), MatrixView::new(&b, size, size))
}
