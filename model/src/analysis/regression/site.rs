//! One regression at one site: its imputations as they stand, and its answers.

use rayon::prelude::*;

use super::admission::AdmittedImputations;
use super::spec::RegressionSpec;
use super::state::{ImputationSums, RegressionState, RegressionSums};
use crate::analysis::design::{Design, Screen};
use crate::analysis::frame::{
    AnalysisFrame, CellMatrix, Imputation, InitialImputations, MissingCell, SiteContext,
};
use crate::analysis::mnar::SHIFT_MULTIPLES;
use crate::analysis::smcfcs::{ChainSampler, ChainStart};
use crate::disclosure::{Count, DisclosureRule, RowScreener, Screened};
use crate::math::random::Seed;

/// What a site keeps of one regression from one step to the next.
pub(crate) struct SiteRegression {
    frame: AnalysisFrame,
    /// The model's imputations at each multiple of the assumed shifts, if a column that no chain redraws needs them.
    shifted: Vec<Vec<Imputation>>,
    sampler: ChainSampler,
    admitted: Screened,
    /// Whether the regression's columns are complete in the admitted rows, which are then the same in every imputation.
    is_complete: bool,
    /// The frame of the naive fit, and the rows that are admitted to it.
    naive: Option<(AnalysisFrame, Screened)>,
    rule: DisclosureRule,
    seed: Seed,
}

impl SiteRegression {
    /// Chooses the rows of the naive fit and of the chains, which matter less than those that are `admitted` already.
    pub(crate) fn new(
        AdmittedImputations(initial, admitted): AdmittedImputations,
        spec: &RegressionSpec,
        site: &SiteContext,
        ledger: &mut RowScreener,
    ) -> Self {
        let naive = spec.naive.as_ref().ok().map(|formula| {
            let frame = AnalysisFrame::new(site.rows, formula.columns.clone(), |_| false);
            let (screen, usable) =
                (Screen::of(spec.schema, formula, &frame), formula.usable_rows(&frame.recorded));
            let rows =
                screen.admit(ledger, &frame.recorded, usable, &(site.summed_row_sets)(&formula.columns));
            (frame, rows)
        });
        let (fcs, [complete, selected]) = (spec.fcs_model(), initial.candidates(&spec.formula));
        let cells = initial.cells_to_screen(spec.schema);
        let InitialImputations { frame, starts, shifted } = initial;
        let outside_where = &complete ^ &selected;
        let start = ChainStart {
            draws: starts,
            is_redrawable: fcs.columns.iter().map(|&column| !(site.is_constrained)(column)).collect(),
            cells,
            rows: &outside_where | admitted.rows(),
            seed: site.seed.named("chains"),
        };
        let sampler = ChainSampler::new(&fcs, &frame, start, ledger, &(site.summed_row_sets)(&fcs.columns));
        let is_used = |missing: &MissingCell| {
            missing.position < spec.formula.columns.len() && admitted.rows().contains(missing.row)
        };
        let is_complete = !frame.missing_cells.iter().any(is_used);
        Self { frame, shifted, sampler, admitted, is_complete, naive, rule: ledger.rule(), seed: site.seed }
    }

    /// The cells of one imputation, at the `nth` multiple of the assumed shifts.
    fn cells(&self, spec: &RegressionSpec, draw: usize, nth: usize) -> CellMatrix {
        let value = |(index, (missing, &imputed)): (usize, (&MissingCell, &f32))| match self.shifted.get(nth)
        {
            Some(imputations) if !self.sampler.is_redrawable[missing.position] => imputations[draw][index],
            _ if missing.limit.is_some() => imputed,
            _ => spec.shifted(self.frame.columns[missing.position], imputed, SHIFT_MULTIPLES[nth]),
        };
        self.frame
            .completed(self.frame.missing_cells.iter().zip(&self.sampler.draws[draw]).enumerate().map(value))
    }

    /// The design of one imputation, at the `nth` multiple of the assumed shifts.
    fn design(&self, spec: &RegressionSpec, draw: usize, nth: usize) -> Design {
        let (formula, cells) = (&spec.formula, self.cells(spec, draw, nth));
        let rows = &formula.usable_rows(&cells) & self.admitted.rows();
        let seed = self.seed.at(draw as u64).at(nth as u64);
        let rows = match self.is_complete {
            true => rows.ones().map(|row| (row, 1.0)).collect(),
            false => Screen::of(spec.schema, formula, &self.frame).blurred(self.rule, seed, &cells, rows),
        };
        formula
            .design(rows.into_iter().map(|(row, weight)| (row, cells.row(row), weight)), &self.frame.patients)
    }

    fn imputation_sums(
        &self,
        spec: &RegressionSpec,
        state: &RegressionState,
        draw: usize,
        sums: &mut ImputationSums,
    ) {
        let (formula, planned) = (&spec.formula, self.design(spec, draw, 0));
        sums.planned = state.draws[draw].sums(formula, &planned, self.rule);
        if let (Some(estimate), Some(formula)) = (state.by_site.get(draw), &spec.by_site) {
            sums.by_site = estimate.sums(formula, &planned, self.rule);
        }
        for (nth, (sums, estimates)) in (1..).zip(sums.shifted.iter_mut().zip(&state.shifted)) {
            // An estimate that has converged needs no design.
            if sums.is_some() {
                *sums = estimates[draw].sums(formula, &self.design(spec, draw, nth), self.rule);
            }
        }
    }

    /// The site's sums for the next step. The `state` must [fit](RegressionState::fits) the `spec`.
    pub(crate) fn sums(&mut self, spec: &RegressionSpec, state: &RegressionState) -> RegressionSums {
        let (fcs, mut sums) = (spec.fcs_model(), state.zero_sums(spec));
        if let Some(chains) = &state.chains {
            self.sampler.follow(&fcs, &self.frame, chains);
            if chains.is_open() {
                return RegressionSums { chains: self.sampler.sums(&fcs, &self.frame, chains), ..sums };
            }
        }
        if !state.is_open() {
            return sums;
        }
        let per_task = self.frame.imputations_per_task(spec.formula.len(), state.draws.len());
        let tasks = sums.draws.par_iter_mut().enumerate().with_min_len(per_task);
        tasks.for_each(|(draw, sums)| self.imputation_sums(spec, state, draw, sums));
        if let (Ok(estimate), Ok(formula), Some((frame, rows))) = (&state.naive, &spec.naive, &self.naive) {
            sums.naive = estimate.sums(formula, &formula.recorded_design(frame, rows.rows()), self.rule);
        }
        if !state.draws.is_empty() {
            let eligible = self.cells(spec, 0, 0).rows_where(|row| spec.formula.selects(row) == Some(true));
            sums.eligible = Count::of(eligible.count_ones(..));
        }
        sums
    }
}
