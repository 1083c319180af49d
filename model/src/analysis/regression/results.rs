//! The results of a regression whose fits have all ended.

use super::comparison::{Check, disagreement};
use super::counts::RowCounts;
use super::spec::RegressionSpec;
use super::state::{NAIVE, PLANNED, RegressionState, SECOND};
use super::warnings;
use crate::analysis::design::Formula;
use crate::analysis::estimation::{Estimate, PooledFit, noise, pool, pool_sampled, within_variance};
use crate::analysis::post_estimation::Findings;
use crate::analysis::two_phase::{Linearisation, UnvalidatedGroup};
use crate::results::{Analysis, Evaluation, Fitted, INTERCEPT, Sensitivity, ValidationWave};

impl RegressionState {
    /// Pools the `estimates` of a `fit`, and gives it the counts that may be published.
    fn pooled(&self, fit: usize, formula: &Formula, estimates: &[Estimate]) -> Fitted {
        let fitted = if fit == SECOND { pool_sampled(formula, estimates) } else { pool(formula, estimates) };
        let RowCounts { rows, events, .. } = self.counts[fit];
        let bounded = fitted.problem.is_none() && !self.headcount.crowds(fit).bounds.is_empty();
        Fitted { rows, events: fitted.events.map(|_| events), bounded, ..fitted }
    }

    /// Why no fit can be right, whatever its sums say.
    pub(super) fn unidentified(&self, spec: &RegressionSpec) -> Option<String> {
        if let Some(gold) = &spec.unrecorded_gold {
            return Some(format!(
                "No row is validated for {gold:?} yet. Validate some, and ask for the regression again; `next` under [validation] chooses them."
            ));
        }
        if let Some(column) = spec.true_values().find(|&column| !spec.schema.is_true_value(column.into())) {
            return Some(format!(
                "Too few patients have two readings of {:?}; repeat the reading in more of them.",
                spec.schema.columns[column].name
            ));
        }
        self.second.findings.unvalidated_group.as_ref().map(|UnvalidatedGroup { gold, rows }| format!(
            "Hardly any of {rows} is validated for {gold:?}, so nothing shows how its surrogate errs there. Validate some of them, which `next` under [validation] can choose, or leave them out with `where`."
        ))
    }

    /// The raked or the weighted fit, if there is one.
    fn second_fit(&self, spec: &RegressionSpec) -> Option<Fitted> {
        let raked = self.second.raked.iter().map(|raked| &raked.estimate);
        let estimates = Vec::from_iter(raked.chain(&self.second.estimate).cloned());
        let sites = Some(self.second.findings.unvalidated_sites).filter(|&sites| sites > 0);
        let note = sites.map(|sites| match sites {
            1 => "One site has no validated row. The pooled fit takes its errors to be like the others', and the raked fit leaves it out.".into(),
            _ => format!(
                "{sites} sites have no validated row. The pooled fit takes their errors to be like the others', and the raked fit leaves them out."
            ),
        });
        (!estimates.is_empty())
            .then(|| Fitted { note, ..self.pooled(SECOND, &spec.second_formula, &estimates) })
    }

    /// Adds the fit that checks the pooled one, and what their comparison shows.
    fn check(&self, spec: &RegressionSpec, analysis: &mut Analysis) {
        let Some(mut second) = self.second_fit(spec) else { return };
        let check = match spec.is_raked() {
            true => Check::Raked { has_declared_chances: spec.probability.is_some() },
            false => Check::Weighted,
        };
        if !spec.shifts_gold() {
            analysis.disagreement =
                disagreement(&analysis.outcome, [&analysis.pooled, &second], analysis.draws, check);
        }
        if let Some(disagreement) =
            analysis.disagreement.as_mut().filter(|_| self.regression.effect_of.is_some())
        {
            *disagreement += " The average effect rests on the same imputations as the pooled fit, so it is then not doubly robust.";
        }
        let notes = Vec::from_iter(analysis.disagreement.iter().chain(&second.note).cloned());
        second.note = (!notes.is_empty()).then(|| notes.join(" "));
        analysis.pooled.note.clone_from(&second.note);
        *(if spec.is_raked() { &mut analysis.raked } else { &mut analysis.weighted }) = Some(second);
    }

