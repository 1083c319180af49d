//! One regression at the coordinator: first the chains, then a headcount, and then all its fits to every imputation at once.

use serde::{Deserialize, Serialize};

use super::counts::{RowCountSums, RowCounts};
use super::spec::RegressionSpec;
use super::warnings;
use crate::analysis::design::Formula;
use crate::analysis::estimation::{Estimate, StepSums, noise, pool};
use crate::analysis::mnar::SHIFT_MULTIPLES;
use crate::analysis::smcfcs::{ChainSums, Chains};
use crate::disclosure::{Flag, Headcount, HeadcountSums, disclosable};
use crate::math::random::Seed;
use crate::results::{Analysis, Fitted, Sensitivity};
use crate::settings::Regression;

/// The places of the planned and of the naive fit in a headcount, and in the counts.
pub(super) const PLANNED: usize = 0;
pub(super) const NAIVE: usize = 1;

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
    /// The headcount of the planned and the naive fit.
    #[serde(default)]
    pub(super) headcount: Headcount,
    /// Whether any site imputes a value in the regression's columns, or a surrogate stands in the naive fit.
    #[serde(default)]
    pub(super) is_imputed: bool,
    #[serde(default)]
    counts: [RowCounts; 2],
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
        }
    }

    /// Whether this can be the state of the `spec`, with so many imputations.
    pub(crate) fn fits(&self, spec: &RegressionSpec, draws: usize) -> bool {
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
    }

    /// Whether any fit needs another sum.
    pub(crate) fn is_open(&self) -> bool {
        let estimates = self.draws.iter().chain(&self.by_site).chain(self.shifted.iter().flatten());
        self.headcount.is_open() || estimates.chain(&self.naive).any(Estimate::is_open)
    }

    /// The next step's sums, all zero.
    pub(crate) fn zero_sums(&self, spec: &RegressionSpec) -> RegressionSums {
        let formula = &spec.formula;
        if let chains @ Some(_) = self.chains.as_ref().and_then(|chains| chains.zero_sums(&spec.fcs_model()))
        {
            return RegressionSums { chains, ..RegressionSums::default() };
        }
        if let headcount @ Some(_) = self.headcount.zero_sums(&spec.groups()) {
            let is_imputed = self.headcount.is_calling_the_roll().then(Flag::default);
            let counts = vec![
                RowCountSums::default();
                if self.headcount.is_counting() { self.counts.len() } else { 0 }
            ];
            return RegressionSums { headcount, is_imputed, counts, ..RegressionSums::default() };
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
        if let Some(headcount) = &sums.headcount {
            self.headcount.absorb(headcount);
            self.is_imputed = sums.is_imputed.as_ref().map_or(self.is_imputed, Flag::is_raised);
            for (counts, sums) in self.counts.iter_mut().zip(&sums.counts) {
                *counts = sums.published(spec, self.headcount.roll).among(study_rows);
            }
            return self.start_fits(spec);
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
    }

    /// Pools the `estimates` of the planned or the naive `fit`, and gives it the counts that may be published.
    fn pooled(&self, fit: usize, formula: &Formula, estimates: &[Estimate]) -> Fitted {
        let (fitted, RowCounts { rows, events, .. }) = (pool(formula, estimates), self.counts[fit]);
        let bounded = fitted.problem.is_none() && !self.headcount.crowds(fit).bounds.is_empty();
        Fitted { rows, events: fitted.events.map(|_| events), bounded, ..fitted }
    }

    /// The pooled results, and the warnings that go with them.
    pub(crate) fn finish(&self, spec: &RegressionSpec) -> (Analysis, Vec<String>) {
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
        let analysis = Analysis {
            outcome: formula.name.clone(),
            family: formula.family,
            draws: self.draws.len(),
            condition: self.regression.condition.clone(),
            by_site: formula.is_by_site(),
            robust: formula.is_robust,
            sensitivity: Sensitivity::new(&spec.shifts, &pooled, shifted),
            rows_are_blurred: spec.depends_on_a_condition() && !self.headcount.roll.is_exact(),
            exact: Some(self.headcount.roll.is_exact()),
            pooled,
            naive,
        };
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
        let withheld_equations =
            self.chains.iter().flat_map(|chains| chains.withheld_columns(&spec.fcs_model()));
        let warnings = [
            warnings::rows_left_out(&analysis, self.counts[PLANNED].unusable),
            warnings::empty_condition(&analysis, self.counts[PLANNED].unusable),
            warnings::withheld_terms(&analysis, withheld_terms),
            warnings::withheld_equations(
                &analysis,
                withheld_equations.map(|column| spec.schema.columns[column].name()),
            ),
            warnings::bounded_influence(&analysis, &crowds.bounds),
            by_site.and_then(|by_site| warnings::confounding_by_site(&analysis, &by_site, noise_of)),
            warnings::separation(&analysis),
            warnings::other_references(&analysis),
            warnings::overdispersion(&analysis, dispersion),
        ];
        (analysis, warnings.into_iter().flatten().collect())
    }
}
