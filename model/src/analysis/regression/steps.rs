//! A regression's sums, and what the coordinator makes of each: first any knots, then the chains, then a headcount, then all its fits to every
//! imputation at once, and last what follows from them.

use super::counts::{CohortSums, RowCountSums};
use super::knots::KnotSums;
use super::second_fit::{DesignSums, SecondSums};
use super::spec::RegressionSpec;
use super::state::{NAIVE, PLANNED, RegressionState, SECOND};
use crate::analysis::design::Formula;
use crate::analysis::estimation::{Estimate, StepSums};
use crate::analysis::post_estimation::PostEstimationSums;
use crate::analysis::smcfcs::ChainSums;
use crate::analysis::two_phase::{Linearisation, NextWave, WaveSums};
use crate::disclosure::{Flag, HeadcountSums, disclosable};
use crate::error::Error;
use crate::math::random::Seed;
use crate::roles::AnalysisModel;
use crate::stage::Study;

disclosable! {
    /// The sums of the fits to one imputation. An estimate that has converged has none.
    pub(super) struct ImputationSums {
        pub(super) planned: Option<StepSums>,
        pub(super) by_site: Option<StepSums>,
        pub(super) shifted: Vec<Option<StepSums>>,
    }
}

disclosable! {
    /// A site's sums for one step of a regression, or their total. Whatever the step does not ask for is empty.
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
        pub(super) knots: Option<KnotSums>,
        pub(super) cohort: Option<CohortSums>,
        pub(super) post_estimation: PostEstimationSums,
    }
}

impl RegressionState {
    /// The next step's sums, all zero.
    pub(crate) fn zero_sums(&self, spec: &RegressionSpec) -> RegressionSums {
        let formula = &spec.formula;
        if let Some(search) = &self.knot_search {
            return RegressionSums { knots: Some(search.zero_sums()), ..RegressionSums::default() };
        }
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
            post_estimation: if self.is_post_estimating() {
                self.post_estimation.zero_sums(self.finished_fit(spec))
            } else {
                Default::default()
            },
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
            cohort: is_counting.then(CohortSums::default),
            counts: vec![RowCountSums::default(); if is_counting { groups.len() } else { 0 }],
            second: SecondSums {
                design: (is_raked && is_calling).then(DesignSums::default),
                groups: (is_raked && is_counting).then(|| spec.validation_groups().zero_counts()),
                ..SecondSums::default()
            },
            ..RegressionSums::default()
        }
    }

    /// Takes the total of the sites' sums.
    pub(crate) fn absorb(
        &mut self,
        (model, study): (&AnalysisModel, &Study),
        sums: &RegressionSums,
    ) -> Result<(), Error> {
        let spec = &self.spec(model)?;
        if let Some((search, sums)) = self.knot_search.as_mut().zip(sums.knots.as_ref()) {
            return search
                .absorb(spec.splines(), &spec.schema, sums)
                .map_or(Ok(()), |knots| self.take_knots(knots, spec, (model, study)));
        }
        if self.is_post_estimating() {
            let mut procedures = std::mem::take(&mut self.post_estimation);
            procedures.absorb(self.finished_fit(spec), &sums.post_estimation);
            self.post_estimation = procedures;
        }
        self.step(
            spec,
            sums,
            Seed(study.settings.seed).named("regressions").at(spec.digest.0),
            study.evaluation.rows,
        );
        Ok(())
    }

    /// The chains draw their next parameters, or each open fit takes a step.
    fn step(&mut self, spec: &RegressionSpec, sums: &RegressionSums, seed: Seed, study_rows: u64) {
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
            if let Some(cohort) = &sums.cohort {
                self.cohort = Some(cohort.published(spec, self.headcount.roll, self.counts[PLANNED].rows));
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