    /// What the sites' lists of rows to validate are expected to bring; `None` unless they have made some.
    fn validation_wave(&self, spec: &RegressionSpec) -> Option<ValidationWave> {
        let (wave, formula) = (self.next.as_ref()?, &spec.formula);
        let narrowing = || {
            let fit =
                Linearisation::of(formula, &self.draws).filter(|_| self.unidentified(spec).is_none())?;
            wave.narrowing(formula, &fit, within_variance(formula, &self.draws, wave.term)?)
        };
        Some(ValidationWave {
            chosen: wave.picked()?,
            by_patient: self.validates_patients(spec),
            pilot: spec.is_pilot(),
            outcome: spec.planned.name.clone(),
            term: spec.planned.terms.get(wave.term)?.name.clone(),
            narrowing: narrowing(),
        })
    }

    /// The planned fit, the naive one and the one that checks them.
    pub(super) fn all_fits(&self, spec: &RegressionSpec) -> Analysis {
        let formula = &spec.formula;
        let naive = match (&self.naive, &spec.naive) {
            (Ok(estimate), Ok(formula)) => {
                let fitted = self.pooled(NAIVE, formula, std::slice::from_ref(estimate));
                Fitted {
                    problem: fitted
                        .problem
                        .map(|problem| format!("{problem} This concerns the naive fit alone.")),
                    ..fitted
                }
            }
            (Err(problem), _) | (_, Err(problem)) => Fitted::failed(problem),
        };
        let (pooled, shifted) = (
            self.pooled(PLANNED, formula, &self.draws),
            self.shifted.iter().map(|estimates| pool(formula, estimates)),
        );
        let mut analysis = Analysis {
            draws: self.draws.len(),
            condition: self.regression.condition.clone(),
            by_site: formula.is_by_site(),
            robust: formula.is_robust,
            sensitivity: Sensitivity::new(&spec.shifts, &pooled, shifted),
            rows_are_blurred: spec.depends_on_a_condition() && !self.headcount.roll.is_exact(),
            exact: Some(self.headcount.roll.is_exact()),
            flow: self.cohort.as_ref().map(|cohort| cohort.flow.clone()),
            ..Analysis::new(&spec.planned.name, formula.family, [pooled, naive])
        };
        match self.unidentified(spec) {
            Some(problem) => {
                let failed = Fitted { rows: analysis.pooled.rows, ..Fitted::failed(&problem) };
                analysis.raked = (spec.is_raked() || spec.is_pilot()).then(|| failed.clone());
                (analysis.pooled, analysis.sensitivity) = (failed, None);
            }
            None => self.check(spec, &mut analysis),
        }
        analysis
    }

    /// What the procedures that follow the fit have found, unless that is not identified.
    pub(super) fn findings(&self, spec: &RegressionSpec) -> Findings {
        match self.unidentified(spec) {
            Some(_) => Findings::default(),
            None => self.post_estimation.findings(self.finished_fit(spec)),
        }
    }

