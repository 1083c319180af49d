//! The state of one regression, which the coordinator keeps and sends whole with each request.

use nalgebra::DVector;
use serde::{Deserialize, Serialize};

use super::counts::{Cohort, RowCounts};
use super::knots::{KnotSearch, Knots};
use super::second_fit::SecondFit;
use super::spec::RegressionSpec;
use crate::analysis::estimation::Estimate;
use crate::analysis::mnar::SHIFT_MULTIPLES;
use crate::analysis::post_estimation::{FinishedFit, PostEstimation};
use crate::analysis::smcfcs::Chains;
use crate::analysis::two_phase::{Linearisation, NextWave};
use crate::data::name_key;
use crate::disclosure::{Groups, Headcount, Roll};
use crate::error::Error;
use crate::math::random::Seed;
use crate::roles::AnalysisModel;
use crate::settings::{PlannedAnalysis, Regression, Settings, Survival};
use crate::stage::Study;

/// The places of the planned fit, the naive one and the [second](SecondFit) in a headcount, and in the counts.
pub(super) const PLANNED: usize = 0;
pub(super) const NAIVE: usize = 1;
pub(super) const SECOND: usize = 2;

/// One regression in progress.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RegressionState {
    pub(super) regression: Regression,
    /// The chains. It is `None` in a study that was stopped at this stage under format 1, whose fits are to the model's
    /// imputations.
    #[serde(default)]
    pub(super) chains: Option<Chains>,
    /// The planned fit to each imputation.
    pub(super) draws: Vec<Estimate>,
    /// The naive fit, or why the surrogates cannot stand in.
    pub(super) naive: Result<Estimate, String>,
    /// For comparison, the fit to each imputation with an intercept for each site. It is empty if there is no such fit.
    #[serde(default)]
    pub(super) by_site: Vec<Estimate>,
    /// The fit to each imputation, at each of the [`SHIFT_MULTIPLES`] but the first. It is empty without assumed
    /// shifts.
    #[serde(default)]
    pub(super) shifted: Vec<Vec<Estimate>>,
    /// The headcount of the fits.
    #[serde(default)]
    pub(super) headcount: Headcount,
    /// Whether any site imputes a value in the regression's columns, or a surrogate stands in the naive fit.
    #[serde(default)]
    pub(super) is_imputed: bool,
    #[serde(default)]
    pub(super) counts: [RowCounts; 3],
    /// The column of each row's chance of having been validated, if the plan names one.
    #[serde(default)]
    pub(super) probability: Option<String>,
    #[serde(default)]
    pub(super) second: SecondFit,
    /// The choice of the next rows to validate, if they are for one of this regression's terms.
    #[serde(default)]
    pub(super) next: Option<NextWave>,
    /// The survival analysis that it serves, if it is none of the plan's regressions.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) survival: Option<Survival>,
    /// The search for the knots of its splines, until they are found.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) knot_search: Option<KnotSearch>,
    #[serde(default)]
    knots: Knots,
    /// Known once the headcount has counted.
    #[serde(default)]
    pub(super) cohort: Option<Cohort>,
    #[serde(default)]
    pub(super) post_estimation: PostEstimation,
}

impl RegressionState {
    /// The planned fit, as the procedures that follow it need it.
    pub(super) fn finished_fit<'a>(&'a self, spec: &'a RegressionSpec) -> FinishedFit<'a> {
        FinishedFit {
            regression: &self.regression,
            survival: self.survival.as_ref(),
            schema: &spec.schema,
            formula: &spec.formula,
            estimates: &self.draws
                [..if self.is_imputed { self.draws.len() } else { self.draws.len().min(1) }],
            withheld: &self.headcount.crowds(PLANNED).withheld,
            has_repeated_events: self.cohort.as_ref().is_some_and(|cohort| cohort.has_repeated_events),
            has_selection_model: spec.has_selection_model(),
        }
    }

    /// Whether the next sum has a step of the procedures that follow the planned fits.
    pub(super) fn is_post_estimating(&self) -> bool {
        self.post_estimation.is_open() && !self.headcount.is_open() && !self.are_planned_fits_open()
    }

