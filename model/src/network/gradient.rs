//! The objective's gradient on a random batch of one site's rows.

use rand::RngExt;
use rayon::prelude::*;

use super::architecture::Network;
use super::batch::Minibatch;
use super::parts::loss::set_entropy_gradient;
use crate::data::{Example, Subset};
use crate::engine::graph::Graph;
use crate::engine::{Engine, EngineKind, engine};
use crate::math::kernels::{LANES, vectorised};
use crate::math::random::Seed;
use crate::settings::{Addition, Hyperparameters};

/// Batches are cut into parts that fit a processor's cache, whatever the number of threads.
const COPIES_PER_PART: usize = 128;

/// Gold is a target in this share of its rows, and an input in the others.
const GOLD_HIDDEN: f64 = 0.5;

fn rows_per_part(hyper: &Hyperparameters) -> usize {
    (COPIES_PER_PART / (hyper.bound_draws * hyper.pattern_sets())).next_multiple_of(LANES).max(LANES)
}

/// What a gradient depends on, besides the weights and the rows.
#[derive(Clone, Copy)]
pub(crate) struct RoutingState<'a> {
    pub(crate) temperature: f32,
    /// The pooled share of rows that each branch takes.
    pub(crate) branch_use: &'a [f32],
}

/// The engine and buffers with which one thread works through parts of a batch.
struct PartWorker {
    engine: Box<dyn Engine>,
    batch: Minibatch,
    example: Example,
    gradient: Vec<f32>,
    branch_use: Vec<f32>,
}

/// Buffers for computing gradients, reused from step to step.
#[derive(Default)]
pub(crate) struct GradientWorkspace {
    kind: EngineKind,
    parts: Vec<PartWorker>,
    /// The share of the last batch that each branch took.
    pub(crate) branch_use: Vec<f32>,
}

/// One gradient to compute.
#[derive(Clone, Copy)]
pub(crate) struct GradientStep<'a> {
    pub(crate) network: &'a Network,
    pub(crate) weights: &'a [f32],
    pub(crate) routing: RoutingState<'a>,
    /// One row of each patient. A batch draws among these patients, and then among all rows of each.
    pub(crate) rows: Subset<'a>,
    /// The number of rows that are drawn.
    pub(crate) batch: usize,
    pub(crate) seed: Seed,
}

impl PartWorker {
    /// Adds the gradient of the step's `number`th part to `gradient`.
    fn add_gradient(&mut self, step: &GradientStep, number: usize, gradient: &mut [f32]) {
        let Network { layout, hyperparameters: hyper, .. } = step.network;
        let rows = rows_per_part(hyper).min(step.batch - number * rows_per_part(hyper));
        let mut random = step.seed.at(number as u64).stream();
        self.batch.reset(layout, hyper, rows, hyper.bound_draws);
        for row in 0..rows {
            self.example.load(layout, step.rows.pick_visit(&mut random));
            if hyper.has(Addition::Hiding) {
                self.example.hide(layout, step.rows, &mut random);
            }
            if hyper.has(Addition::Shapes) {
                self.example.hide_gold(layout, random.random_bool(GOLD_HIDDEN));
            }
            self.batch.put(step.network.encoding(), row, &self.example);
        }
        self.batch.put_shapes(step.network.encoding());
        self.batch.put_bins(layout);
        self.batch.randomise(&mut random);
        set_entropy_gradient(&mut self.batch.entropy_gradient, step.routing.branch_use);

        let graph = Graph::default();
        let (objective, routing) = step.network.objective(&graph, &self.batch, step.routing.temperature);
        self.engine.forward(&graph, step.weights);
        self.engine.backward(&graph, step.weights, objective.id, 1.0 / step.batch as f32, gradient);
        self.branch_use.clear();
        self.branch_use.extend(
            self.engine
                .value(routing.id)
                .chunks_exact(rows)
                .map(|rows| rows.iter().sum::<f32>() / step.batch as f32),
        );
    }

    fn on(engine: Box<dyn Engine>) -> Self {
        let (batch, example, gradient, branch_use) = Default::default();
        Self { engine, batch, example, gradient, branch_use }
    }
}

/// Adds `part` to `total`, and clears it.
fn move_into(total: &mut [f32], part: &mut [f32]) {
    vectorised(
        #[inline(always)]
        || total.iter_mut().zip(part).for_each(|(total, part)| *total += std::mem::take(part)),
    );
}

impl GradientWorkspace {
    /// A workspace that computes on `engine`, if it has a single thread.
    pub(crate) fn on(kind: EngineKind, engine: Box<dyn Engine>) -> Self {
        Self { kind, parts: vec![PartWorker::on(engine)], branch_use: Vec::new() }
    }

    /// Adds the gradient of the batch's mean objective to `gradient`.
    pub(crate) fn add_gradient(&mut self, step: &GradientStep, gradient: &mut [f32]) {
        if self.kind != step.network.engine {
            self.kind = step.network.engine;
            self.parts.clear();
        }
        let count = step.batch.div_ceil(rows_per_part(&step.network.hyperparameters));
        // One set of buffers for each thread stays in its cache. Parts are added in order all the same.
        let at_once = count.min(rayon::current_num_threads()).max(1);
        while self.parts.len() < at_once {
            self.parts.push(PartWorker::on(engine(self.kind)));
        }
        if count == 1 {
            self.parts[0].add_gradient(step, 0, gradient);
            return self.branch_use.clone_from(&self.parts[0].branch_use);
        }
        self.branch_use.clear();
        self.branch_use.resize(step.routing.branch_use.len(), 0.0);
        for first in (0..count).step_by(at_once) {
            let parts = &mut self.parts[..at_once.min(count - first)];
            let (leader, others) = parts.split_at_mut(1);
            let into_buffer = |(part, number): (&mut PartWorker, usize)| {
                let mut buffer = std::mem::take(&mut part.gradient);
                buffer.resize(step.weights.len(), 0.0);
                part.add_gradient(step, number, &mut buffer);
                part.gradient = buffer;
            };
            // The very first part adds to `gradient` itself, which saves a pass over the weights.
            rayon::join(
                || {
                    if first == 0 {
                        leader[0].add_gradient(step, 0, gradient)
                    } else {
                        into_buffer((&mut leader[0], first))
                    }
                },
                || others.par_iter_mut().zip(first + 1..first + at_once).for_each(into_buffer),
            );
            for (number, part) in (first..).zip(parts) {
                if number > 0 {
                    move_into(gradient, &mut part.gradient);
                }
                self.branch_use.iter_mut().zip(&part.branch_use).for_each(|(sum, part)| *sum += part);
            }
        }
    }
}
