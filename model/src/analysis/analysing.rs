//! One regression in the making, at the coordinator: first the chains, and then all its fits on every draw at once.

use serde::{Deserialize, Serialize};

use super::chain::{ChainSums, Chains};
use super::rubin::pool;
use super::sensitivity::{MULTIPLES, Sensitivity};
use super::{Analysis, Blueprint, Estimate, Fitted, Formula, StepSums, cautions};
use crate::math::random::Seed;
use crate::settings::Regression;
use crate::sums::{Count, disclosable};

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Analysing {
    pub(crate) regression: Regression,
    /// `None` in a study that was stopped at this stage under format 1, whose fits are to the model's own draws.
    #[serde(default)]
    pub(super) chains: Option<Chains>,
    pub(super) draws: Vec<Estimate>,
    /// Or why the surrogates cannot stand in.
    pub(super) naive: Result<Estimate, String>,
    /// With an intercept for each site, to compare with. Empty, or one for each draw.
    #[serde(default)]
    pub(super) by_site: Vec<Estimate>,
    /// Empty, or for each of the other [`MULTIPLES`] of the assumed shifts, one for each draw.
    #[serde(default)]
    pub(super) shifted: Vec<Vec<Estimate>>,
    /// The rows that meet `where`.
    #[serde(default)]
    eligible: f64,
}

disclosable! {
    /// Those of one draw. An estimate that has settled has no sums.
    pub(super) struct DrawSums {
        pub(super) planned: Option<StepSums>,
        pub(super) by_site: Option<StepSums>,
        pub(super) shifted: Vec<Option<StepSums>>,
    }
}

disclosable! {
    #[derive(Default)]
    pub(crate) struct AnalysisSums {
        pub(super) chains: Option<ChainSums>,
        pub(super) draws: Vec<DrawSums>,
        pub(super) naive: Option<StepSums>,
        pub(super) eligible: Count,
    }
}

impl Analysing {
    pub(crate) fn new(regression: &Regression, blueprint: &Blueprint, draws: usize, sites: usize) -> Self {
        let each = vec![Estimate::new(&blueprint.formula); draws];
        Self {
            regression: regression.clone(),
            chains: Some(Chains::new(draws)),
            naive: blueprint.naive.as_ref().map(Estimate::new).map_err(String::clone),
            by_site: if blueprint.by_site.is_some() && sites > 1 { each.clone() } else { Vec::new() },
            shifted: vec![each.clone(); if blueprint.shifts.is_empty() { 0 } else { MULTIPLES.len() - 1 }],
            draws: each,
            eligible: 0.0,
        }
    }

    /// Whether it can be that of this `blueprint`, with so many draws.
    pub(crate) fn fits(&self, blueprint: &Blueprint, draws: usize) -> bool {
        let fit =
            |all: &Vec<Estimate>| all.len() == draws && all.iter().all(|own| own.fits(&blueprint.formula));
        fit(&self.draws)
            && (self.by_site.is_empty() || fit(&self.by_site))
            && self.shifted.len() < MULTIPLES.len()
            && self.shifted.iter().all(fit)
            && self.naive.iter().all(|own| blueprint.naive.as_ref().is_ok_and(|formula| own.fits(formula)))
            && self.chains.iter().all(|own| own.fits(&blueprint.scheme(), draws))
    }

    pub(crate) fn is_open(&self) -> bool {
        let all = self.draws.iter().chain(&self.by_site).chain(self.shifted.iter().flatten());
        all.chain(&self.naive).any(Estimate::is_open)
    }

    pub(crate) fn zero_sums(&self, blueprint: &Blueprint) -> AnalysisSums {
        let formula = &blueprint.formula;
        if let chains @ Some(_) = self.chains.as_ref().and_then(|own| own.zero_sums(&blueprint.scheme())) {
            return AnalysisSums { chains, ..AnalysisSums::default() };
        }
        let draw = |draw: usize| DrawSums {
            planned: self.draws[draw].zero_sums(formula),
            by_site: self
                .by_site
                .get(draw)
                .zip(blueprint.by_site.as_ref())
                .and_then(|(estimate, formula)| estimate.zero_sums(formula)),
            shifted: self.shifted.iter().map(|own| own[draw].zero_sums(formula)).collect(),
        };
        AnalysisSums {
            draws: (0..self.draws.len()).map(draw).collect(),
            naive: self.naive.iter().zip(&blueprint.naive).find_map(|(own, formula)| own.zero_sums(formula)),
            ..AnalysisSums::default()
        }
    }

    pub(crate) fn absorb(&mut self, blueprint: &Blueprint, sums: &AnalysisSums, seed: Seed) {
        if let Some((chains, sums)) = self.chains.as_mut().zip(sums.chains.as_ref()) {
            return chains.absorb(&blueprint.scheme(), sums, seed);
        }
        let absorb = |own: Option<&mut Estimate>, formula: Option<&Formula>, sums: &Option<StepSums>| {
            if let (Some(own), Some(formula), Some(sums)) = (own, formula, sums) {
                own.absorb(formula, sums);
            }
        };
        for (draw, sums) in sums.draws.iter().enumerate() {
            absorb(self.draws.get_mut(draw), Some(&blueprint.formula), &sums.planned);
            absorb(self.by_site.get_mut(draw), blueprint.by_site.as_ref(), &sums.by_site);
            for (all, sums) in self.shifted.iter_mut().zip(&sums.shifted) {
                absorb(all.get_mut(draw), Some(&blueprint.formula), sums);
            }
        }
        absorb(self.naive.as_mut().ok(), blueprint.naive.as_ref().ok(), &sums.naive);
        self.eligible = self.eligible.max(sums.eligible.get());
    }

    /// With what the user should know of it.
    pub(crate) fn finish(&self, blueprint: &Blueprint) -> (Analysis, Vec<String>) {
        let formula = &blueprint.formula;
        let naive = match (&self.naive, &blueprint.naive) {
            (Ok(estimate), Ok(formula)) => {
                let fitted = pool(formula, std::slice::from_ref(estimate));
                Fitted {
                    problem: fitted.problem.map(|own| format!("{own} This concerns the naive fit alone.")),
                    ..fitted
                }
            }
            (Err(problem), _) | (_, Err(problem)) => Fitted::failed(problem),
        };
        let (pooled, shifted) =
            (pool(formula, &self.draws), self.shifted.iter().map(|own| pool(formula, own)));
        let analysis = Analysis {
            outcome: formula.name.clone(),
            family: formula.family,
            draws: self.draws.len(),
            condition: self.regression.condition.clone(),
            by_site: formula.is_by_site(),
            robust: formula.is_robust,
            sensitivity: Sensitivity::new(&blueprint.shifts, &pooled, shifted),
            pooled,
            naive,
        };
        let by_site = blueprint.by_site.as_ref().map(|formula| pool(formula, &self.by_site));
        let dispersion = self.draws.first().map_or(1.0, |own| own.outline.dispersion);
        let cautions = [
            cautions::rows_left_out(&analysis, self.eligible as u64),
            by_site.and_then(|own| cautions::confounding_by_site(&analysis, &own)),
            cautions::separation(&analysis),
            cautions::other_references(&analysis),
            cautions::overdispersion(&analysis, dispersion),
        ];
        (analysis, cautions.into_iter().flatten().collect())
    }
}
