//! A site's side of the chains.

use rayon::prelude::*;

use super::equation::Equation;
use super::scheme::Scheme;
use super::version::Version;
use super::{Census, ChainSums, Chains, Parameters};
use crate::analysis::design::Intercept;
use crate::analysis::sample::{Cells, Draw, Gap, Sample};
use crate::analysis::screening::Screen;
use crate::analysis::step::LARGEST_SUM;
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::sums::{Count, Guarded, Ledger, NewtonSums, RowSet, Rule, Screened, Sum};

pub(in crate::analysis) struct Sampler {
    /// For each column, whether its gaps may be redrawn here.
    pub(in crate::analysis) is_free: Vec<bool>,
    /// And whether the site records it at all.
    pub(in crate::analysis) is_recorded: Vec<bool>,
    /// The rows whose sums may be sent.
    admitted: Screened,
    rule: Rule,
    /// Must be secret.
    seed: Seed,
    /// For each chain: the model's draw, and where the sweeps of `history` have led from there.
    pub(in crate::analysis) starts: Vec<Draw>,
    pub(in crate::analysis) draws: Vec<Draw>,
    history: Vec<Parameters>,
}

/// What a site's chains begin with.
pub(in crate::analysis) struct Start {
    /// The model's, one for each chain.
    pub(in crate::analysis) draws: Vec<Draw>,
    /// For each column, whether its gaps may be redrawn here.
    pub(in crate::analysis) is_free: Vec<bool>,
    /// The version that is screened, and those of its rows that may take part.
    pub(in crate::analysis) cells: Cells,
    pub(in crate::analysis) rows: RowSet,
    /// Must be secret.
    pub(in crate::analysis) seed: Seed,
}

fn screen<'a>(scheme: &'a Scheme, sample: &'a Sample, version: &'a Version) -> Screen<'a> {
    let (width, points) = (scheme.columns.len(), Some(&version.predictors));
    Screen { schema: scheme.schema, formula: scheme.formula, sample, width, points }
}

impl Sampler {
    pub(in crate::analysis) fn new(
        scheme: &Scheme,
        sample: &Sample,
        Start { draws: starts, is_free, cells, rows, seed }: Start,
        ledger: &mut Ledger,
        also_summed: &[RowSet],
    ) -> Self {
        let version = Version::new(scheme, sample, cells, true);
        let admitted = screen(scheme, sample, &version).admit(ledger, &version.cells, rows, also_summed);
        let is_recorded = (0..scheme.columns.len())
            .map(|place| !sample.recorded.rows_where(|row| !row[place].is_nan()).is_clear())
            .collect();
        Self {
            is_free,
            is_recorded,
            admitted,
            rule: ledger.rule(),
            seed,
            draws: starts.clone(),
            starts,
            history: Vec::new(),
        }
    }

    /// Takes the sweeps that it has not taken yet. The `chains` must fit.
    pub(in crate::analysis) fn follow(&mut self, scheme: &Scheme, sample: &Sample, chains: &Chains) {
        if !chains.history.starts_with(&self.history) {
            (self.draws, self.history) = (self.starts.clone(), Vec::new());
        }
        let drawn = chains.drawn.as_deref().unwrap_or_default();
        let (equations, spans_condition) = (scheme.equations(drawn), scheme.spans_condition(drawn));
        let is_drawn = |gap: &Gap| self.is_free[gap.place] && drawn.contains(&gap.place);
        let per_task = sample.versions_per_task(scheme.width(), chains.count);
        let all = self.draws.par_iter_mut().enumerate().with_min_len(per_task);
        let is_anchored = |own: &Equation| !self.is_recorded[own.target.place()];
        let is_behind = chains.history.len() > self.history.len();
        all.for_each(|(chain, draw)| {
            let version = |draw: &Draw| {
                Version::new(scheme, sample, sample.completed(draw.iter().copied()), spans_condition)
            };
            let start =
                (is_behind && equations.iter().any(is_anchored)).then(|| version(&self.starts[chain]));
            for (sweep, parameters) in chains.history.iter().enumerate().skip(self.history.len()) {
                let (mut version, mut random) =
                    (version(draw), self.seed.at(chain as u64).at(sweep as u64).stream());
                let anchor = |own: &Equation| start.as_ref().filter(|_| is_anchored(own));
                let fitted =
                    version.fit((&equations, parameters.of_chain(chain, &equations)), anchor, &mut random);
                version.sweep(&fitted, is_drawn, &mut random);
                *draw = sample.drawn_in(&version.cells);
            }
        });
        self.history.clone_from(&chains.history);
    }

    /// Once it has [followed](Self::follow) the `chains`.
    pub(in crate::analysis) fn sums(
        &self,
        scheme: &Scheme,
        sample: &Sample,
        chains: &Chains,
    ) -> Option<ChainSums> {
        let mut sums = chains.zero_sums(scheme)?;
        let Some(drawn) = &chains.drawn else {
            sums.census.iter_mut().for_each(|census| self.count(scheme, sample, census));
            return Some(sums);
        };
        let (equations, spans_condition) = (scheme.equations(drawn), scheme.spans_condition(drawn));
        let per_task = sample.versions_per_task(scheme.width(), chains.count);
        let all = sums.steps.par_iter_mut().enumerate().with_min_len(per_task);
        all.for_each(|(chain, steps)| {
            let cells = sample.completed(self.draws[chain].iter().copied());
            let version = Version::new(scheme, sample, cells, spans_condition);
            let seed = self
                .seed
                .named("sums")
                .at(chain as u64)
                .at(self.history.len() as u64)
                .at(chains.warm_up_left as u64);
            let rows = &version.rows & self.admitted.rows();
            let rows = screen(scheme, sample, &version).blurred(self.rule, seed, &version.cells, rows);
            for (equation, sums) in equations.iter().zip(steps) {
                let design = version.design(equation, &rows);
                let (coefficients, _) = equation.read(chains.current.of_chain(chain, &equations));
                let is_idle = equation.is_of_a_gap() && !self.is_recorded[equation.target.place()];
                if is_idle || (equation.family == Family::Cox && !design.has_contrast()) {
                    continue;
                }
                let likelihood = design.at(&coefficients, Intercept::Shrunk);
                let own = Guarded::resting_on(NewtonSums::from(&likelihood.newton()), likelihood.support());
                if own.is_within(LARGEST_SUM) {
                    *sums = own;
                }
            }
        });
        Some(sums)
    }

    fn count(&self, scheme: &Scheme, sample: &Sample, census: &mut Census) {
        census.rows = Count::of(self.admitted.rows().count_ones(..));
        for gaps in sample.rows_of_gaps().filter(|gaps| self.admitted.rows().contains(gaps[0].row)) {
            let places = || {
                gaps.iter()
                    .map(|gap| gap.place)
                    .filter(|&place| self.is_free[place] && scheme.may_draw(place))
            };
            places().for_each(|place| census.gaps[place].add_one());
            if places().any(|place| !scheme.is_auxiliary(place)) {
                census.gappy_rows.add_one();
            }
        }
    }
}
