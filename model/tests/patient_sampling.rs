//! The network learns as much from a patient with one visit as from a patient with many.

#![expect(clippy::unwrap_used, reason = "these helpers serve tests alone")]

use htree_model::{Addition, Column, Fit, Learner, Model, Place, Rows, Schema, Settings};

const SEEN_ONCE: u32 = 180;
const SEEN_OFTEN: u32 = 20;
const VISITS: usize = 60;
const REFITS: usize = 4;
const NEW_ROWS: usize = 200;

/// `y` rises with `x` in the patients who were seen once, who are nine in ten. It falls in the others, who have
/// most of the rows.
fn rows() -> Rows {
    let frequent = (SEEN_ONCE..SEEN_ONCE + SEEN_OFTEN).flat_map(|patient| [patient; VISITS]);
    let patients = Vec::from_iter((0..SEEN_ONCE).chain(frequent));
    let cells = patients.iter().enumerate().flat_map(|(row, &patient)| {
        let noise = |modulus: usize| (row * 7919 % modulus) as f32 / modulus as f32 - 0.5;
        let (x, slope) = (noise(101), if patient < SEEN_ONCE { 1.0 } else { -1.0 });
        [x, slope * x + 0.2 * noise(89)]
    });
    Rows::new(2, cells.collect()).of_patients(patients, Vec::new())
}

/// A model whose only base learner is the network.
fn network() -> Model {
    let schema = Schema::new(["x", "y"].map(Column::continuous).into(), Vec::new()).unwrap();
    let mut settings = Settings::default();
    settings.model.without = vec![Addition::Mixture, Addition::Filling];
    (settings.training.rounds, settings.training.refits) = (Some(10), Some(REFITS as u32));
    let (mut fit, mut site) = (Fit::new(schema, settings, 1).unwrap(), Learner::new(rows(), "site"));
    while let Some(question) = fit.question() {
        fit.absorb(&site.answer(&question).unwrap()).unwrap();
    }
    fit.model().unwrap().clone()
}

/// The slope on `x` of the imputations of `y` for new patients, or of one draw for each.
fn slope(model: &Model, draw: Option<usize>) -> f64 {
    let xs = Vec::from_iter((0..NEW_ROWS).map(|row| row as f64 / NEW_ROWS as f64 - 0.5));
    let rows = Rows::new(2, xs.iter().flat_map(|&x| [x as f32, f32::NAN]).collect());
    let place = draw.map(|draw| Place { draw, first_row: 0, table_rows: NEW_ROWS });
    let completions = model.completions(&rows, place).unwrap();
    let products = completions.iter().zip(&xs).map(|(completion, x)| x * completion.guesses[0].1.cell());
    products.sum::<f64>() / xs.iter().map(|x| x * x).sum::<f64>()
}

#[test]
fn the_network_and_its_refits_follow_most_patients_and_not_most_rows() {
    let model = network();
    // The mean slope is 0.8 over patients, and -0.74 over rows.
    for draw in [None].into_iter().chain((0..REFITS).map(Some)) {
        let slope = slope(&model, draw);
        assert!(slope > 0.5, "draw {draw:?}: {slope}");
    }
}
