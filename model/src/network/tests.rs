//! The network against the paper: each loss term by hand, and the whole against finite differences.

use rand::RngExt;

use super::architecture::Network;
use super::batch::Minibatch;
use super::parts::loss::{self, set_entropy_gradient};
use super::parts::{DecisionPoint, GaussianTensors};
use super::prediction::Prediction;
use super::predictor::NetworkPredictor;
use crate::data::{BinnedDistribution, Column, ColumnKind, Example, Field, Mass, Pair, Schema};
use crate::engine::graph::{Graph, Tensor};
use crate::engine::weights::Layers;
use crate::engine::{Engine, Matrix, Tape, argmax};
use crate::math::random::Seed;
use crate::settings::ModelKind::{self, Htree, HtreePaper, Miwae, NotMiwae, Psmvae};
use crate::settings::{Addition, Hyperparameters, ModelSettings};

/// Each kind, and the draws in its bound.
pub(super) const KINDS: [(ModelKind, usize); 6] =
    [(Htree, 1), (HtreePaper, 1), (HtreePaper, 3), (Miwae, 3), (NotMiwae, 2), (Psmvae, 2)];

fn row(values: &[f32]) -> Matrix {
    Matrix { features: values.len(), rows: 1, values: values.to_vec() }
}

fn assert_term(
    expected: f32,
    inputs: &[&[f32]],
    term: impl for<'g, 'a> Fn(&[Tensor<'g, 'a>]) -> Tensor<'g, 'a>,
) {
    let matrices: Vec<Matrix> = inputs.iter().map(|values| row(values)).collect();
    let (graph, mut tape) = (Graph::default(), Tape::default());
    let loss = term(&matrices.iter().map(|matrix| graph.input(matrix)).collect::<Vec<_>>());
    tape.forward(&graph, &[]);
    let found = tape.value(loss.id)[0];
    assert!((found - expected).abs() < 1e-5, "{found} is not {expected}");
}

fn gaussian<'g, 'a>(mean: Tensor<'g, 'a>, log_variance: Tensor<'g, 'a>) -> GaussianTensors<'g, 'a> {
    GaussianTensors { mean, log_variance }
}

#[test]
fn gaussian_reconstruction_counts_only_target_cells() {
    // ½ (2² / 4 + ln 4) for the first cell; the second has m† = 0.
    let inputs: [&[f32]; 4] = [&[1.0, 9.0], &[4f32.ln(), 0.0], &[3.0, 0.0], &[1.0, 0.0]];
    assert_term(1.193_147, &inputs, |given| loss::gaussian(gaussian(given[0], given[1]), given[2], given[3]));
    assert_term(2.0, &inputs, |given| loss::squared_error(given[0], given[2], given[3]));
}

#[test]
fn cross_entropy_normalises_each_column_by_itself() {
    // Probabilities (¼, ¾) and (⅓, ⅓, ⅓): −ln ¾ − ln ⅓ = ln 4.
    let inputs: [&[f32]; 2] = [&[0.0, 3f32.ln(), 5.0, 5.0, 5.0], &[0.0, 1.0, 1.0, 0.0, 0.0]];
    assert_term(1.386_294, &inputs, |given| {
        loss::cross_entropy(given[0].log_softmax(vec![0..2, 2..5]), given[1])
    });
}

#[test]
fn missingness_is_binary_cross_entropy() {
    // Both cells are thought recorded with probability ¾, and one is: −ln ¾ − ln ¼.
    assert_term(1.673_976, &[&[3f32.ln(); 2], &[1.0, 0.0]], |given| loss::missingness(given[0], given[1]));
}

#[test]
fn divergence_has_its_closed_form() {
    // N(1, 1) from N(0, 4): ½ (ln 4 + (1 + 1) / 4 − 1). The second dimension agrees with its prior.
    let inputs: [&[f32]; 4] = [&[1.0, 2.0], &[0.0, 0.5], &[0.0, 2.0], &[4f32.ln(), 0.5]];
    assert_term(0.443_147, &inputs, |given| {
        loss::divergence(gaussian(given[0], given[1]), gaussian(given[2], given[3]))
    });
}

