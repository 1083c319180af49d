//! One regression at one site: its imputations as they stand, their weights, and its answers.

use rayon::prelude::*;

use super::counts::RowCountSums;
use super::spec::RegressionSpec;
use super::state::{ImputationSums, NAIVE, PLANNED, RegressionState, RegressionSums};
use crate::analysis::design::{Design, Formula};
use crate::analysis::frame::{
    AnalysisFrame, CellMatrix, Imputation, InitialImputations, MissingCell, SiteContext,
};
use crate::analysis::mnar::SHIFT_MULTIPLES;
use crate::analysis::smcfcs::ChainSampler;
use crate::disclosure::{Exposure, Flag, Groups, Holdings, Influence, SecretWeights, SiteSecret};
use crate::math::random::Seed;
use crate::stage::Memo;

/// A site's rows for one regression.
struct SiteRows {
    frame: AnalysisFrame,
    /// The model's imputations at each multiple of the assumed shifts, if a column that no chain redraws needs them.
    shifted: Vec<Vec<Imputation>>,
    sampler: ChainSampler,
    /// The frame of the naive fit.
    naive: Option<AnalysisFrame>,
    secret: SiteSecret,
}

/// What a site keeps of one regression from one step to the next.
pub(crate) struct SiteRegression {
    rows: SiteRows,
    /// What the site holds of the planned fit, and of the naive one.
    holdings: Memo<[Option<Holdings>; 2]>,
    /// How its patients are hidden in each imputation of the planned fit, and in the naive one.
    exposures: Memo<[Vec<Exposure>; 2]>,
}

/// One step of a regression at a site, once its chains have run.
#[derive(Clone, Copy)]
struct SiteStep<'a> {
    rows: &'a SiteRows,
    spec: &'a RegressionSpec<'a>,
    state: &'a RegressionState,
    /// A digest of the imputations.
    digest: Seed,
}

impl SiteRegression {
    pub(crate) fn new(
        InitialImputations { frame, starts, shifted }: InitialImputations,
        spec: &RegressionSpec,
        site: &SiteContext,
    ) -> Self {
        let naive = spec
            .naive
            .as_ref()
            .ok()
            .map(|formula| AnalysisFrame::new(site.rows, formula.columns.clone(), |_| false));
        let is_redrawable = frame.columns.iter().map(|&column| !(site.is_constrained)(column)).collect();
        let sampler = ChainSampler::new(&frame, starts, is_redrawable, site);
        Self {
            rows: SiteRows { frame, shifted, sampler, naive, secret: site.secret },
            holdings: Memo::default(),
            exposures: Memo::default(),
        }
    }

    /// The site's sums for the next step. The `state` must [fit](RegressionState::fits) the `spec`.
    pub(crate) fn sums(&mut self, spec: &RegressionSpec, state: &RegressionState) -> RegressionSums {
        let (Self { rows, holdings, exposures }, fcs, mut sums) =
            (self, spec.fcs_model(), state.zero_sums(spec));
        if let Some(chains) = &state.chains {
            rows.sampler.follow(&fcs, &rows.frame, chains);
            if chains.is_open() {
                return RegressionSums { chains: rows.sampler.sums(&fcs, &rows.frame, chains), ..sums };
            }
        }
        let step = SiteStep { rows, spec, state, digest: rows.sampler.digest(state.chains.as_ref()) };
        if state.headcount.is_open() {
            step.count_heads(holdings, &mut sums);
        } else if state.is_open() {
            let digest = Seed::of(&(step.digest.0, state.is_imputed, &state.headcount));
            step.fit(exposures.get(digest, || [PLANNED, NAIVE].map(|fit| step.exposures(fit))), &mut sums);
        }
        sums
    }
}

