//! A site's side of the chains.

use rayon::prelude::*;

use super::chains::{ChainParameters, ChainSums, Chains, MissingCounts};
use super::completed_frame::CompletedFrame;
use super::equation::ChainEquation;
use super::fcs_model::FcsModel;
use crate::analysis::design::{Design, Intercept};
use crate::analysis::estimation::MAX_SUM;
use crate::analysis::frame::{AnalysisFrame, Imputation, MissingCell, SiteContext};
use crate::disclosure::{Count, Exposure, Groups, Headcount, HeadcountSums, Holdings, Influence, SiteSecret};
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::stage::Memo;
use crate::sums::{NewtonSums, Sum};

/// A headcount takes the fewest patients that a group has in the first so many chains.
const COUNTED_CHAINS: usize = 3;

/// A site's imputations, as they follow the coordinator's chains.
pub(crate) struct ChainSampler {
    /// For each column, whether its missing values may be redrawn here.
    pub(crate) is_redrawable: Vec<bool>,
    /// For each column, whether the site records it at all.
    pub(crate) is_recorded: Vec<bool>,
    secret: SiteSecret,
    model_digest: Seed,
    /// The source of the site's randomness, which must stay secret.
    seed: Seed,
    /// The model's imputation, from which each chain starts.
    pub(crate) starts: Vec<Imputation>,
    /// Each chain's imputation after the sweeps of `history`.
    pub(crate) draws: Vec<Imputation>,
    history: Vec<ChainParameters>,
    /// For each equation, what the site holds of it.
    holdings: Memo<Vec<Option<Holdings>>>,
    /// For each equation, how its patients are hidden.
    exposures: Memo<Vec<Exposure>>,
}

/// One site's equations on some imputations.
struct Equations<'a> {
    fcs: &'a FcsModel<'a>,
    frame: &'a AnalysisFrame,
    is_recorded: &'a [bool],
    all: Vec<ChainEquation>,
    groups: Vec<Groups>,
    spans_condition: bool,
}

impl<'a> Equations<'a> {
    fn completed(&self, imputation: &Imputation) -> CompletedFrame<'a> {
        CompletedFrame::new(
            self.fcs,
            self.frame,
            self.frame.completed(imputation.iter().copied()),
            self.spans_condition,
        )
    }

    /// The design of an `equation`. It has no rows if the site can say nothing of it.
    fn design(&self, equation: &ChainEquation, completed: &CompletedFrame) -> Design {
        let design = completed.design(equation, &completed.rows);
        let is_idle = equation.is_of_missingness() && !self.is_recorded[equation.target.position()];
        if is_idle || (equation.family == Family::Cox && !design.has_contrast()) {
            design.retaining(|_| false)
        } else {
            design
        }
    }

    /// What each patient means to the `nth` equation.
    fn influence(
        &self,
        nth: usize,
        completed: &CompletedFrame,
        headcount: &Headcount,
        secret: SiteSecret,
    ) -> Influence {
        self.design(&self.all[nth], completed).influence(
            &self.groups[nth],
            headcount.crowds(nth),
            secret.rule,
        )
    }
}

impl ChainSampler {
    /// `starts` holds the model's imputation for each chain.
    pub(crate) fn new(
        frame: &AnalysisFrame,
        starts: Vec<Imputation>,
        is_redrawable: Vec<bool>,
        site: &SiteContext,
    ) -> Self {
        let is_recorded = (0..frame.columns.len())
            .map(|position| !frame.recorded.rows_where(|row| !row[position].is_nan()).is_clear())
            .collect();
        Self {
            is_redrawable,
            is_recorded,
            secret: site.secret,
            model_digest: site.model_digest,
            seed: site.seed,
            draws: starts.clone(),
            starts,
            history: Vec::new(),
            holdings: Memo::default(),
            exposures: Memo::default(),
        }
    }