#[test]
fn a_draw_has_the_log_ratio_of_its_two_densities() {
    // z = 3 is drawn from N(1, 4) with ε = 1: (−½ ln 4 − ½) − (−½ · 3²) against a standard prior.
    let inputs: [&[f32]; 5] = [&[1.0], &[4f32.ln()], &[0.0], &[3.0], &[1.0]];
    assert_term(3.306_853, &inputs, |given| {
        loss::log_ratio(gaussian(given[0], given[1]), gaussian(given[2], given[2]), given[3], given[4])
    });
}

#[test]
fn the_weighted_bound_averages_weights_and_not_their_logarithms() {
    // Weights ½ and ¼ have the mean ⅜.
    assert_term(0.980_829, &[&[2f32.ln(), 4f32.ln()]], |given| loss::weighted_bound(given[0].reshape(1), 2));
}

#[test]
fn importance_sampling_finds_the_posterior_that_the_encoder_misses() {
    // z ~ N(0, 1), and each of two cells is z + N(0, 1). Given x = 2 in one, the other is N(1, 1.5).
    let network = Network::new(
        &schema(2, &[]),
        &Hyperparameters { beta: 1.0, ..hyperparameters((Miwae, 1), [1, 1, 1, 1]) },
    );
    let mut weights = vec![0.0; network.layers.len()];
    let mut set = |name: &str, values: &[f32]| {
        weights[network.layers.tensors().find(|(tensor, ..)| tensor == name).unwrap().2]
            .copy_from_slice(values)
    };
    // The encoder proposes the prior, and SiLU is the identity far above zero.
    set("head.bias", &[0.0, 4.0]);
    set("decoder.hidden.weight", &[1.0]);
    set("decoder.hidden.bias", &[30.0]);
    set("decoder.output.weight", &[1.0; 2]);
    set("decoder.output.bias", &[-30.0; 2]);
    let (mut predictor, mut prediction) =
        (NetworkPredictor::new(&network, &weights, 50_000), Prediction::default());
    // The hidden cell's own value must not count.
    predictor.run([&Example { cells: vec![2.0, -9.0].into(), hidden: vec![false, true].into() }].into_iter());
    predictor.read(0, &mut prediction, &mut Vec::new());
    let (mean, variance) = prediction.gaussian(&network.layout.continuous_fields()[1]);
    assert!((mean - 1.0).abs() < 0.02 && (variance - 1.5).abs() < 0.03);
}

#[test]
fn the_entropy_term_is_the_pooled_entropy_and_has_its_slope() {
    let mut entropy_gradient = row(&[0.0; 2]);
    set_entropy_gradient(&mut entropy_gradient, &[0.25, 0.75]);
    // Where routing equals the pooled use, it is −H(¼, ¾). A site may then sit wholly in one branch.
    assert_term(-0.562_335, &[&[0.25, 0.75], &entropy_gradient.values], |given| {
        loss::negative_entropy(given[0], given[1])
    });
    assert_term(-1.386_294, &[&[1.0, 0.0], &entropy_gradient.values], |given| {
        loss::negative_entropy(given[0], given[1])
    });
}

/// A schema with `continuous` columns of numbers, then one categorical column for each of the
/// `category_counts`. The second column of a type is the gold of the first, if there is a third to learn
/// from.
pub(super) fn schema(continuous: usize, category_counts: &[usize]) -> Schema {
    let number = |index: usize| {
        let mut column = Column::continuous(format!("x{index}"));
        if let ColumnKind::Continuous(scale) = &mut column.kind {
            scale.recorded = true;
        }
        column
    };
    let category = |(index, &count): (usize, &usize)| {
        let mut column = Column::continuous(format!("c{index}"));
        column.kind = ColumnKind::Categorical {
            labels: (0..count).map(|category| category.to_string()).collect(),
            shares: vec![1.0 / count as f64; count],
        };
        column
    };
    let pairs = [(continuous, 0), (category_counts.len(), continuous)]
        .into_iter()
        .filter(|&(count, _)| count > 2)
        .map(|(_, first)| Pair { gold: first + 1, surrogate: first });
    Schema::new(
        (0..continuous).map(number).chain(category_counts.iter().enumerate().map(category)).collect(),
        pairs.collect(),
    )
    .unwrap()
}

/// A network whose numbers have one to four bins, if it knows shapes.
pub(super) fn shaped_network(mut schema: Schema, hyper: &Hyperparameters) -> Network {
    for (nth, shape) in schema.shapes_mut().enumerate().filter(|_| hyper.has(Addition::Shapes)) {
        *shape =
            BinnedDistribution::new(&[Mass { low: -2.0, high: 2.0, count: 1.0 }], nth % 4 + 1, |value| value);
    }
    Network::new(&schema, hyper)
}

