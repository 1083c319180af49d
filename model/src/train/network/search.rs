//! The networks that a study tries.

use crate::data::{Layout, Schema};
use crate::error::Error;
use crate::network::Network;
use crate::roles::MAX_WEIGHTS;
use crate::settings::Hyperparameters;
use crate::stage::Study;

/// The weights of all refits together must fit in a message.
const MOST_REFITTED_WEIGHTS: usize = 40_000_000;

/// The hyperparameters to try first, and the others, of which the next comes last. There are others only if the plan asks for
/// a search.
pub(super) fn candidates(
    schema: &Schema,
    layout: &Layout,
    Study { settings, evaluation, .. }: &Study,
) -> Result<(Hyperparameters, Vec<Hyperparameters>), Error> {
    let most_weights = MAX_WEIGHTS.min(MOST_REFITTED_WEIGHTS / settings.refits().max(1) as usize);
    let planned = Hyperparameters::new(&settings.model, layout.inputs, evaluation.rows);
    let neighbours = planned.neighbours(&settings.model).into_iter().filter(|_| settings.training.search);
    let mut candidates: Vec<_> = neighbours.rev().chain([planned]).collect();
    candidates.retain(|candidate| {
        candidate.check().is_ok() && Network::new(schema, candidate).layers.len() <= most_weights
    });
    let first = candidates.pop().ok_or_else(|| {
        Error::Unusable(format!(
            "the network would have more than {most_weights} weights; lower `width`, `branches` or `refits`, or skip some columns"
        ))
    })?;
    Ok((first, candidates))
}
