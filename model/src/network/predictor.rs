//! The network's prediction for a block of rows: one decoding of each, or the importance-weighted mean of many.

use rand::RngExt;
use rand_distr::StandardNormal;

use super::architecture::Network;
use super::batch::Minibatch;
use super::prediction::Prediction;
use crate::data::{Example, Field};
use crate::engine::graph::{Graph, TensorId};
use crate::engine::{Engine, argmax_of_row, engine};
use crate::math::random::Seed;

/// A block's rows, times their draws and pattern sets, fit a processor's cache.
const COPIES_PER_BLOCK: usize = 256;
const MOST_ROWS_PER_BLOCK: usize = 64;
/// The bins' share in a number's mean.
const SHARE_OF_BINS: f64 = 0.5;
/// The bins' share fades below this predicted variance, where they are too coarse.
const FADING_VARIANCE: f64 = 0.1;

/// Where the last block's results lie in the engine.
#[derive(Clone, Copy, Default)]
struct OutputIds {
    means: TensorId,
    variances: TensorId,
    routing: TensorId,
    /// With several copies of a row, the negative logarithm of each one's importance weight.
    costs: Option<TensorId>,
}

/// Runs a network on one block after another.
pub(crate) struct NetworkPredictor<'n> {
    network: &'n Network,
    weights: &'n [f32],
    draws: usize,
    /// With a row's cells, the seed of that row's draws.
    pub(crate) seed: Seed,
    /// Whether the network is shown the gold that an example does not hide.
    pub(crate) shows_gold: bool,
    /// Every pass has this many rows, so that a row's result cannot depend on its company.
    pub(crate) block: usize,
    batch: Minibatch,
    engine: Box<dyn Engine>,
    outputs: OutputIds,
    /// The unnormalised importance weights of one row's copies.
    importance_weights: Vec<f64>,
}

impl<'n> NetworkPredictor<'n> {
    /// A predictor that takes so many `draws` of each row's latent. With none, the posterior mean is decoded.
    pub(crate) fn new(network: &'n Network, weights: &'n [f32], draws: usize) -> Self {
        let block = (COPIES_PER_BLOCK / (draws.max(1) * network.hyperparameters.pattern_sets()))
            .clamp(1, MOST_ROWS_PER_BLOCK);
        let (batch, outputs, importance_weights) = Default::default();
        Self {
            network,
            weights,
            draws,
            seed: Seed(0),
            shows_gold: false,
            block,
            batch,
            engine: engine(network.engine),
            outputs,
            importance_weights,
        }
    }

    /// Runs the network on up to [`Self::block`] examples.
    pub(crate) fn run<'e>(&mut self, examples: impl Iterator<Item = &'e Example>) {
        let (Network { layout, hyperparameters: hyper, .. }, batch) = (self.network, &mut self.batch);
        batch.reset(layout, hyper, self.block, self.draws.max(1));
        let mut shown = Example::default();
        for (row, example) in examples.enumerate() {
            // Neither a hidden cell nor a gold value may sway the weights of the draws.
            let seen = |field: &Field| {
                example.seen(field.index).filter(|_| self.shows_gold || !field.is_gold()).unwrap_or(f32::NAN)
            };
            shown.cells.clear();
            shown.cells.extend(layout.fields.iter().map(seen));
            shown.hidden.resize(layout.fields.len(), false);
            batch.put(self.network.encoding(), row, &shown);
            if self.draws > 0 {
                // Seeding the draws by the row keeps results repeatable.
                let inputs = shown.cells.iter().zip(&layout.fields).filter(|(_, field)| !field.is_gold());
                let mut random = inputs.fold(self.seed, |seed, (&cell, _)| seed.of_cells(&[cell])).stream();
                let noise = batch.normal.values.iter_mut().skip(row).step_by(self.block);
                noise.for_each(|noise| *noise = random.sample(StandardNormal));
            }
        }
        batch.put_shapes(self.network.encoding());
        let graph = Graph::default();
        let pass = self.network.impute(&graph, batch);
        let (values, log_probabilities) = (pass.decoded.values, pass.decoded.log_probabilities);
        self.outputs = OutputIds {
            means: values.mean.concat(&[log_probabilities.exp()]).id,
            variances: values.log_variance.exp().id,
            routing: pass.routing.id,
            costs: pass.cost.map(|cost| cost.id),
        };
        self.engine.forward(&graph, self.weights);
    }

    /// Writes the prediction for one of the last block's rows, and the branch that it takes at each depth.
    pub(crate) fn read(&mut self, row: usize, prediction: &mut Prediction, path: &mut Vec<usize>) {
        let routing = self.engine.value(self.outputs.routing);
        let gates = routing.chunks_exact(self.network.hyperparameters.branches * self.block);
        path.clear();
        path.extend(gates.map(|gates| argmax_of_row(gates, self.block, row)));
        prediction.means.clear();
        prediction.variances.clear();
        match self.outputs.costs {
            None => self.read_only_copy(row, prediction),
            Some(costs) => self.read_weighted_copies(row, costs, prediction),
        }
    }

    /// Reads the prediction of a row that has a single copy. A number's mean is moved towards that of its
    /// bins.
    fn read_only_copy(&self, row: usize, prediction: &mut Prediction) {
        let (layout, of_row) = (&self.network.layout, |id| of_row(self.engine.value(id), self.block, row));
        let mut values = of_row(self.outputs.means);
        prediction.means.extend(values.by_ref().take(layout.outputs));
        prediction.bins.clear();
        prediction.bins.extend(values.map(|probability| probability as f32));
        prediction.variances.extend(of_row(self.outputs.variances));
        for field in layout.continuous_fields().iter().filter(|field| field.bins.len() > 0) {
            let binned: f32 = prediction
                .bins(field)
                .iter()
                .zip(field.bins())
                .map(|(probability, bin)| probability * bin.mean)
                .sum();
            let share = SHARE_OF_BINS / (1.0 + (FADING_VARIANCE / prediction.variances[field.index]).powi(2));
            let mean = &mut prediction.means_mut(field)[0];
            *mean += share * (f64::from(binned) - *mean);
        }
    }

    /// Reads the moments of all of a row's copies together, each by its importance weight.
    fn read_weighted_copies(&mut self, row: usize, costs: TensorId, prediction: &mut Prediction) {
        let (layout, of_row) = (&self.network.layout, |id| of_row(self.engine.value(id), self.block, row));
        let least = of_row(costs).fold(f64::MAX, f64::min);
        self.importance_weights.clear();
        self.importance_weights.extend(of_row(costs).map(|cost| (least - cost).exp()));
        let total: f64 = self.importance_weights.iter().sum();
        let (mut means, mut variances) = (of_row(self.outputs.means), of_row(self.outputs.variances));
        for feature in 0..layout.outputs {
            let (mut mean, mut square) = (0.0, 0.0);
            for (weight, copy_mean) in self.importance_weights.iter().zip(means.by_ref()) {
                mean += weight * copy_mean / total;
                square += weight * (copy_mean * copy_mean + variances.next().unwrap_or(0.0)) / total;
            }
            prediction.means.push(mean);
            prediction.variances.extend((feature < layout.continuous).then_some(square - mean * mean));
        }
    }
}

/// One row's values in a `tensor` over a `block` of rows: each copy of the first feature, then of the next.
fn of_row(tensor: &[f32], block: usize, row: usize) -> impl Iterator<Item = f64> {
    tensor.iter().skip(row).step_by(block).map(|&value| f64::from(value))
}