/// Random weights, and a random training batch with missing and hidden cells.
pub(super) fn random_step(network: &Network, rows: usize, seed: u64) -> (Vec<f32>, Minibatch) {
    let (layout, hyper, mut random) = (&network.layout, &network.hyperparameters, Seed(seed).stream());
    let mut weights = network.layers.initial(&mut random);
    weights.iter_mut().for_each(|weight| *weight += random.random_range(-0.2..0.2));
    let mut batch = Minibatch::default();
    batch.reset(layout, hyper, rows, hyper.bound_draws);
    for row in 0..rows {
        let cell = |field: &Field| match (random.random_bool(0.2), field.is_number()) {
            (true, _) => f32::NAN,
            (false, true) => random.random_range(-2.0..2.0),
            (false, false) => random.random_range(0..field.output.len()) as f32,
        };
        let mut example = Example::new(layout.fields.iter().map(cell).collect());
        example.hide_at_random(0.3, &mut random);
        batch.put(network.encoding(), row, &example);
    }
    batch.put_shapes(network.encoding());
    batch.put_bins(layout);
    batch.randomise(&mut random);
    set_entropy_gradient(
        &mut batch.entropy_gradient,
        &(0..hyper.depth * hyper.branches).map(|_| random.random()).collect::<Vec<_>>(),
    );
    (weights, batch)
}

/// The summed objective and its gradient.
pub(super) fn objective(
    engine: &mut dyn Engine,
    network: &Network,
    weights: &[f32],
    batch: &Minibatch,
    temperature: f32,
) -> (f64, Vec<f32>) {
    let (graph, mut gradient) = (Graph::default(), vec![0.0; weights.len()]);
    let (loss, _) = network.objective(&graph, batch, temperature);
    engine.forward(&graph, weights);
    engine.backward(&graph, weights, loss.id, 1.0, &mut gradient);
    (engine.value(loss.id).iter().map(|&loss| f64::from(loss)).sum(), gradient)
}

pub(super) fn hyperparameters(
    (kind, draws): (ModelKind, usize),
    [latent, width, depth, branches]: [usize; 4],
) -> Hyperparameters {
    let sizes = ModelSettings {
        kind,
        latent: Some(latent),
        width: Some(width),
        depth: Some(depth),
        branches: Some(branches),
        beta: Some(0.7),
        gamma: Some(0.5),
        bound_draws: Some(draws),
        ..ModelSettings::default()
    };
    Hyperparameters::new(&sizes, 1, 0)
}

#[test]
fn gradients_match_finite_differences() {
    for kind in KINDS {
        // With shapes the loss has weights that are held constant on purpose, so only Burn can check that gradient.
        let mut hyper = hyperparameters(kind, [2, 5, 2, 3]);
        hyper.additions.retain(|&addition| addition != Addition::Shapes);
        let network = Network::new(&schema(3, &[3, 3, 2]), &hyper);
        let (weights, batch) = random_step(&network, 4, 1);
        // The straight-through term is no derivative of anything, and it vanishes as τ grows.
        let evaluate = |weights: &[f32]| objective(&mut Tape::default(), &network, weights, &batch, 1e5);
        for (weight, slope) in evaluate(&weights).1.into_iter().enumerate() {
            let moved = |step: f32| {
                let mut moved = weights.clone();
                moved[weight] += step;
                evaluate(&moved).0
            };
            let (found, expected) = (f64::from(slope), (moved(2e-3) - moved(-2e-3)) / 4e-3);
            assert!(
                (found - expected).abs() < 4e-3 + 0.01 * expected.abs(),
                "{kind:?}, weight {weight}: {found} is not {expected}"
            );
        }
    }
}

#[test]
fn every_kind_shares_out_each_row_among_its_branches() {
    for kind in KINDS {
        let network = shaped_network(schema(3, &[2]), &hyperparameters(kind, [2, 5, 2, 3]));
        let (weights, batch) = random_step(&network, 4, 1);
        let (graph, mut tape) = (Graph::default(), Tape::default());
        let (_, routing) = network.objective(&graph, &batch, 1.0);
        tape.forward(&graph, &weights);
        let total: f32 = tape.value(routing.id).iter().sum();
        assert!((total - (4 * network.hyperparameters.depth) as f32).abs() < 1e-4, "{kind:?}: {total}");
    }
}

