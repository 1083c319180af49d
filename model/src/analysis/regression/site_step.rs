//! One step of a regression at one site, once its chains have run: the headcount, and the fits to every imputation.

use rayon::prelude::*;

use super::counts::{CohortSums, RowCountSums};
use super::site_rows::SiteRows;
use super::spec::RegressionSpec;
use super::state::{NAIVE, PLANNED, RegressionState, SECOND};
use super::steps::{ImputationSums, RegressionSums};
use crate::analysis::design::{Design, Formula};
use crate::analysis::frame::{CellMatrix, MissingCell};
use crate::analysis::post_estimation::{PostEstimationSums, SiteFit};
use crate::analysis::smcfcs::FcsModel;
use crate::analysis::two_phase::SecondPhase;
use crate::disclosure::{Exposure, Flag, Groups, Holdings, Influence, SecretWeights};
use crate::math::random::Seed;
use crate::stage::{Caches, Memo};

#[derive(Clone, Copy)]
pub(super) struct SiteStep<'a> {
    pub(super) rows: &'a SiteRows,
    pub(super) spec: &'a RegressionSpec<'a>,
    pub(super) fcs: &'a FcsModel<'a>,
    pub(super) state: &'a RegressionState,
    /// The validated or complete rows, if a second fit or a next wave needs them.
    pub(super) phase: Option<&'a SecondPhase>,
    /// A digest of the imputations.
    pub(super) digest: Seed,
}

impl<'a> SiteStep<'a> {
    /// The cells of one imputation, at the `nth` multiple of the assumed shifts.
    pub(super) fn cells(self, draw: usize, nth: usize) -> CellMatrix {
        self.rows.cells((self.spec, self.fcs), draw, nth)
    }

    /// The formula of a `fit`, and its cells in one imputation. There are none if there is no such fit.
    fn table(self, fit: usize, draw: usize) -> Option<(&'a Formula, CellMatrix)> {
        match fit {
            NAIVE => self
                .spec
                .naive
                .as_ref()
                .ok()
                .zip(self.rows.naive.as_ref().map(|frame| frame.recorded.clone())),
            _ => (draw < self.state.draws.len()).then(|| (&self.spec.formula, self.cells(draw, 0))),
        }
    }

    /// A row's weight in a `fit`, besides any sampling weight.
    fn row_weight(self, fit: usize, row: usize) -> f64 {
        match self.phase {
            _ if self.rows.frame.enrolment_rows.contains(row) => 0.0,
            _ if fit != SECOND => 1.0,
            phase => phase.map_or(0.0, |phase| phase.weight(row)),
        }
    }

    /// What each patient means to a `fit`, in one imputation.
    fn influence(self, fit: usize, draw: usize) -> Option<Influence> {
        let ((formula, cells), SiteRows { frame, secret, .. }) = (self.table(fit, draw)?, self.rows);
        let groups = Groups::new(formula.predictors());
        Some(formula.weighted_design(&cells, &frame.patients, |row| self.row_weight(fit, row)).influence(
            &groups,
            self.state.headcount.crowds(fit),
            secret.rule,
        ))
    }

    /// What `summarise` makes of the [influence](Self::influence) in each imputation of a `fit` that differs from the others.
    fn influences<T: Send>(self, fit: usize, summarise: impl Fn(Influence) -> T + Sync + Send) -> Vec<T> {
        let draws = match fit {
            PLANNED if self.state.is_imputed => self.state.draws.len(),
            SECOND if !self.state.has_second_fit(self.spec) => 0,
            SECOND => self.state.second.draws(self.state.draws.len()),
            _ => 1,
        };
        let tasks = (0..draws)
            .into_par_iter()
            .with_min_len(self.rows.frame.imputations_per_task(self.spec.formula.len(), draws));
        tasks.filter_map(|draw| self.influence(fit, draw)).map(summarise).collect()
    }

    /// The secret weights of a `fit`. If no site imputes anything, the planned and the naive one are the same, and need no fresh factor.
    pub(super) fn weights(self, fit: usize) -> SecretWeights {
        let lasting = self.rows.secret.weights(self.state.headcount.roll);
        match fit {
            SECOND => lasting.freshened(Seed::of(&(self.digest.0, &self.state.probability))),
            _ if !self.state.is_imputed => lasting,
            PLANNED => lasting.freshened(self.digest),
            _ => lasting.freshened_for("naive"),
        }
    }

    pub(super) fn count_heads(self, holdings: &mut Memo<[Option<Holdings>; 3]>, sums: &mut RegressionSums) {
        let Self { rows: SiteRows { frame, secret, .. }, spec, state, .. } = self;
        let digest = Seed::of(&(self.digest.0, state.imputed_fits(), state.headcount.digest_for_counts().0));
        let of_fit = |fit: usize| {
            self.influences(fit, |influence| influence.holdings).into_iter().reduce(Holdings::worst_of)
        };
        sums.headcount = state.headcount.sums(
            &state.groups(spec),
            *secret,
            |fit| holdings.get(digest, || [PLANNED, NAIVE, SECOND].map(of_fit))[fit].clone(),
            |fit| self.influence(fit, 0),
            |fit| self.weights(fit),
        );
        if let Some(is_imputed) = &mut sums.is_imputed {
            let is_used = |missing: &MissingCell| missing.position < spec.formula.columns.len();
            *is_imputed = Flag::raised_if(spec.has_stand_ins() || frame.missing_cells.iter().any(is_used));
        }
        if let Some(cohort) = &mut sums.cohort {
            *cohort = CohortSums::of(spec, frame, &self.cells(0, 0), self.weights(PLANNED));
        }
        for (fit, counts) in sums.counts.iter_mut().enumerate() {
            let Some((formula, cells)) = self.table(fit, 0) else { continue };
            *counts = RowCountSums::of(
                spec,
                formula,
                &cells,
                |row| self.row_weight(fit, row) > 0.0,
                self.weights(fit),
            );
        }
    }

    pub(super) fn exposures(self, fit: usize) -> Vec<Exposure> {
        if self.rows.secret.rule.is_exact() {
            return vec![Exposure::default()];
        }
        self.influences(fit, |influence| {
            Exposure::new(&influence, self.weights(fit), self.rows.frame.patient_count())
        })
    }

    /// Fills in the sums of the planned and the naive fit, as far as they are open.
    pub(super) fn fit(self, exposures: &[Vec<Exposure>; 3], sums: &mut RegressionSums) {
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

    /// The sums of the procedures that follow the planned fits. The `digest` covers those fits.
    pub(super) fn post_estimate(
        self,
        exposures: &[Exposure],
        digest: Seed,
        caches: &mut Caches,
    ) -> PostEstimationSums {
        let SiteRows { frame, secret, .. } = self.rows;
        let (fit, cells) = (self.state.finished_fit(self.spec), &|draw: usize| self.cells(draw, 0));
        self.state.post_estimation.sums(
            SiteFit { fit, frame, cells, exposures, secret: *secret, weights: self.weights(PLANNED), digest },
            caches,
        )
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
