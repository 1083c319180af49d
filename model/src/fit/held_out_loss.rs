//! The loss that decides when to stop: squared error or cross-entropy per field, on the same hidden cells
//! in every round and for all hyperparameters.

use super::local::Local;
use crate::data::{Example, Field, FieldKind, Role};
use crate::impute::Prepared;
use crate::math::kernels::LANES;
use crate::network::{Prediction, Predictor, VISIBLE_WEIGHT};
use crate::settings::Addition;
use crate::sums::{Guarded, Support};

/// The loss of a model that has diverged.
pub(super) const WORST_LOSS: f64 = 1e6;
/// Held-out rows, over all sites, that a round's loss is taken on. Few rows are each used several times.
const ROWS: f64 = 1024.0;
/// More draws than this, over all pattern sets, would cost more than the round itself.
const MOST_DRAWS: usize = 16;

fn row_loss(model: &Prepared, example: &Example, prediction: &Prediction) -> f64 {
    let loss = |field: &Field| {
        let (cell, guess) = (f64::from(example.cells[field.index]), prediction.means(field));
        let weight = match field.role {
            _ if cell.is_nan() => return 0.0,
            Role::Input { is_surrogate: true, .. }
                if !model.network.hyperparameters.predicts_surrogates() =>
            {
                return 0.0;
            }
            Role::Input { .. } if !example.hidden[field.index] => VISIBLE_WEIGHT.into(),
            _ => 1.0,
        };
        match field.kind {
            FieldKind::Number(_) => weight * (guess[0] - cell).powi(2),
            FieldKind::Label => weight * -guess[cell as usize].ln(),
        }
    };
    model.network.layout.fields.iter().map(loss).sum()
}

/// The site's share of it.
pub(super) fn held_out_loss(model: &Prepared, local: Local) -> Guarded<f64> {
    let (layout, hyper) = (&model.network.layout, &model.network.hyperparameters);
    let patients =
        Vec::from_iter(local.held_out.one_each(|_| true).map(|row| local.all.rows.patients.of(row)));
    let count = ((local.share * ROWS).ceil() as usize)
        .max(local.rule.min_count().min(patients.len()))
        .next_multiple_of(LANES);
    let mut random = local.seed.named("loss").stream();
    let mut examples = patients.iter().cycle().take(count).enumerate().filter_map(|(done, &patient)| {
        // Each time round, a patient shows their next row.
        let row = local.all.rows.patients.rows_of(patient).cycle().nth(done / patients.len())?;
        let mut example = Example::default();
        example.load(layout, local.row(row));
        match hyper.has(Addition::Hiding) {
            true => example.hide(layout, local.fitting, &mut random),
            false => example.borrow_gaps(layout, local.fitting.pick(&mut random)),
        }
        Some(example)
    });
    let mut predictor = Predictor::new(
        &model.network,
        &model.model.weights,
        hyper.draws_in_a_guess().min(MOST_DRAWS.div_ceil(hyper.sets())),
    );
    let (mut prediction, mut path, mut total) = (Prediction::default(), Vec::new(), 0.0);
    loop {
        let block: Vec<Example> = examples.by_ref().take(predictor.block).collect();
        if block.is_empty() {
            // `min` also turns a NaN into the worst loss.
            let loss = local.share * (total / (count * layout.fields.len()) as f64).min(WORST_LOSS);
            return Guarded::resting_on(loss, Support::of(count.min(patients.len())));
        }
        predictor.run(block.iter());
        for (row, example) in block.iter().enumerate() {
            predictor.read(row, &mut prediction, &mut path);
            total += row_loss(model, example, &prediction);
        }
    }
}
