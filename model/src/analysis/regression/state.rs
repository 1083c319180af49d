//! One regression at the coordinator: first the chains, then a headcount, and then all its fits to every imputation at once.

use nalgebra::DVector;
use serde::{Deserialize, Serialize};

use super::counts::{RowCountSums, RowCounts};
use super::second_fit::{DesignSums, SecondFit, SecondSums};
use super::spec::RegressionSpec;
use crate::analysis::design::Formula;
use crate::analysis::estimation::{Estimate, StepSums};
use crate::analysis::mnar::SHIFT_MULTIPLES;
use crate::analysis::smcfcs::{ChainSums, Chains};
use crate::analysis::two_phase::{Linearisation, NextWave, WaveSums};
use crate::disclosure::{Flag, Groups, Headcount, HeadcountSums, Roll, disclosable};
use crate::math::random::Seed;
use crate::settings::Regression;

/// The places of the planned fit, the naive one and the [second](SecondFit) in a headcount, and in the counts.
pub(super) const PLANNED: usize = 0;
pub(super) const NAIVE: usize = 1;
pub(super) const SECOND: usize = 2;

/// One regression in progress. The coordinator keeps it, and sends it whole with each request.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RegressionState {
    pub(crate) regression: Regression,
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
    pub(crate) probability: Option<String>,
    #[serde(default)]
    pub(super) second: SecondFit,
    /// The choice of the next rows to validate, if they are for one of this regression's terms.
    #[serde(default)]
    pub(crate) next: Option<NextWave>,
}

disclosable! {
    /// The sums of the fits to one imputation. An estimate that has converged has none.
    pub(super) struct ImputationSums {
        pub(super) planned: Option<StepSums>,
        pub(super) by_site: Option<StepSums>,
        pub(super) shifted: Vec<Option<StepSums>>,
    }
}

disclosable! {
    /// A site's sums for one step of a regression, or their total: those of the chains while they run, then those
    /// of the headcount, and then those of the fits.
    #[derive(Default)]
    pub(crate) struct RegressionSums {
        pub(super) chains: Option<ChainSums>,
        pub(super) headcount: Option<HeadcountSums>,
        pub(super) is_imputed: Option<Flag>,
        pub(super) counts: Vec<RowCountSums>,
        pub(super) draws: Vec<ImputationSums>,
        pub(super) naive: Option<StepSums>,
        pub(super) second: SecondSums,
        pub(super) next: Option<WaveSums>,
    }
}

impl RegressionState {
    pub(crate) fn new(regression: &Regression, spec: &RegressionSpec, draws: usize, sites: usize) -> Self {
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
    }

    /// A digest of each set of lasting secret weights that its next sums may use. There are none before a roll call.
    pub(super) fn weightings(&self, spec: &RegressionSpec) -> impl Iterator<Item = u64> {
        let rolls = self.chains.iter().map(Chains::roll).chain([self.headcount.roll]);
        rolls.filter(|roll| *roll != Roll::default()).map(|roll| Seed::of(&(spec.digest.0, roll)).0)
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
        let directions = fit.directions(&self.headcount.crowds(SECOND).withheld);
        Some((fit, directions))
    }

    fn are_planned_fits_open(&self) -> bool {
        self.draws.iter().any(Estimate::is_open)
    }

    /// Whether any fit needs another sum.
    pub(crate) fn is_open(&self) -> bool {
        let estimates = self.draws.iter().chain(&self.by_site).chain(self.shifted.iter().flatten());
        self.headcount.is_open()
            || estimates.chain(&self.naive).any(Estimate::is_open)
            || self.second.is_open()
            || self.next.iter().any(NextWave::is_open)
    }

    /// The next step's sums, all zero.
    pub(crate) fn zero_sums(&self, spec: &RegressionSpec) -> RegressionSums {
        let formula = &spec.formula;
        if let chains @ Some(_) = self.chains.as_ref().and_then(|chains| chains.zero_sums(&spec.fcs_model()))
        {
            return RegressionSums { chains, ..RegressionSums::default() };
        }
        if self.headcount.is_open() {
            return self.zero_headcount_sums(spec);
        }
        let imputation_sums = |draw: usize| ImputationSums {
            planned: self.draws[draw].zero_sums(formula),
            by_site: self
                .by_site
                .get(draw)
                .zip(spec.by_site.as_ref())
                .and_then(|(estimate, formula)| estimate.zero_sums(formula)),
            shifted: self.shifted.iter().map(|estimates| estimates[draw].zero_sums(formula)).collect(),
        };
        RegressionSums {
            draws: (0..self.draws.len()).map(imputation_sums).collect(),
            naive: self
                .naive
                .iter()
                .zip(&spec.naive)
                .find_map(|(estimate, formula)| estimate.zero_sums(formula)),
            second: self.second.zero_sums(spec),
            next: self.next.as_ref().filter(|_| !self.are_planned_fits_open()).and_then(NextWave::zero_sums),
            ..RegressionSums::default()
        }
    }