    /// A digest of each set of lasting secret weights that its next sums may use. There are none before a roll call.
    pub(crate) fn weightings(&self, spec: &RegressionSpec) -> impl Iterator<Item = u64> {
        let rolls = self.chains.iter().map(Chains::roll).chain([self.headcount.roll]);
        // Other times give a curve another grid, and so other noise.
        let digest =
            self.survival.as_ref().map_or(spec.digest, |survival| spec.digest.of_numbers(survival.at.iter()));
        rolls.filter(|roll| *roll != Roll::default()).map(move |roll| Seed::of(&(digest.0, roll)).0)
    }

    /// Whether a raked or a weighted fit checks the planned one. That is known once the chains have run.
    pub(super) fn has_second_fit(&self, spec: &RegressionSpec) -> bool {
        self.chains.as_ref().is_some_and(|chains| spec.is_raked() || chains.have_chances())
    }

    /// Whether the planned fit differs between imputations, and whether the second does.
    pub(super) fn imputed_fits(&self) -> [bool; 2] {
        [self.is_imputed, self.second.findings.are_validated_imputed]
    }

    /// The groups of patients that each fit sets apart.
    pub(super) fn groups(&self, spec: &RegressionSpec) -> Vec<Groups> {
        let second = self.has_second_fit(spec).then_some(&spec.formula);
        let formulas =
            [&spec.formula, spec.naive.as_ref().unwrap_or(&spec.formula)].into_iter().chain(second);
        formulas.map(|formula| Groups::new(formula.predictors())).collect()
    }

    /// The share of the rows that the second fit uses.
    pub(super) fn second_phase_rate(&self) -> f64 {
        (self.counts[SECOND].rows.max(1) as f64 / self.counts[PLANNED].rows.max(1) as f64).min(1.0)
    }

    /// The most coefficients that an equation for a gold column has; `None` unless each such column has been given one.
    pub(super) fn gold_coefficients(&self, spec: &RegressionSpec) -> Option<usize> {
        self.chains.as_ref().filter(|_| spec.is_raked())?.gold_coefficients(&spec.fcs_model())
    }

    /// Whether patients are validated as a whole, and not row by row.
    pub(super) fn validates_patients(&self, spec: &RegressionSpec) -> bool {
        self.chains.as_ref().is_some_and(|chains| chains.are_fixed(&spec.validated_positions()))
    }

    /// The planned fit, and the directions of the influences that can be raked on; `None` if they cannot be imputed.
    pub(super) fn raking_directions(
        &self,
        spec: &RegressionSpec,
    ) -> Option<(Linearisation, Vec<DVector<f64>>)> {
        let fit = self.gold_coefficients(spec).and(Linearisation::of(&spec.formula, &self.draws))?;
        let directions = fit.directions(&spec.formula, &self.headcount.crowds(SECOND).withheld);
        Some((fit, directions))
    }

    pub(super) fn are_planned_fits_open(&self) -> bool {
        self.draws.iter().any(Estimate::is_open)
    }

    /// Whether any fit needs another sum.
    pub(crate) fn is_open(&self) -> bool {
        let estimates = self.draws.iter().chain(&self.by_site).chain(self.shifted.iter().flatten());
        self.headcount.is_open()
            || estimates.chain(&self.naive).any(Estimate::is_open)
            || self.second.is_open()
            || self.next.iter().any(NextWave::is_open)
            || self.post_estimation.is_open()
    }

    /// The start of a `regression` of a `study`, which may be that of a `survival` analysis. Rows are chosen for validation for its `target` term,
    /// if it has one.
    pub(crate) fn start(
        (regression, survival): (&Regression, Option<&Survival>),
        (model, study): (&AnalysisModel, &Study),
        (draws, target): (usize, Option<usize>),
    ) -> Result<Self, Error> {
        let validation = &study.settings.validation;
        let spec = RegressionSpec::new(
            model,
            (regression, validation.probability.as_deref()),
            &Knots::default(),
            draws,
        )?;
        Ok(Self {
            next: validation.next.zip(target).map(|(wanted, term)| NextWave::new(wanted, term)),
            knot_search: spec.planned.splines().next().map(|_| KnotSearch::default()),
            ..Self::new((regression, survival), &spec, draws, study.sites)
        })
    }

