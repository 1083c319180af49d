//! The loss that decides when to stop: squared error or cross-entropy per field, on the same hidden cells
//! in every round and for every design.

use super::learner::Local;
use crate::layout::Role;
use crate::model::Prepared;
use crate::network::{Example, SEEN_WEIGHT};
use crate::opinion::{Consultation, Opinion};
use crate::settings::Addition;

/// The loss of a model that has diverged.
pub(super) const WORST_LOSS: f64 = 1e6;
/// Held-out rows, over all sites, that a round's loss is taken on. Few rows are each used several times.
const ROWS: f64 = 1024.0;
/// More draws than this, over all pattern sets, would cost more than the round itself.
const MOST_DRAWS: usize = 16;

fn row_loss(model: &Prepared, example: &Example, opinion: &Opinion) -> f64 {
    let loss = |(at, field): (usize, &crate::layout::Field)| {
        let (cell, guess) = (f64::from(example.cells[at]), &opinion.means[field.output.clone()]);
        let weight = match field.role {
            _ if cell.is_nan() => return 0.0,
            Role::Input { is_surrogate: true, .. } if !model.network.design.predicts_surrogates() => {
                return 0.0;
            }
            Role::Input { .. } if !example.hidden[at] => SEEN_WEIGHT.into(),
            _ => 1.0,
        };
        weight * if field.scale.is_some() { (guess[0] - cell).powi(2) } else { -guess[cell as usize].ln() }
    };
    model.network.layout.fields.iter().enumerate().map(loss).sum()
}

/// The site's share of it.
pub(super) fn held_out_loss(model: &Prepared, local: Local) -> f64 {
    let (layout, design) = (&model.network.layout, &model.network.design);
    let count = ((local.share * ROWS).ceil() as usize).next_multiple_of(16);
    let mut random = local.seed.named("loss").stream();
    let mut examples = local.held_out.indices.iter().cycle().take(count).map(|&row| {
        let mut example = Example::default();
        example.load(layout, local.all.rows.row(row));
        match design.has(Addition::Hiding) {
            true => example.hide(layout, local.fitting, &mut random),
            false => example.borrow_gaps(layout, local.fitting.pick(&mut random)),
        }
        example
    });
    let mut consultation = Consultation::new(
        &model.network,
        &model.model.weights,
        design.draws_in_a_guess().min(MOST_DRAWS.div_ceil(design.sets())),
    );
    let (mut opinion, mut path, mut total) = (Opinion::default(), Vec::new(), 0.0);
    loop {
        let block: Vec<Example> = examples.by_ref().take(consultation.block).collect();
        if block.is_empty() {
            // `min` also turns a NaN into the worst loss.
            return local.share * (total / (count * layout.fields.len()) as f64).min(WORST_LOSS);
        }
        consultation.run(block.iter());
        for (at, example) in block.iter().enumerate() {
            consultation.read(at, &mut opinion, &mut path);
            total += row_loss(model, example, &opinion);
        }
    }
}
