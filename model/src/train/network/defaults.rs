//! What a network is trained with: the plan's choices, and the defaults for a study of this size.

use super::momentum::Momentum;
use super::round::Round;
use crate::engine::Adam;
use crate::network::Network;
use crate::roles::Draft;
use crate::settings::{Addition, Averaging, Hyperparameters, Settings, SizeDefaults};
use crate::stage::Study;

const DEFAULT_STEPS: u32 = 20;
const DEFAULT_RATE: f32 = 0.005;
/// With momentum, a wider network than this needs a lower rate still, by the root of the ratio.
const USUAL_WIDTH: usize = 64;
const DEFAULT_PROXIMAL: f32 = 0.1;
/// Without shapes, weight decay is this over the number of rows: the fewer there are, the more it matters.
const DECAY_ROWS: f64 = 300.0;
/// A batch takes about one row in so many, as one to [`MOST_BATCH_UNITS`] times [`BATCH_UNIT`] rows.
const ROWS_PER_BATCH_ROW: usize = 100;
const BATCH_UNIT: usize = 256;
const MOST_BATCH_UNITS: usize = 4;

pub(super) fn weight_decay(Draft { parameters, network, .. }: &Draft, study: &Study) -> f32 {
    let noise = network.fill.noise(&parameters.layout());
    let has_bins = parameters.hyperparameters.has(Addition::Shapes);
    let rows = if has_bins {
        SizeDefaults::of(study.evaluation.rows).decay_rows * noise * noise
    } else {
        DECAY_ROWS
    };
    (rows / study.evaluation.rows as f64).min(1.0) as f32
}

fn averaging(hyperparameters: &Hyperparameters, settings: &Settings) -> Averaging {
    match settings.training.averaging {
        Averaging::Auto if hyperparameters.has(Addition::Shapes) => Averaging::Momentum,
        Averaging::Auto => Averaging::Corrected,
        given => given,
    }
}

/// The plan's settings, with every choice about the draft's network filled in.
pub(super) fn settings_in_force(draft: &Draft, study: &Study) -> Settings {
    let (hyperparameters, mut settings) = (&draft.parameters.hyperparameters, study.settings.clone());
    let Round { steps, batch, rate, .. } = first_round(draft, study, Vec::new());
    settings.model = hyperparameters.as_settings(settings.model);
    let training = &mut settings.training;
    (training.local_steps, training.batch, training.learning_rate) = (Some(steps), Some(batch), Some(rate));
    training.averaging = averaging(hyperparameters, &study.settings);
    training.refits = Some(study.settings.refits());
    settings
}

/// The round that begins to train the draft's network from these `weights`.
pub(in crate::train) fn first_round(draft: &Draft, study: &Study, weights: Vec<f32>) -> Round {
    let (given, hyperparameters) = (&study.settings.training, &draft.parameters.hyperparameters);
    let &Hyperparameters { width, depth, branches, .. } = hyperparameters;
    let averaging = averaging(hyperparameters, &study.settings);
    let (is_corrected, has_momentum) = (averaging == Averaging::Corrected, averaging == Averaging::Momentum);
    let factors = || Network::new(&draft.parameters.schema, hyperparameters).layers.factor_count();
    let batch_units = study.evaluation.rows as usize / ROWS_PER_BATCH_ROW / BATCH_UNIT;
    let by_size = SizeDefaults::of(study.evaluation.rows);
    Round {
        number: 0,
        steps: given.local_steps.unwrap_or(if has_momentum { by_size.steps } else { DEFAULT_STEPS }),
        batch: given.batch.unwrap_or(batch_units.clamp(1, MOST_BATCH_UNITS) * BATCH_UNIT),
        rate: given.learning_rate.unwrap_or(if has_momentum {
            by_size.rate * (USUAL_WIDTH as f32 / width.max(USUAL_WIDTH) as f32).sqrt()
        } else {
            DEFAULT_RATE
        }),
        weight_decay: weight_decay(draft, study),
        proximal: if averaging == Averaging::Fedprox {
            given.proximal.unwrap_or(DEFAULT_PROXIMAL)
        } else {
            0.0
        },
        optimiser: if is_corrected { Adam::new(weights) } else { Adam { weights, ..Adam::default() } },
        branch_use: vec![1.0 / branches as f32; depth * branches],
        corrects_drift: is_corrected && study.sites > 1,
        anchor: None,
        momentum: has_momentum.then(|| Momentum::new(study.sites, by_size.momentum, factors())),
    }
}
