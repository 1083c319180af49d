//! The network's opinion of a block of rows: one decoding of each, or the importance-weighted mean of many.

use rand::RngExt;
use rand_distr::StandardNormal;

use crate::engine::{Engine, Tape, argmax_of_row};
use crate::graph::Graph;
use crate::network::{Batch, Example, Network};
use crate::random::Seed;

/// A standardised mean per continuous field and a probability per label, laid out as the network's
/// output; and a variance per continuous field.
#[derive(Clone, Default)]
pub(crate) struct Opinion {
    pub(crate) means: Vec<f64>,
    pub(crate) variances: Vec<f64>,
}

/// Runs a network on one block after another.
pub(crate) struct Consultation<'n> {
    network: &'n Network,
    weights: &'n [f32],
    draws: usize,
    pub(crate) seed: Seed,
    /// Every pass has this many rows, so that a row's result cannot depend on its company.
    pub(crate) block: usize,
    batch: Batch,
    tape: Tape,
    /// The last block's tensors on the tape: means, variances, routing and, with several copies, costs.
    results: ([usize; 3], Option<usize>),
    shares: Vec<f64>,
}

impl<'n> Consultation<'n> {
    /// With no `draws`, the posterior mean is decoded.
    pub(crate) fn new(network: &'n Network, weights: &'n [f32], draws: usize) -> Self {
        let block = (256 / (draws.max(1) * network.design.sets())).clamp(1, 64);
        let (batch, tape, results, shares) = Default::default();
        Self { network, weights, draws, seed: Seed(0), block, batch, tape, results, shares }
    }

    /// Takes up to [`Self::block`] examples.
    pub(crate) fn run<'e>(&mut self, examples: impl Iterator<Item = &'e Example>) {
        let (Network { layout, design, .. }, batch) = (self.network, &mut self.batch);
        batch.reset(layout, design, self.block, self.draws.max(1));
        let mut shown = Example::default();
        for (row, example) in examples.enumerate() {
            // Neither a hidden cell nor a gold value may sway the weights of the draws.
            let seen =
                |at: usize| example.seen(at).filter(|_| !layout.fields[at].is_gold()).unwrap_or(f32::NAN);
            shown.cells.clear();
            shown.cells.extend((0..layout.fields.len()).map(seen));
            shown.hidden.resize(layout.fields.len(), false);
            batch.put(layout, design, row, &shown);
            if self.draws > 0 {
                // Seeding the draws by the row keeps results repeatable.
                let inputs = shown.cells.iter().zip(&layout.fields).filter(|(_, field)| !field.is_gold());
                let mut random = inputs.fold(self.seed, |seed, (&cell, _)| seed.of_cells(&[cell])).stream();
                let noise = batch.normal.values.iter_mut().skip(row).step_by(self.block);
                noise.for_each(|noise| *noise = random.sample(StandardNormal));
            }
        }
        let graph = Graph::default();
        let pass = self.network.guess(&graph, batch);
        let (values, labels) = (pass.decoded.values, pass.decoded.log_probabilities);
        let tensors = [values.mean.concat(&[labels.exp()]), values.log_variance.exp(), pass.routing];
        self.tape.forward(&graph, self.weights);
        self.results = (tensors.map(|tensor| tensor.id), pass.cost.map(|cost| cost.id));
    }

    /// Writes the opinion of one of the last block's rows, and the branch that it takes at each depth.
    pub(crate) fn read(&mut self, row: usize, opinion: &mut Opinion, path: &mut Vec<usize>) {
        let ([means, variances, routing], costs) = self.results;
        let of_row = |id: usize| {
            self.tape.value(id).iter().skip(row).step_by(self.block).map(|&value| f64::from(value))
        };
        let gates = self.tape.value(routing).chunks_exact(self.network.design.branches * self.block);
        path.clear();
        path.extend(gates.map(|gates| argmax_of_row(gates, self.block, row)));
        opinion.means.clear();
        opinion.variances.clear();
        let Some(costs) = costs else {
            opinion.means.extend(of_row(means));
            return opinion.variances.extend(of_row(variances));
        };
        let least = of_row(costs).fold(f64::MAX, f64::min);
        self.shares.clear();
        self.shares.extend(of_row(costs).map(|cost| (least - cost).exp()));
        let total: f64 = self.shares.iter().sum();
        let (mut means, mut variances) = (of_row(means), of_row(variances));
        for feature in 0..self.network.layout.outputs {
            let (mut mean, mut square) = (0.0, 0.0);
            for (share, own) in self.shares.iter().zip(means.by_ref()) {
                mean += share * own / total;
                square += share * (own * own + variances.next().unwrap_or(0.0)) / total;
            }
            opinion.means.push(mean);
            opinion
                .variances
                .extend((feature < self.network.layout.continuous).then_some(square - mean * mean));
        }
    }
}
