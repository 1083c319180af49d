//! The fast engine is held to Burn, and Burn's back ends to each other.

use proptest::prelude::*;

use super::architecture::Network;
use super::tests::{KINDS, hyperparameters, objective, random_step, schema, shaped_network};
use crate::engine::{BurnEngine, Engine, Tape};

fn assert_agree(engines: [&mut dyn Engine; 2], network: &Network, rows: usize, seed: u64) {
    let (weights, batch) = random_step(network, rows, seed);
    let [(loss, gradient), (expected_loss, expected)] =
        engines.map(|engine| objective(engine, network, &weights, &batch, 0.7));
    assert!(
        (loss - expected_loss).abs() <= 1e-4 * (1.0 + expected_loss.abs()),
        "{loss} is not {expected_loss}"
    );
    for (name, _, range) in network.layers.tensors() {
        let size = expected[range.clone()].iter().fold(1.0f32, |size, slope| size.max(slope.abs()));
        assert!(
            range.into_iter().all(|weight| (gradient[weight] - expected[weight]).abs() <= 2e-4 * size),
            "the gradient of {name} differs"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 72, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn the_tape_matches_burn_in_value_and_gradient(
        kind in prop::sample::select(KINDS.to_vec()),
        (continuous, category_counts) in (0..6usize, prop::collection::vec(2..7usize, 0..4)).prop_filter("a column", |(count, category_counts)| count + category_counts.len() > 0),
        sizes in [1..8usize, 1..38usize, 1..4usize, 1..5usize],
        rows in 1..70usize,
        seed: u64,
    ) {
        let network = shaped_network(schema(continuous, &category_counts), &hyperparameters(kind, sizes));
        // Buffers left by a step of another shape must not show.
        let (mut tape, (weights, batch)) = (Tape::default(), random_step(&network, rows + 3, 0));
        objective(&mut tape, &network, &weights, &batch, 1.0);
        assert_agree([&mut tape, &mut BurnEngine::default()], &network, rows, seed);
    }
}

#[cfg(feature = "ndarray")]
#[test]
fn burn_ndarray_and_burn_flex_agree_on_a_training_step() {
    let network = shaped_network(schema(5, &[3, 3, 2]), &hyperparameters(KINDS[0], [4, 16, 2, 3]));
    assert_agree(
        [&mut BurnEngine::default(), &mut BurnEngine::on(burn::tensor::Device::flex())],
        &network,
        33,
        1,
    );
}