    /// The sums of the headcount's next step, with those that go along with its roll call and with its count.
    fn zero_headcount_sums(&self, spec: &RegressionSpec) -> RegressionSums {
        let (groups, is_raked) = (self.groups(spec), spec.is_raked() && self.has_second_fit(spec));
        let (is_calling, is_counting) = (self.headcount.is_calling_the_roll(), self.headcount.is_counting());
        RegressionSums {
            headcount: self.headcount.zero_sums(&groups),
            is_imputed: is_calling.then(Flag::default),
            counts: vec![RowCountSums::default(); if is_counting { groups.len() } else { 0 }],
            second: SecondSums {
                design: (is_raked && is_calling).then(DesignSums::default),
                groups: (is_raked && is_counting).then(|| spec.validation_groups().zero_counts()),
                ..SecondSums::default()
            },
            ..RegressionSums::default()
        }
    }

    /// Takes the total of the sites' sums: the chains draw their next parameters, or each open fit takes a step.
    pub(crate) fn absorb(
        &mut self,
        spec: &RegressionSpec,
        sums: &RegressionSums,
        seed: Seed,
        study_rows: u64,
    ) {
        if let Some((chains, sums)) = self.chains.as_mut().zip(sums.chains.as_ref()) {
            return chains.absorb(&spec.fcs_model(), sums, seed);
        }
        let gold_coefficients = self.gold_coefficients(spec);
        self.second.absorb(spec, &sums.second, gold_coefficients);
        if let Some(headcount) = &sums.headcount {
            self.headcount.absorb(headcount);
            self.is_imputed = sums.is_imputed.as_ref().map_or(self.is_imputed, Flag::is_raised);
            for (counts, sums) in self.counts.iter_mut().zip(&sums.counts) {
                *counts = sums.published(spec, self.headcount.roll).among(study_rows);
            }
            self.start_fits(spec);
            return self.follow_planned_fits(spec);
        }
        let absorb = |estimate: Option<&mut Estimate>, formula: Option<&Formula>, sums: &Option<StepSums>| {
            if let (Some(estimate), Some(formula), Some(sums)) = (estimate, formula, sums) {
                estimate.absorb(formula, sums);
            }
        };
        for (draw, sums) in sums.draws.iter().enumerate() {
            absorb(self.draws.get_mut(draw), Some(&spec.formula), &sums.planned);
            absorb(self.by_site.get_mut(draw), spec.by_site.as_ref(), &sums.by_site);
            for (estimates, sums) in self.shifted.iter_mut().zip(&sums.shifted) {
                absorb(estimates.get_mut(draw), Some(&spec.formula), sums);
            }
        }
        absorb(self.naive.as_mut().ok(), spec.naive.as_ref().ok(), &sums.naive);
        if let Some((wave, sums)) = self.next.as_mut().zip(sums.next.as_ref()) {
            wave.absorb(sums, spec.is_pilot());
        }
        self.follow_planned_fits(spec);
    }

    /// Starts what needs the planned fits, once they have ended.
    fn follow_planned_fits(&mut self, spec: &RegressionSpec) {
        if self.headcount.is_open() || self.are_planned_fits_open() {
            return;
        }
        if spec.is_raked() {
            let influences = self.raking_directions(spec).map_or(0, |(_, directions)| directions.len());
            // Several fits with the same imputation still average the fresh factors of the secret weights away.
            let fits = if self.headcount.roll.is_exact() {
                self.second.draws(self.draws.len())
            } else {
                self.draws.len()
            };
            self.second.start_raking(fits, influences, self.counts[SECOND].rows);
        }
        let fit = Linearisation::of(&spec.formula, &self.draws);
        let lacks_term =
            |wave: &&mut NextWave| fit.as_ref().and_then(|fit| wave.direction(&spec.formula, fit)).is_none();
        self.next.iter_mut().filter(lacks_term).for_each(NextWave::abandon);
    }

    /// Starts every fit as the headcount allows it. Those that were stored under format 2 had none, and start again.
    fn start_fits(&mut self, spec: &RegressionSpec) {
        let start = |formula: &Formula, fit: usize| {
            Estimate::among(formula, self.headcount.roll, &self.headcount.crowds(fit).withheld)
        };
        let planned = start(&spec.formula, PLANNED);
        self.draws
            .iter_mut()
            .chain(&mut self.by_site)
            .chain(self.shifted.iter_mut().flatten())
            .for_each(|estimate| estimate.clone_from(&planned));
        self.naive = spec.naive.as_ref().map(|formula| start(formula, NAIVE)).map_err(String::clone);
        self.second.estimate = self.has_second_fit(spec).then(|| start(&spec.formula, SECOND));
    }
}
