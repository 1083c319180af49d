//! The loss that decides when to stop: squared error or cross-entropy per field, on the same hidden cells of held-out rows
//! in every round and for all hyperparameters.

use crate::data::{Example, Field, FieldKind, FieldRole};
use crate::disclosure::{Guarded, Released, Support};
use crate::error::Error;
use crate::math::kernels::LANES;
use crate::network::{Network, NetworkPredictor, Prediction, VISIBLE_WEIGHT};
use crate::roles::{Draft, Prepared};
use crate::settings::{Addition, Settings};
use crate::site_data::Split;
use crate::stage::{Phase, Request, Responder};

/// The loss of a network that has diverged.
pub(super) const WORST_LOSS: f64 = 1e6;
/// The number of held-out rows, over all sites, that the loss is taken on. If there are fewer, each is used several times.
const ROWS: f64 = 1024.0;
/// More draws of the latent than this, over all pattern sets, would cost more than the round itself.
const MOST_DRAWS: usize = 16;

/// Asks for the draft's validation loss alone.
#[derive(Clone, Default)]
pub(crate) struct ValidationLoss;

impl Request for ValidationLoss {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        None
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn answer(&self, draft: &Draft, site: &mut Responder) -> Result<Released, Error> {
        Ok(site.release(validation_loss(&draft.prepare()?, site.split)))
    }
}

fn row_loss(network: &Network, example: &Example, prediction: &Prediction) -> f64 {
    let loss = |field: &Field| {
        let (cell, predicted) = (f64::from(example.cells[field.index]), prediction.means(field));
        let weight = match field.role {
            _ if cell.is_nan() => return 0.0,
            FieldRole::Input { is_surrogate: true, .. } if !network.hyperparameters.predicts_surrogates() => {
                return 0.0;
            }
            FieldRole::Input { .. } if !example.hidden[field.index] => VISIBLE_WEIGHT.into(),
            _ => 1.0,
        };
        match field.kind {
            FieldKind::Continuous(_) => weight * (predicted[0] - cell).powi(2),
            FieldKind::Categorical => weight * -predicted[cell as usize].ln(),
        }
    };
    network.layout.fields.iter().map(loss).sum()
}

/// The site's mean loss, times its share of all rows.
pub(super) fn validation_loss(Prepared { network, weights, .. }: &Prepared, split: Split) -> Guarded<f64> {
    let (layout, hyperparameters) = (&network.layout, &network.hyperparameters);
    let patients = Vec::from_iter(split.held_out.one_each(|_| true).map(|row| split.rows().patients.of(row)));
    let count = ((split.share * ROWS).ceil() as usize)
        .max(split.disclosure.min_count().min(patients.len()))
        .next_multiple_of(LANES);
    let mut random = split.seed.named("loss").stream();
    let mut examples = patients.iter().cycle().take(count).enumerate().filter_map(|(done, &patient)| {
        // Each time that a patient comes round, they show their next row.
        let row = split.rows().patients.rows_of(patient).cycle().nth(done / patients.len())?;
        let mut example = Example::default();
        example.load(layout, split.row(row));
        match hyperparameters.has(Addition::Hiding) {
            true => example.hide(layout, split.fitting, &mut random),
            false => example.borrow_missingness(layout, split.fitting.pick(&mut random)),
        }
        Some(example)
    });
    let draws =
        hyperparameters.draws_per_imputation().min(MOST_DRAWS.div_ceil(hyperparameters.pattern_sets()));
    let mut predictor = NetworkPredictor::new(network, weights, draws);
    let (mut prediction, mut path, mut total) = (Prediction::default(), Vec::new(), 0.0);
    loop {
        let block: Vec<Example> = examples.by_ref().take(predictor.block).collect();
        if block.is_empty() {
            // `min` also turns a NaN into the worst loss.
            let loss = split.share * (total / (count * layout.fields.len()) as f64).min(WORST_LOSS);
            return Guarded::resting_on(loss, Support::of(count.min(patients.len())));
        }
        predictor.run(block.iter());
        for (row, example) in block.iter().enumerate() {
            predictor.read(row, &mut prediction, &mut path);
            total += row_loss(network, example, &prediction);
        }
    }
}