#[test]
fn the_objective_weighs_its_terms_by_beta_lambda_and_gamma() {
    let (schema, paper) = (schema(2, &[]), hyperparameters((HtreePaper, 1), [1, 3, 1, 2]));
    let network = Network::new(&schema, &Hyperparameters { beta: 2.0, lambda: 3.0, gamma: 5.0, ..paper });
    let mut batch = Minibatch::default();
    batch.reset(&network.layout, &network.hyperparameters, 1, 1);
    batch.put(network.encoding(), 0, &Example::new(vec![2.0, f32::NAN].into()));
    set_entropy_gradient(&mut batch.entropy_gradient, &[0.5, 0.5]);
    // With all weights zero the decoder says N(0, 1), the posterior is N(0, e⁻⁴) against a prior of
    // N(0, 1), and each cell and each branch has probability ½.
    let (reconstruction, divergence, half) = (2.0, 0.5 * (4.0 + (-4f64).exp() - 1.0), 2f64.ln());
    let (found, _) = objective(&mut Tape::default(), &network, &vec![0.0; network.layers.len()], &batch, 1.0);
    assert!(
        (found - (reconstruction + 2.0 * divergence + 3.0 * 2.0 * half - 5.0 * half)).abs() < 3e-3,
        "{found}"
    );
}

#[test]
fn a_surrogate_is_the_input_and_gold_the_target_in_validation_rows_only() {
    let network = Network::new(&schema(3, &[]), &hyperparameters((HtreePaper, 1), [1, 3, 1, 2]));
    let mut batch = Minibatch::default();
    batch.reset(&network.layout, &network.hyperparameters, 2, 1);
    for (row, cells) in [[0.5, 0.7, f32::NAN], [-0.5, f32::NAN, 2.0]].into_iter().enumerate() {
        batch.put(network.encoding(), row, &Example::new(cells.to_vec().into()));
    }
    assert_eq!(batch.input.values, [0.5, -0.5, 0.0, 2.0]);
    assert_eq!(batch.seen.values, [1.0, 1.0, 0.0, 1.0]);
    assert_eq!(batch.judged.values, [0.0, 0.0, 1.0, 0.0, 0.0, 1.0]);
    assert_eq!(batch.values.values[2], 0.7);
}

#[test]
fn rows_that_part_at_one_depth_share_a_branch_at_the_next() {
    let (mut layers, hyper) = (
        Layers::default(),
        Hyperparameters { patterns: 1, ..hyperparameters((HtreePaper, 1), [1, 1, 2, 2]) },
    );
    let points = [0, 1].map(|depth| DecisionPoint::new(&mut layers, &hyper, depth, 1));
    let mut weights = vec![0.0; layers.len()];
    let mut set = |name: &str, values: &[f32]| {
        weights[layers.tensors().find(|(tensor, ..)| tensor == name).unwrap().2].copy_from_slice(values)
    };
    // The first gate looks at the input's sign; the second always takes its second branch.
    set("tree.0.sub_gate.weight", &[1.0, 0.0, -1.0, 0.0]);
    set("tree.0.branches.bias", &[20.0, 30.0]);
    set("tree.1.sub_gate.bias", &[0.0, 1.0]);
    set("tree.1.branches.weight", &[-1.0, 0.0, 2.0, 0.0]);

    let two_rows = |features, values: &[f32]| Matrix { features, rows: 2, values: values.to_vec() };
    let (input, pattern, gumbel) =
        (two_rows(1, &[1.0, -1.0]), two_rows(1, &[1.0; 2]), two_rows(2, &[0.0; 4]));
    let (graph, mut tape) = (Graph::default(), Tape::default());
    let first = points[0].forward(graph.input(&input), graph.input(&pattern), graph.input(&gumbel), 1.0);
    let second = points[1].forward(first.state, graph.input(&pattern), graph.input(&gumbel), 1.0);
    tape.forward(&graph, &weights);
    let taken = |routing: Tensor| argmax(tape.value(routing.id), 2).collect::<Vec<_>>();
    assert_eq!((taken(first.routing), taken(second.routing)), (vec![0, 1], vec![1, 1]));
    assert_eq!(tape.value(second.state.id), [40.0, 60.0]);
}
