//! The results of a survival analysis, whose Cox regression only serves its imputations and their check.

use super::spec::RegressionSpec;
use super::state::RegressionState;
use crate::analysis::post_estimation::Findings;
use crate::results::{Evaluation, KaplanMeier};
use crate::settings::{PlannedAnalysis, Survival};

impl RegressionState {
    pub(super) fn finish_curves(
        &self,
        survival: &Survival,
        spec: &RegressionSpec,
        evaluation: &mut Evaluation,
    ) {
        let (analysis, Findings { curves, mut statistics, warnings, .. }) =
            (self.all_fits(spec), self.findings(spec));
        let outcome = &analysis.outcome;
        let disagreement = analysis.disagreement.as_ref().map(|_| format!(
            "The curves of {outcome:?} rest on imputations that a weighted fit of the recorded rows contradicts, so they may be biased. A Cox [[regression]] on the same groups shows both fits."
        ));
        let recurrence = self.finished_fit(spec).has_repeated_events.then(|| format!(
            "Some patients have several events in the survival analysis of {outcome:?}, so its curves are no chance of staying free of the event, and its intervals and test are too sure. Keep each patient's rows up to the first event with `where`."
        ));
        let about_rows =
            self.warnings_about_rows(spec, &analysis).map(|warning| Survival::reworded(&warning));
        let warnings =
            Vec::from_iter(disagreement.into_iter().chain(about_rows).chain(recurrence).chain(warnings));
        warnings.iter().for_each(|warning| evaluation.warn(warning));
        evaluation.survival.push(KaplanMeier {
            name: PlannedAnalysis::Survival(survival.clone()).name(evaluation.survival.len()),
            time: survival.time.clone(),
            by: survival.by.clone(),
            at: survival.at.clone(),
            exact: self.headcount.roll.is_exact(),
            log_rank: statistics.pop(),
            sites: Vec::new(),
            curves,
            warnings,
            outcome: analysis.outcome,
            condition: analysis.condition,
            draws: analysis.draws,
            flow: analysis.flow.unwrap_or_default(),
        });
    }
}
