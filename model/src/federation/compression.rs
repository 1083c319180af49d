//! A question carries only what its answer depends on, because hundreds are asked and hospitals' links are slow.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::requests::AnyRequest;
use crate::data::BinnedDistribution;
use crate::math::quantised::QuantisedWeights;
use crate::roles::ModelRecord;

/// What stands in a question for the weights that were taken out of it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct CompressedWeights {
    /// The number of weights in the network.
    weight_count: usize,
    /// With momentum, the weights that the round starts from. The sites' changes are added to the exact weights, so the
    /// rounding does not add up.
    start: QuantisedWeights,
    /// With momentum, the draft's weights, in the rounds that measure its loss.
    draft: Option<QuantisedWeights>,
}

impl CompressedWeights {
    /// Takes out of a `request` and its `model` all that a site can do without, and rounds the weights where that does no harm.
    pub(super) fn extract(request: &mut AnyRequest, model: &mut ModelRecord, is_resampled: bool) -> Self {
        let mut compressed = Self { weight_count: model.weights.len(), ..Self::default() };
        model.unrefined.clear();
        match request {
            AnyRequest::InitialEmStep(_) | AnyRequest::EmStep(_) => {
                (model.weights, model.fill, model.calibrations, model.ties) = Default::default();
                model.schema.shapes_mut().for_each(|shape| *shape = BinnedDistribution::default());
            }
            AnyRequest::Round(round) => {
                (model.covariates, model.components, model.calibrations, model.ties) = Default::default();
                model.schema.shapes_mut().for_each(BinnedDistribution::drop_inner_knots);
                if round.has_momentum() {
                    let draft = std::mem::take(&mut model.weights);
                    compressed.draft =
                        (round.is_measured() && !is_resampled).then(|| QuantisedWeights::new(&draft));
                    compressed.start = QuantisedWeights::new(&std::mem::take(&mut round.optimiser.weights));
                }
            }
            AnyRequest::ShiftEstimation(_) => model.amendments.schema = None,
            AnyRequest::Analyses(analyses) if analyses.draw() => {}
            AnyRequest::MissingCheck(_) | AnyRequest::Analyses(_) => {
                *model = ModelRecord::bare(model.current_schema().clone(), model.shifts.clone());
            }
            // Every other request is asked only a few times, and has the whole model.
            _ => {}
        }
        compressed
    }

    /// The `request` and its `model`, with the weights back in their places.
    pub(super) fn restore<'r>(
        &self,
        request: &'r AnyRequest,
        model: &ModelRecord,
    ) -> (Cow<'r, AnyRequest>, ModelRecord) {
        let mut model = model.clone();
        let (AnyRequest::Round(round), 1..) = (request, self.start.len()) else {
            return (Cow::Borrowed(request), model);
        };
        let mut round = round.clone();
        round.optimiser.weights = self.start.values();
        model.weights = self.draft.as_ref().unwrap_or(&self.start).values();
        (Cow::Owned(round.into()), model)
    }

    /// The number of weights that a round starts from, if they are rounded.
    pub(super) fn rounded_count(&self) -> usize {
        self.start.len()
    }

    /// The largest number of weights that it claims or holds.
    pub(super) fn weight_count(&self) -> usize {
        self.weight_count.max(self.start.len())
    }
}
