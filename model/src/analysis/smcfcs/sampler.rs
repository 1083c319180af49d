//! A site's side of the chains.

use rayon::prelude::*;

use super::chains::{ChainParameters, ChainSums, Chains};
use super::counts::MissingCounts;
use super::direct::{DirectSampler, Tilt};
use super::frame_equations::FrameEquations;
use super::joint::CompletedFrame;
use super::model::{ChainEquation, FcsModel, groups};
use super::sweep::Sweep;
use crate::analysis::design::Intercept;
use crate::analysis::frame::{AnalysisFrame, CellMatrix, Imputation, SiteContext};
use crate::disclosure::{
    Covered, Exposure, Groups, Headcount, HeadcountSums, Holdings, Influence, SiteSecret,
};
use crate::math::glm::log_probability;
use crate::math::random::{Random, Seed};
use crate::stage::Memo;
use crate::sums::{MAX_SUM, NewtonSums, Sum};

/// A headcount takes the fewest patients that a group has in the first so many chains.
const COUNTED_CHAINS: usize = 3;
/// Where a gold value is drawn given other gold values, of its row or of its patient's, so many passes forget the recorded ones.
const FORGETTING_PASSES: usize = 3;

/// A site's imputations, as they follow the coordinator's chains.
pub(crate) struct ChainSampler {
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

/// A site's equations, as their headcount sees them.
struct Counted<'a> {
    equations: &'a FrameEquations<'a>,
    all: Vec<&'a ChainEquation>,
    groups: Vec<Groups>,
    headcount: &'a Headcount,
    secret: SiteSecret,
}

impl Counted<'_> {
    /// What each patient means to the `nth` equation.
    fn influence(&self, nth: usize, completed: &CompletedFrame) -> Influence {
        let design = self.equations.design(self.all[nth], completed);
        design.influence(&self.groups[nth], self.headcount.crowds(nth), self.secret.rule)
    }
}

/// The sweep of one `chain` with these `parameters`, on a `completed` frame that had this `start`.
fn sweep<'e>(
    equations: &'e FrameEquations,
    (completed, start): (&CompletedFrame, &Imputation),
    (chain, parameters): (usize, &[f32]),
    random: &mut Random,
) -> Sweep<'e> {
    let is_anchored = |equation: &ChainEquation| equations.is_unrecorded(equation);
    let start = equations.imputing.iter().any(is_anchored).then(|| equations.completed(start));
    let anchor = |equation: &ChainEquation| start.as_ref().filter(|_| is_anchored(equation));
    Sweep::new(completed, (equations.scheme, chain), (&equations.imputing, parameters), anchor, random)
}

