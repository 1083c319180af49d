//! The stage that fits one regression of a private study.

use serde::{Deserialize, Serialize};

use super::regression::PrivateRegression;
use super::request::PrivateRegressionRequest;
use crate::data::{Rows, Schema};
use crate::error::Error;
use crate::roles::PrivateModel;
use crate::settings::Settings;
use crate::stage::{Budget, ClippedRequest, Flow, NoisyStage, Phase, PrivateDraft, Study};
use crate::sums::{ClippedSum, NoisyTotal};

#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct NoisyRegression(Box<PrivateRegression>);

impl NoisyRegression {
    /// Fails if any of the regressions in these `settings` would be refused.
    pub(crate) fn check(schema: &Schema, settings: &Settings) -> Result<(), Error> {
        let refusal =
            |regression| PrivateRegression::new(regression, settings, schema, 0.0).err()?.pooled.problem;
        settings.regressions.iter().find_map(refusal).map_or(Ok(()), |problem| Err(Error::Unusable(problem)))
    }

    /// The plan's next regression that can be fitted, if there is one. Those before it are reported with their refusals.
    pub(crate) fn start(
        draft: &PrivateDraft,
        Study { settings, evaluation, .. }: &mut Study,
    ) -> Option<Self> {
        let (schema, budget) = (&draft.model.parameters.schema, draft.budget.per_regression);
        while let Some(regression) = settings.regressions.get(evaluation.regressions.len()) {
            match PrivateRegression::new(regression, settings, schema, budget) {
                Ok(started) => return Some(Self(started.into())),
                Err(refused) => evaluation.add_regression(regression, *refused),
            }
        }
        None
    }
}

impl NoisyStage for NoisyRegression {
    type Request = PrivateRegressionRequest;
    const PHASE: Phase = Phase::Regressions;

    fn cost(&self, _: Budget) -> f64 {
        self.0.cost()
    }

    fn clipped_request(&self, _: &PrivateDraft, _: &Study) -> PrivateRegressionRequest {
        self.0.request()
    }

    fn absorb_noisy(&mut self, total: NoisyTotal, draft: &mut PrivateDraft, study: &mut Study) -> Flow {
        let finished = self.0.absorb(&draft.model.parameters.schema, total, draft.census.noise_multiple);
        let Some(analysis) = finished else { return Flow::Again };
        study.evaluation.add_regression(&self.0.regression, analysis);
        Flow::Done
    }

    fn give_up_sums(&mut self, _: &mut PrivateModel) -> Option<&'static str> {
        Some("the remaining regressions were not fitted")
    }
}

impl ClippedRequest for PrivateRegressionRequest {
    fn roster_scope(&self) -> Phase {
        Phase::Regressions
    }

    fn is_planned(&self, plan: &Settings) -> bool {
        plan.regressions.contains(&self.regression)
    }

    fn len(&self, model: &PrivateModel) -> usize {
        self.cell_count(&model.parameters.schema)
    }

    fn clipped_sum(&self, model: &PrivateModel, rows: &Rows, cost: f64) -> Result<ClippedSum, Error> {
        self.sum(&model.parameters.schema, rows, cost)
    }
}