    /// The warnings about the rows and their imputations, which concern whatever is made of those.
    pub(super) fn warnings_about_rows(
        &self,
        spec: &RegressionSpec,
        analysis: &Analysis,
    ) -> impl Iterator<Item = String> {
        let (outcome, fcs) = (&analysis.outcome, spec.fcs_model());
        let withheld_equations = self.chains.iter().flat_map(|chains| chains.withheld_columns(&fcs));
        let has_repeated_rows = self.cohort.as_ref().is_some_and(|cohort| cohort.has_repeated_rows);
        let warnings = [
            self.unidentified(spec)
                .map(|problem| format!("The regression of {outcome:?} is not identified. {problem}")),
            (has_repeated_rows && spec.formula.entry.is_none())
                .then(|| warnings::rows_without_entry(analysis)),
            warnings::rows_left_out(analysis, self.counts[PLANNED].unusable),
            warnings::empty_condition(analysis, self.counts[PLANNED].unusable),
            warnings::withheld_equations(
                analysis,
                withheld_equations.map(|column| spec.schema.columns[column].name()),
            ),
            self.chains
                .iter()
                .any(|chains| chains.ignore_curves(&fcs))
                .then(|| warnings::curves_ignored(analysis)),
        ];
        warnings.into_iter().flatten()
    }

    /// The warnings about the coefficients.
    fn warnings_about_fit(&self, spec: &RegressionSpec, analysis: &Analysis) -> impl Iterator<Item = String> {
        let (formula, outcome) = (&spec.formula, &analysis.outcome);
        let unlisted = self.next.as_ref().filter(|wave| wave.picked().is_none()).map(|_| {
            format!("No rows were chosen for validation, because the regression of {outcome:?} has no coefficient for the target.")
        });
        let by_site = spec.by_site.as_ref().map(|formula| pool(formula, &self.by_site));
        let noise_of = |name: &str| {
            formula
                .terms
                .iter()
                .position(|term| term.name == name)
                .map_or(0.0, |term| noise(&self.by_site, term))
        };
        let dispersion = self.draws.first().map_or(1.0, |estimate| estimate.statistics.dispersion);
        let crowds = self.headcount.crowds(PLANNED);
        // With secret weights, it must not show whether a category has no patient or one.
        let is_named = !self.headcount.roll.is_exact() || !crowds.withheld.is_empty();
        let withheld_terms = analysis.pooled.withheld.iter().map(String::as_str).filter(|_| is_named);
        let warnings = [
            unlisted,
            warnings::unchecked(analysis),
            warnings::withheld_terms(
                analysis,
                withheld_terms.clone().filter(|term| !term.starts_with(INTERCEPT)),
            ),
            warnings::joined_outcomes(analysis, withheld_terms.filter(|term| term.starts_with(INTERCEPT))),
            warnings::tied_knots(analysis, formula),
            warnings::bounded_influence(analysis, &crowds.bounds),
            by_site.and_then(|by_site| warnings::confounding_by_site(analysis, &by_site, noise_of)),
            warnings::separation(analysis),
            warnings::other_references(analysis),
            warnings::overdispersion(analysis, dispersion),
        ];
        warnings.into_iter().flatten()
    }

    /// Adds the results to an `evaluation`, with their warnings.
    pub(crate) fn finish(&self, spec: &RegressionSpec, evaluation: &mut Evaluation) {
        if let Some(survival) = &self.survival {
            return self.finish_curves(survival, spec, evaluation);
        }
        let (mut analysis, Findings { statistics, balance, calibration, warnings, .. }) =
            (self.all_fits(spec), self.findings(spec));
        if let Some(pooled) =
            PooledFit::new(&spec.formula, &self.draws).ok().filter(|_| analysis.pooled.problem.is_none())
        {
            (analysis.within, analysis.splines) =
                (pooled.effects_within(&spec.schema), pooled.curves(&spec.schema));
            (analysis.statistics, analysis.balance, analysis.calibration) =
                ([pooled.tests(), statistics].concat(), balance, calibration);
        }
        let about_rows =
            analysis.disagreement.clone().into_iter().chain(self.warnings_about_rows(spec, &analysis));
        analysis.warnings =
            about_rows.chain(self.warnings_about_fit(spec, &analysis)).chain(warnings).collect();
        evaluation.add_regression(&self.regression, analysis);
        evaluation.validation = evaluation.validation.take().or(self.validation_wave(spec));
    }
}
