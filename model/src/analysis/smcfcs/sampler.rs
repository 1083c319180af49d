//! A site's side of the chains.

use rayon::prelude::*;

use super::chains::{ChainParameters, ChainSums, Chains, MissingCounts};
use super::completed_frame::CompletedFrame;
use super::equation::ChainEquation;
use super::fcs_model::FcsModel;
use crate::analysis::design::{Intercept, Screen};
use crate::analysis::estimation::MAX_SUM;
use crate::analysis::frame::{AnalysisFrame, CellMatrix, Imputation, MissingCell};
use crate::disclosure::{Count, DisclosureRule, Guarded, RowScreener, RowSet, Screened};
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::sums::{NewtonSums, Sum};

/// A site's imputations, as they follow the coordinator's chains.
pub(crate) struct ChainSampler {
    /// For each column, whether its missing values may be redrawn here.
    pub(crate) is_redrawable: Vec<bool>,
    /// For each column, whether the site records it at all.
    pub(crate) is_recorded: Vec<bool>,
    /// The rows whose sums may be sent.
    admitted: Screened,
    rule: DisclosureRule,
    /// The source of the site's randomness, which must stay secret.
    seed: Seed,
    /// The model's imputation, from which each chain starts.
    pub(crate) starts: Vec<Imputation>,
    /// Each chain's imputation after the sweeps of `history`.
    pub(crate) draws: Vec<Imputation>,
    history: Vec<ChainParameters>,
}

/// What a site's chains begin with.
pub(crate) struct ChainStart {
    /// The model's imputations, one for each chain.
    pub(crate) draws: Vec<Imputation>,
    /// For each column, whether its missing values may be redrawn here.
    pub(crate) is_redrawable: Vec<bool>,
    /// The cells on which rows are screened.
    pub(crate) cells: CellMatrix,
    /// The rows that may take part, if the disclosure rule admits them.
    pub(crate) rows: RowSet,
    /// The source of the site's randomness, which must stay secret.
    pub(crate) seed: Seed,
}

fn screen<'a>(fcs: &'a FcsModel, frame: &'a AnalysisFrame, completed: &'a CompletedFrame) -> Screen<'a> {
    let (width, points) = (fcs.columns.len(), Some(&completed.predictors));
    Screen { schema: fcs.schema, formula: fcs.formula, frame, width, points }
}

impl ChainSampler {
    pub(crate) fn new(
        fcs: &FcsModel,
        frame: &AnalysisFrame,
        ChainStart { draws: starts, is_redrawable, cells, rows, seed }: ChainStart,
        ledger: &mut RowScreener,
        also_summed: &[RowSet],
    ) -> Self {
        let completed = CompletedFrame::new(fcs, frame, cells, true);
        let admitted = screen(fcs, frame, &completed).admit(ledger, &completed.cells, rows, also_summed);
        let is_recorded = (0..fcs.columns.len())
            .map(|position| !frame.recorded.rows_where(|row| !row[position].is_nan()).is_clear())
            .collect();
        Self {
            is_redrawable,
            is_recorded,
            admitted,
            rule: ledger.rule(),
            seed,
            draws: starts.clone(),
            starts,
            history: Vec::new(),
        }
    }