impl ChainSampler {
    /// `starts` holds the model's imputation for each chain.
    pub(crate) fn new(starts: Vec<Imputation>, site: &SiteContext) -> Self {
        Self {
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
        let Some(scheme) = chains.scheme.as_ref().filter(|_| chains.history.len() > self.history.len())
        else {
            return;
        };
        let equations = FrameEquations::new(fcs, frame, scheme);
        let per_task = frame.imputations_per_task(fcs.width(), chains.count);
        self.draws.par_iter_mut().enumerate().with_min_len(per_task).for_each(|(chain, imputation)| {
            for (nth, parameters) in chains.history.iter().enumerate().skip(self.history.len()) {
                let (mut completed, mut random) =
                    (equations.completed(imputation), self.seed.at(chain as u64).at(nth as u64).stream());
                let parameters = parameters.of_chain(chain, &equations.imputing);
                sweep(&equations, (&completed, &self.starts[chain]), (chain, parameters), &mut random)
                    .redraw_missing(&mut completed, &mut random);
                *imputation = frame.imputation_in(&completed.cells);
            }
        });
        self.history.clone_from(&chains.history);
    }

    /// Shows `visit` so many tables of one `chain`, in which the gold columns of all rows are drawn, the validated ones too. The chains
    /// must have run, and have [equations for gold](Chains::gold_coefficients).
    pub(crate) fn draw_all_gold(
        &self,
        (fcs, frame, chains): (&FcsModel, &AnalysisFrame, &Chains),
        chain: usize,
        tables: usize,
        mut visit: impl FnMut(&CellMatrix),
    ) {
        let Some((scheme, last)) = chains.scheme.as_ref().zip(chains.history.last()) else { return };
        let (equations, golds) = (FrameEquations::new(fcs, frame, scheme), fcs.golds());
        let (mut completed, mut random) =
            (equations.completed(&self.draws[chain]), self.seed.named("all gold").at(chain as u64).stream());
        let parameters = last.of_chain(chain, &equations.imputing);
        let sweep = sweep(&equations, (&completed, &self.starts[chain]), (chain, parameters), &mut random);
        let forgetting = if golds.len() > 1 || !fcs.context.is_empty() { FORGETTING_PASSES } else { 0 };
        for pass in 0..forgetting + tables {
            sweep.redraw_all(&mut completed, &golds, &mut random);
            if pass >= forgetting {
                visit(&completed.cells);
            }
        }
    }

    /// Each row's estimated chance of being validated, or else of being complete, once the chains have run. It is zero where the
    /// site has no such row, and 1 if there is nothing to estimate.
    pub(crate) fn chances(&self, fcs: &FcsModel, frame: &AnalysisFrame, chains: &Chains) -> Vec<f64> {
        let mut chances = vec![1.0; frame.recorded.len()];
        let Some((scheme, imputation)) = chains.scheme.as_ref().zip(self.draws.first()) else {
            return chances;
        };
        let equations = FrameEquations::new(fcs, frame, scheme);
        let (completed, parameters) =
            (equations.completed(imputation), chains.chances.of_chain(0, &equations.chances));
        let mut sampler = DirectSampler::new(&completed, None);
        for equation in &equations.chances {
            let design = equations.design(equation, &completed);
            if design.rows.is_empty() {
                chances.fill(0.0);
            } else if let Some(fitted) =
                sampler.fit(&completed, (equation, parameters), (&design, true), None)
            {
                for (row, chance) in chances.iter_mut().enumerate() {
                    *chance *= log_probability(sampler.predict(&completed, &fitted, row)).exp();
                }
            }
        }
        chances
    }

    /// The site's sums for the next step, once it has [followed](Self::follow) the `chains`.
    pub(crate) fn sums(
        &mut self,
        fcs: &FcsModel,
        frame: &AnalysisFrame,
        chains: &Chains,
    ) -> Option<ChainSums> {
        let mut sums = chains.zero_sums(fcs)?;
        let Some(scheme) = &chains.scheme else {
            let cells = frame.completed(self.starts.first().into_iter().flatten().copied());
            return Some(ChainSums { counts: Some(MissingCounts::of(fcs, frame, &cells)), ..sums });
        };
        let (headcount, secret, equations) =
            (&chains.headcount, self.secret, &FrameEquations::new(fcs, frame, scheme));
        let counted = Counted {
            equations,
            all: equations.all().collect(),
            groups: groups(fcs, equations.all()),
            headcount,
            secret,
        };
        if sums.headcount.is_some() {
            return Some(ChainSums { headcount: self.count_heads(&counted), ..sums });
        }
        let lasting = secret.weights(headcount.roll);
        let (weights, starts) = (lasting.freshened(self.digest(Some(chains))), &self.starts);
        let exposures = self.exposures.get(Seed::of(&(scheme, headcount)), || {
            let Some(start) = starts.first().filter(|_| !secret.rule.is_exact()) else {
                return vec![Exposure::default(); counted.all.len()];
            };
            let completed = equations.completed(start);
            let exposure = |nth: usize| {
                Exposure::new(&counted.influence(nth, &completed), lasting, frame.patient_count())
            };
            let mut exposures: Vec<_> = (0..counted.all.len()).into_par_iter().map(exposure).collect();
            Exposure::share_bounds(&mut exposures);
            exposures
        });
        let fill = |chain: usize, first: usize, parameters: &[f32], steps: &mut [Covered<NewtonSums>]| {
            let Some(imputation) = self.draws.get(chain).filter(|_| !steps.is_empty()) else { return };
            let completed = equations.completed(imputation);
            let tilt = (first == 0)
                .then(|| Tilt::new(&completed, scheme, &equations.imputing, parameters))
                .flatten();
            let mut sampler = DirectSampler::new(&completed, tilt.as_ref());
            for (nth, sums) in (first..).zip(steps) {
                let equation = counted.all[nth];
                let Some(withheld) = equation.withheld(headcount.crowds(nth)) else { continue };
                // Two equations can differ by a few rows, so each has weights of its own.
                let weighting =
                    exposures[nth].weighting(weights.freshened(Seed(chain as u64).at(nth as u64)), true);
                let design = equations.design(equation, &completed).weighted(weighting, &withheld);
                let site_sums = NewtonSums::from(&match equation.direct {
                    Some(_) => sampler.newton(&completed, equation, &design, parameters),
                    None => design.at(&equation.read(parameters).0, Intercept::Shrunk).newton(),
                });
                if site_sums.is_within(MAX_SUM) {
                    *sums = design.weighting.covering(site_sums);
                }
            }
        };
        let per_task = frame.imputations_per_task(fcs.width(), chains.count);
        let tasks = sums.steps.par_iter_mut().enumerate().with_min_len(per_task);
        tasks.for_each(|(chain, steps)| {
            fill(chain, 0, chains.current.of_chain(chain, &equations.imputing), steps)
        });
        fill(0, equations.imputing.len(), chains.chances.of_chain(0, &equations.chances), &mut sums.chances);
        Some(sums)
    }

    /// The site's sums for the next step of the equations' headcount.
    fn count_heads(&mut self, counted: &Counted) -> Option<HeadcountSums> {
        let Self { secret, model_digest, ref starts, ref mut holdings, .. } = *self;
        let headcount = counted.headcount;
        let digest = Seed::of(&(counted.equations.scheme, headcount.digest_for_counts().0));
        let weights = secret.weights(headcount.roll).freshened(model_digest);
        let completed = Vec::from_iter(
            starts.iter().take(COUNTED_CHAINS).map(|start| counted.equations.completed(start)),
        );
        let fewest = |nth: usize| {
            completed
                .iter()
                .map(|completed| counted.influence(nth, completed).holdings)
                .reduce(Holdings::worst_of)
        };
        headcount.sums(
            &counted.groups,
            secret,
            |nth| {
                holdings.get(digest, || (0..counted.all.len()).into_par_iter().map(fewest).collect())[nth]
                    .clone()
            },
            |nth| Some(counted.influence(nth, completed.first()?)),
            |nth| weights.freshened(Seed(nth as u64)),
        )
    }
}