    pub(crate) fn spec<'m>(&self, model: &'m AnalysisModel) -> Result<RegressionSpec<'m>, Error> {
        RegressionSpec::new(
            model,
            (&self.regression, self.probability.as_deref()),
            &self.knots,
            self.draws.len(),
        )
        .map(|spec| spec.for_curves(self.survival.is_some()))
    }

    /// What the results call it, if so many regressions come `before` it.
    pub(crate) fn name(&self, before: usize) -> String {
        PlannedAnalysis::Regression(self.regression.clone()).name(before)
    }

    /// The number of its imputations.
    pub(crate) fn draw_count(&self) -> usize {
        self.draws.len()
    }

    /// Whether a study with this `plan` asks for it.
    pub(crate) fn is_planned(&self, plan: &Settings) -> bool {
        let probability = plan.validation.probability.as_deref().map(name_key);
        let is_asked = match &self.survival {
            Some(survival) => plan.survival.contains(survival) && survival.regression() == self.regression,
            None => plan.regressions.contains(&self.regression),
        };
        is_asked
            && self.probability.iter().all(|name| probability == Some(name_key(name)))
            && self.next.iter().all(|wave| plan.validation.next == Some(wave.wanted))
    }

    /// Starts again with these `knots`. Ties among them may leave a spline fewer terms than it had in the `earlier` spec.
    pub(super) fn take_knots(
        &mut self,
        knots: Knots,
        earlier: &RegressionSpec,
        (model, study): (&AnalysisModel, &Study),
    ) -> Result<(), Error> {
        self.knots = knots.clone();
        let spec = self.spec(model)?;
        let renumbered = |wave: &NextWave| {
            let name = &earlier.planned.terms.get(wave.term)?.name;
            Some(NextWave::new(wave.wanted, spec.planned.terms.iter().position(|term| term.name == *name)?))
        };
        let fresh =
            Self::new((&self.regression, self.survival.as_ref()), &spec, self.draws.len(), study.sites);
        *self = Self { next: self.next.as_ref().and_then(renumbered), knots, ..fresh };
        Ok(())
    }

    fn new(
        (regression, survival): (&Regression, Option<&Survival>),
        spec: &RegressionSpec,
        draws: usize,
        sites: usize,
    ) -> Self {
        let unfitted = vec![Estimate::new(&spec.formula); draws];
        Self {
            regression: regression.clone(),
            chains: Some(Chains::new(draws)),
            naive: spec.naive.as_ref().map(Estimate::new).map_err(String::clone),
            by_site: if spec.by_site.is_some() && sites > 1 { unfitted.clone() } else { Vec::new() },
            shifted: vec![
                unfitted.clone();
                if spec.shifts.is_empty() { 0 } else { SHIFT_MULTIPLES.len() - 1 }
            ],
            draws: unfitted,
            headcount: Headcount::default(),
            is_imputed: false,
            counts: Default::default(),
            probability: spec.probability.map(|column| spec.schema.columns[column].name.clone()),
            second: SecondFit::default(),
            next: None,
            survival: survival.cloned(),
            knot_search: None,
            knots: Knots::default(),
            cohort: None,
            post_estimation: PostEstimation::new(regression, survival),
        }
    }

    /// Whether this can be the state of the `spec`.
    pub(crate) fn fits(&self, spec: &RegressionSpec) -> bool {
        let draws = self.draws.len();
        let all_fit = |estimates: &Vec<Estimate>| {
            estimates.len() == draws && estimates.iter().all(|estimate| estimate.fits(&spec.formula))
        };
        all_fit(&self.draws)
            && (self.by_site.is_empty() || all_fit(&self.by_site))
            && self.shifted.len() < SHIFT_MULTIPLES.len()
            && self.shifted.iter().all(all_fit)
            && self
                .naive
                .iter()
                .all(|estimate| spec.naive.as_ref().is_ok_and(|formula| estimate.fits(formula)))
            && self.chains.iter().all(|chains| chains.fits(&spec.fcs_model(), draws))
            && self.second.fits(spec, draws)
            && self.next.iter().all(|wave| wave.term < spec.formula.len())
            && self.post_estimation.fits(self.finished_fit(spec))
    }
}