    /// A digest of all that the imputations depend on besides the tables, once the site has [followed](Self::follow) the `chains`.
    pub(crate) fn digest(&self, chains: Option<&Chains>) -> Seed {
        Seed::of(&(self.model_digest.0, chains))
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
    pub(crate) fn sums(
        &mut self,
        fcs: &FcsModel,
        frame: &AnalysisFrame,
        chains: &Chains,
    ) -> Option<ChainSums> {
        let mut sums = chains.zero_sums(fcs)?;
        let Some(drawn) = &chains.drawn else {
            sums.counts.iter_mut().for_each(|counts| self.count_missing(fcs, frame, counts));
            return Some(sums);
        };
        let (headcount, secret, is_recorded) = (&chains.headcount, self.secret, &self.is_recorded.clone());
        let (all, spans_condition) = (fcs.equations(drawn), fcs.spans_condition(drawn));
        let equations = Equations { fcs, frame, is_recorded, groups: fcs.groups(&all), all, spans_condition };
        if sums.headcount.is_some() {
            return Some(ChainSums { headcount: self.count_heads(&equations, drawn, headcount), ..sums });
        }
        let lasting = secret.weights(headcount.roll);
        let (weights, starts) = (lasting.freshened(self.digest(Some(chains))), &self.starts);
        let exposures = self.exposures.get(Seed::of(&(drawn, headcount)), || {
            let Some(start) = starts.first().filter(|_| !secret.rule.is_exact()) else {
                return vec![Exposure::default(); equations.all.len()];
            };
            let completed = equations.completed(start);
            let exposure = |nth: usize| {
                Exposure::new(
                    &equations.influence(nth, &completed, headcount, secret),
                    lasting,
                    frame.patient_count(),
                )
            };
            let mut exposures: Vec<_> = (0..equations.all.len()).into_par_iter().map(exposure).collect();
            Exposure::share_bounds(&mut exposures);
            exposures
        });
        let per_task = frame.imputations_per_task(fcs.width(), chains.count);
        let tasks = sums.steps.par_iter_mut().zip(&self.draws).enumerate().with_min_len(per_task);
        tasks.for_each(|(chain, (steps, imputation))| {
            let completed = equations.completed(imputation);
            for (nth, (equation, sums)) in equations.all.iter().zip(steps).enumerate() {
                let Some(withheld) = equation.withheld(headcount.crowds(nth)) else { continue };
                // Two equations can differ by a few rows, so each has weights of its own.
                let weighting =
                    exposures[nth].weighting(weights.freshened(Seed(chain as u64).at(nth as u64)), true);
                let design = equations.design(equation, &completed).weighted(weighting, &withheld);
                let (coefficients, _) = equation.read(chains.current.of_chain(chain, &equations.all));
                let site_sums = NewtonSums::from(&design.at(&coefficients, Intercept::Shrunk).newton());
                if site_sums.is_within(MAX_SUM) {
                    *sums = design.weighting.covering(site_sums);
                }
            }
        });
        Some(sums)
    }

    /// The site's sums for the next step of the equations' `headcount`.
    fn count_heads(
        &mut self,
        equations: &Equations,
        drawn: &[usize],
        headcount: &Headcount,
    ) -> Option<HeadcountSums> {
        let Self { secret, model_digest, ref starts, ref mut holdings, .. } = *self;
        let (digest, weights) = (
            Seed::of(&(drawn, headcount.digest_for_counts().0)),
            secret.weights(headcount.roll).freshened(model_digest),
        );
        let completed =
            Vec::from_iter(starts.iter().take(COUNTED_CHAINS).map(|start| equations.completed(start)));
        let fewest = |nth: usize| {
            completed
                .iter()
                .map(|completed| equations.influence(nth, completed, headcount, secret).holdings)
                .reduce(Holdings::worst_of)
        };
        headcount.sums(
            &equations.groups,
            secret,
            |nth| {
                holdings.get(digest, || (0..equations.all.len()).into_par_iter().map(fewest).collect())[nth]
                    .clone()
            },
            |nth| Some(equations.influence(nth, completed.first()?, headcount, secret)),
            |nth| weights.freshened(Seed(nth as u64)),
        )
    }

    /// Counts all rows that are complete for the formula, so that no count depends on `where`.
    fn count_missing(&self, fcs: &FcsModel, frame: &AnalysisFrame, counts: &mut MissingCounts) {
        let cells = frame.completed(self.starts.first().into_iter().flatten().copied());
        let rows = cells.rows_where(|row| fcs.formula.is_none_or(|formula| formula.observe(row).is_some()));
        counts.rows = Count::of(rows.count_ones(..));
        for missing_cells in
            frame.missing_by_row().filter(|missing_cells| rows.contains(missing_cells[0].row))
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