impl SiteStep<'_> {
    /// The cells of one imputation, at the `nth` multiple of the assumed shifts.
    fn cells(self, draw: usize, nth: usize) -> CellMatrix {
        let SiteRows { frame, shifted, sampler, .. } = self.rows;
        let value = |(index, (missing, &imputed)): (usize, (&MissingCell, &f32))| match shifted.get(nth) {
            Some(imputations) if !sampler.is_redrawable[missing.position] => imputations[draw][index],
            _ if missing.limit.is_some() => imputed,
            _ => self.spec.shifted(frame.columns[missing.position], imputed, SHIFT_MULTIPLES[nth]),
        };
        frame.completed(frame.missing_cells.iter().zip(&sampler.draws[draw]).enumerate().map(value))
    }

    /// The formula of the planned or the naive `fit`, and its cells in one imputation. There are none if there is no such fit.
    fn table(&self, fit: usize, draw: usize) -> Option<(&Formula, CellMatrix)> {
        match fit {
            PLANNED => (draw < self.state.draws.len()).then(|| (&self.spec.formula, self.cells(draw, 0))),
            _ => self
                .spec
                .naive
                .as_ref()
                .ok()
                .zip(self.rows.naive.as_ref().map(|frame| frame.recorded.clone())),
        }
    }

    /// What each patient means to a `fit`, in one imputation.
    fn influence(self, fit: usize, draw: usize) -> Option<Influence> {
        let ((formula, cells), SiteRows { frame, secret, .. }) = (self.table(fit, draw)?, self.rows);
        let groups = Groups::new(formula.predictors());
        Some(formula.design(&cells, &frame.patients).influence(
            &groups,
            self.state.headcount.crowds(fit),
            secret.rule,
        ))
    }

    /// What `summarise` makes of the [influence](Self::influence) in each imputation of a `fit` that differs from the others.
    fn influences<T: Send>(self, fit: usize, summarise: impl Fn(Influence) -> T + Sync + Send) -> Vec<T> {
        let draws = if fit == PLANNED && self.state.is_imputed { self.state.draws.len() } else { 1 };
        let tasks = (0..draws)
            .into_par_iter()
            .with_min_len(self.rows.frame.imputations_per_task(self.spec.formula.len(), draws));
        tasks.filter_map(|draw| self.influence(fit, draw)).map(summarise).collect()
    }

    /// The weights of the planned or the naive `fit`. If no site imputes anything, those are one fit, and need no fresh factor.
    fn weights(self, fit: usize) -> SecretWeights {
        let lasting = self.rows.secret.weights(self.state.headcount.roll);
        match fit {
            _ if !self.state.is_imputed => lasting,
            PLANNED => lasting.freshened(self.digest),
            _ => lasting.freshened_for("naive"),
        }
    }

    fn count_heads(self, holdings: &mut Memo<[Option<Holdings>; 2]>, sums: &mut RegressionSums) {
        let Self { rows: SiteRows { frame, secret, .. }, spec, state, .. } = self;
        let digest = Seed::of(&(self.digest.0, state.is_imputed, state.headcount.digest_for_counts().0));
        let of_fit = |fit: usize| {
            self.influences(fit, |influence| influence.holdings).into_iter().reduce(Holdings::worst_of)
        };
        sums.headcount = state.headcount.sums(
            &spec.groups(),
            *secret,
            |fit| holdings.get(digest, || [PLANNED, NAIVE].map(of_fit))[fit].clone(),
            |fit| self.influence(fit, 0),
            |fit| self.weights(fit),
        );
        if let Some(is_imputed) = &mut sums.is_imputed {
            let has_surrogates = spec.naive.iter().any(|naive| naive.columns != spec.formula.columns);
            let is_used = |missing: &MissingCell| missing.position < spec.formula.columns.len();
            *is_imputed = Flag::raised_if(has_surrogates || frame.missing_cells.iter().any(is_used));
        }
        for (fit, counts) in sums.counts.iter_mut().enumerate() {
            let Some((formula, cells)) = self.table(fit, 0) else { continue };
            *counts = RowCountSums::of(spec, formula, &cells, self.weights(fit));
        }
    }

    fn exposures(self, fit: usize) -> Vec<Exposure> {
        if self.rows.secret.rule.is_exact() {
            return vec![Exposure::default()];
        }
        self.influences(fit, |influence| {
            Exposure::new(&influence, self.weights(fit), self.rows.frame.patient_count())
        })
    }

    /// Fills in the sums of each fit that is open.
    fn fit(self, exposures: &[Vec<Exposure>; 2], sums: &mut RegressionSums) {
        let Self { rows: SiteRows { frame, naive, secret, .. }, spec, state, .. } = self;
        let per_task = frame.imputations_per_task(spec.formula.len(), state.draws.len());
        let tasks = sums.draws.par_iter_mut().enumerate().with_min_len(per_task);
        tasks.for_each(|(draw, sums)| {
            self.fit_imputation(draw, &exposures[PLANNED][draw % exposures[PLANNED].len()], sums)
        });
        if let (Ok(estimate), Ok(formula), Some(frame), [exposure]) =
            (&state.naive, &spec.naive, naive, &exposures[NAIVE][..])
        {
            let (weighting, withheld) =
                (exposure.weighting(self.weights(NAIVE), false), &state.headcount.crowds(NAIVE).withheld);
            sums.naive = estimate.sums(
                formula,
                &formula.recorded_design(frame).weighted(weighting, withheld),
                secret.rule,
            );
        }
    }

    fn fit_imputation(self, draw: usize, exposure: &Exposure, sums: &mut ImputationSums) {
        let Self { rows: SiteRows { frame, secret, .. }, spec, state, .. } = self;
        let weights = |nth: usize| match state.is_imputed {
            true => self.weights(PLANNED).freshened(Seed(draw as u64).at(nth as u64)),
            false => self.weights(PLANNED),
        };
        let design = |formula: &Formula, nth: usize, weights: SecretWeights| -> Design {
            let design = formula.design(&self.cells(draw, nth), &frame.patients);
            design.weighted(
                exposure.weighting(weights, state.is_imputed),
                &state.headcount.crowds(PLANNED).withheld,
            )
        };
        // An estimate that has converged needs no design.
        if sums.planned.is_some() {
            sums.planned =
                state.draws[draw].sums(&spec.formula, &design(&spec.formula, 0, weights(0)), secret.rule);
        }
        if let (Some(_), Some(formula)) = (&sums.by_site, &spec.by_site) {
            // With the same weights, its difference from the planned fit would show the means of a site with few rows.
            sums.by_site = state.by_site[draw].sums(
                formula,
                &design(formula, 0, weights(0).freshened_for("by site")),
                secret.rule,
            );
        }
        for (nth, (sums, estimates)) in
            (1..).zip(sums.shifted.iter_mut().zip(&state.shifted)).filter(|(_, (sums, _))| sums.is_some())
        {
            *sums =
                estimates[draw].sums(&spec.formula, &design(&spec.formula, nth, weights(nth)), secret.rule);
        }
    }
}
