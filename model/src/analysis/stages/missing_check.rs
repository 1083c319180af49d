//! The stage that finds out which analyses need imputations at all. The others need neither the model nor its refits.

use serde::{Deserialize, Serialize};

use crate::analysis::frame::SiteContext;
use crate::analysis::regression::RegressionSpec;
use crate::analysis::table::TableSpec;
use crate::disclosure::{Flag, Released};
use crate::error::Error;
use crate::roles::AnalysisModel;
use crate::settings::{PlannedAnalysis, Settings};
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study};
use crate::sums::Sum;

#[derive(Clone, Default)]
pub(crate) struct MissingCheck;

/// Asks, of each of these analyses, whether the site would impute a value in its columns.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct MissingCheckRequest(Vec<PlannedAnalysis>);

fn zero_flags(study: &Study) -> Vec<Flag> {
    vec![Flag::default(); study.settings.analysis_count()]
}

impl Stage for MissingCheck {
    type Model = AnalysisModel;
    type Request = MissingCheckRequest;

    fn phase(&self) -> Phase {
        Phase::Regressions
    }

    fn request(&self, _: &AnalysisModel, study: &Study) -> MissingCheckRequest {
        MissingCheckRequest(study.settings.analyses())
    }

    fn answer_len(&self, _: &AnalysisModel, study: &Study) -> usize {
        zero_flags(study).size()
    }

    fn absorb(&mut self, total: &[f64], _: &mut AnalysisModel, study: &mut Study) -> Result<Flow, Error> {
        let flags = zero_flags(study).read(total);
        study.complete_analyses = (0..flags.len()).filter(|&nth| !flags[nth].is_raised()).collect();
        Ok(Flow::Done)
    }

    fn give_up(&mut self, _: &mut AnalysisModel) -> Option<&'static str> {
        Some("the regressions were not fitted, and any directions under [not_at_random] are ignored")
    }

    fn begin_again(&mut self, _: &mut AnalysisModel, _: &mut Study) -> bool {
        true
    }
}

impl Request for MissingCheckRequest {
    type Model = AnalysisModel;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Regressions)
    }

    fn is_planned(&self, plan: &Settings) -> bool {
        self.0 == plan.analyses()
    }

    /// An analysis that cannot be set up raises its flag, and its own stage deals with it.
    fn answer(&self, model: &AnalysisModel, site: &mut Responder) -> Result<Released, Error> {
        let flags = SiteContext::with(model, (site.split, site.found_rules), |context| {
            let imputes = |analysis: &PlannedAnalysis| match analysis {
                PlannedAnalysis::Regression(regression) => {
                    RegressionSpec::imputes_at(model, regression, context)
                }
                PlannedAnalysis::Survival(survival) => {
                    RegressionSpec::imputes_at(model, &survival.regression(), context)
                }
                PlannedAnalysis::Table(table) => TableSpec::new(table, model.schema()).map_or(true, |spec| {
                    spec.frame(context).missing_cells.iter().any(|missing| missing.limit.is_none())
                }),
            };
            Ok(Vec::from_iter(self.0.iter().map(imputes).map(Flag::raised_if)))
        })?;
        Ok(site.release(flags))
    }
}