    /// Takes the sweeps that the site has not taken yet. The `chains` must [fit](Chains::fits) the `fcs`.
    pub(crate) fn follow(&mut self, fcs: &FcsModel, frame: &AnalysisFrame, chains: &Chains) {
        if !chains.history.starts_with(&self.history) {
            (self.draws, self.history) = (self.starts.clone(), Vec::new());
        }
        let drawn = chains.drawn.as_deref().unwrap_or_default();
        let (equations, spans_condition) = (fcs.equations(drawn), fcs.spans_condition(drawn));
        let is_drawn =
            |missing: &MissingCell| self.is_redrawable[missing.position] && drawn.contains(&missing.position);
        let per_task = frame.imputations_per_task(fcs.width(), chains.count);
        let tasks = self.draws.par_iter_mut().enumerate().with_min_len(per_task);
        let is_anchored = |equation: &ChainEquation| !self.is_recorded[equation.target.position()];
        let is_behind = chains.history.len() > self.history.len();
        tasks.for_each(|(chain, imputation)| {
            let complete = |imputation: &Imputation| {
                CompletedFrame::new(fcs, frame, frame.completed(imputation.iter().copied()), spans_condition)
            };
            let start =
                (is_behind && equations.iter().any(is_anchored)).then(|| complete(&self.starts[chain]));
            for (sweep, parameters) in chains.history.iter().enumerate().skip(self.history.len()) {
                let (mut completed, mut random) =
                    (complete(imputation), self.seed.at(chain as u64).at(sweep as u64).stream());
                let anchor = |equation: &ChainEquation| start.as_ref().filter(|_| is_anchored(equation));
                let fitted =
                    completed.fit((&equations, parameters.of_chain(chain, &equations)), anchor, &mut random);
                completed.sweep(&fitted, is_drawn, &mut random);
                *imputation = frame.imputation_in(&completed.cells);
            }
        });
        self.history.clone_from(&chains.history);
    }

    /// The site's sums for the next step, once it has [followed](Self::follow) the `chains`.
    pub(crate) fn sums(&self, fcs: &FcsModel, frame: &AnalysisFrame, chains: &Chains) -> Option<ChainSums> {
        let mut sums = chains.zero_sums(fcs)?;
        let Some(drawn) = &chains.drawn else {
            sums.counts.iter_mut().for_each(|counts| self.count_missing(fcs, frame, counts));
            return Some(sums);
        };
        let (equations, spans_condition) = (fcs.equations(drawn), fcs.spans_condition(drawn));
        let per_task = frame.imputations_per_task(fcs.width(), chains.count);
        let tasks = sums.steps.par_iter_mut().enumerate().with_min_len(per_task);
        tasks.for_each(|(chain, steps)| {
            let cells = frame.completed(self.draws[chain].iter().copied());
            let completed = CompletedFrame::new(fcs, frame, cells, spans_condition);
            let seed = self
                .seed
                .named("sums")
                .at(chain as u64)
                .at(self.history.len() as u64)
                .at(chains.warm_up_left as u64);
            let rows = &completed.rows & self.admitted.rows();
            let rows = screen(fcs, frame, &completed).blurred(self.rule, seed, &completed.cells, rows);
            for (equation, sums) in equations.iter().zip(steps) {
                let design = completed.design(equation, &rows);
                let (coefficients, _) = equation.read(chains.current.of_chain(chain, &equations));
                let is_idle = equation.is_of_missingness() && !self.is_recorded[equation.target.position()];
                if is_idle || (equation.family == Family::Cox && !design.has_contrast()) {
                    continue;
                }
                let likelihood = design.at(&coefficients, Intercept::Shrunk);
                let site_sums =
                    Guarded::resting_on(NewtonSums::from(&likelihood.newton()), likelihood.support());
                if site_sums.is_within(MAX_SUM) {
                    *sums = site_sums;
                }
            }
        });
        Some(sums)
    }

    fn count_missing(&self, fcs: &FcsModel, frame: &AnalysisFrame, counts: &mut MissingCounts) {
        counts.rows = Count::of(self.admitted.rows().count_ones(..));
        for missing_cells in
            frame.missing_by_row().filter(|missing_cells| self.admitted.rows().contains(missing_cells[0].row))
        {
            let positions = || {
                missing_cells
                    .iter()
                    .map(|missing| missing.position)
                    .filter(|&position| self.is_redrawable[position] && fcs.may_draw(position))
            };
            positions().for_each(|position| counts.per_column[position].add_one());
            if positions().any(|position| !fcs.is_auxiliary(position)) {
                counts.incomplete_rows.add_one();
            }
        }
    }
}
