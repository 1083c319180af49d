//! One regression at one site: its draws as they stand, and its answers.

use rayon::prelude::*;

use super::analysing::{Analysing, AnalysisSums, DrawSums};
use super::chain::{Sampler, Start};
use super::design::Design;
use super::gathering::{Admitted, Gathering};
use super::sample::{Cells, Draw, Gap, Sample};
use super::screening::Screen;
use super::sensitivity::MULTIPLES;
use super::{Blueprint, Home};
use crate::math::random::Seed;
use crate::sums::{Count, Ledger, Rule, Screened};

pub(crate) struct LocalAnalysis {
    sample: Sample,
    shifted: Vec<Vec<Draw>>,
    sampler: Sampler,
    admitted: Screened,
    /// Whether the admitted rows are the same in every draw.
    is_whole: bool,
    naive: Option<(Sample, Screened)>,
    rule: Rule,
    seed: Seed,
}

impl LocalAnalysis {
    /// Chooses the rows of the naive fit and of the chains, which matter less than those that are `admitted` already.
    pub(crate) fn new(
        Admitted(gathering, admitted): Admitted,
        blueprint: &Blueprint,
        home: &Home,
        ledger: &mut Ledger,
    ) -> Self {
        let naive = blueprint.naive.as_ref().ok().map(|formula| {
            let sample = Sample::new(home.rows, formula.columns.clone(), |_| false);
            let (screen, usable) =
                (Screen::of(blueprint.schema, formula, &sample), formula.usable_rows(&sample.recorded));
            let rows = screen.admit(ledger, &sample.recorded, usable, &(home.measured)(&formula.columns));
            (sample, rows)
        });
        let (scheme, [whole, selected]) = (blueprint.scheme(), gathering.candidates(&blueprint.formula));
        let cells = gathering.cells_to_screen(blueprint.schema);
        let Gathering { sample, starts, shifted } = gathering;
        let outside_where = &whole ^ &selected;
        let start = Start {
            draws: starts,
            is_free: scheme.columns.iter().map(|&own| !(home.is_bound)(own)).collect(),
            cells,
            rows: &outside_where | admitted.rows(),
            seed: home.seed.named("chains"),
        };
        let sampler = Sampler::new(&scheme, &sample, start, ledger, &(home.measured)(&scheme.columns));
        let is_used =
            |gap: &Gap| gap.place < blueprint.formula.columns.len() && admitted.rows().contains(gap.row);
        let is_whole = !sample.gaps.iter().any(is_used);
        Self { sample, shifted, sampler, admitted, is_whole, naive, rule: ledger.rule(), seed: home.seed }
    }

    /// At the `nth` multiple of the assumed shifts.
    fn cells(&self, blueprint: &Blueprint, draw: usize, nth: usize) -> Cells {
        let value = |(place, (gap, &own)): (usize, (&Gap, &f32))| match self.shifted.get(nth) {
            Some(all) if !self.sampler.is_free[gap.place] => all[draw][place],
            _ if gap.limit.is_some() => own,
            _ => blueprint.shifted(self.sample.columns[gap.place], own, MULTIPLES[nth]),
        };
        self.sample.completed(self.sample.gaps.iter().zip(&self.sampler.draws[draw]).enumerate().map(value))
    }

    fn design(&self, blueprint: &Blueprint, draw: usize, nth: usize) -> Design {
        let (formula, cells) = (&blueprint.formula, self.cells(blueprint, draw, nth));
        let rows = &formula.usable_rows(&cells) & self.admitted.rows();
        let seed = self.seed.at(draw as u64).at(nth as u64);
        let rows = match self.is_whole {
            true => rows.ones().map(|row| (row, 1.0)).collect(),
            false => {
                Screen::of(blueprint.schema, formula, &self.sample).blurred(self.rule, seed, &cells, rows)
            }
        };
        formula.design(
            rows.into_iter().map(|(row, weight)| (row, cells.row(row), weight)),
            &self.sample.patients,
        )
    }

    fn draw_sums(&self, blueprint: &Blueprint, asked: &Analysing, draw: usize, sums: &mut DrawSums) {
        let (formula, planned) = (&blueprint.formula, self.design(blueprint, draw, 0));
        sums.planned = asked.draws[draw].sums(formula, &planned, self.rule);
        if let (Some(estimate), Some(formula)) = (asked.by_site.get(draw), &blueprint.by_site) {
            sums.by_site = estimate.sums(formula, &planned, self.rule);
        }
        for (nth, (sums, estimates)) in (1..).zip(sums.shifted.iter_mut().zip(&asked.shifted)) {
            // An estimate that has settled needs no design.
            if sums.is_some() {
                *sums = estimates[draw].sums(formula, &self.design(blueprint, draw, nth), self.rule);
            }
        }
    }

    /// What is `asked` must fit.
    pub(crate) fn sums(&mut self, blueprint: &Blueprint, asked: &Analysing) -> AnalysisSums {
        let (scheme, mut sums) = (blueprint.scheme(), asked.zero_sums(blueprint));
        if let Some(chains) = &asked.chains {
            self.sampler.follow(&scheme, &self.sample, chains);
            if chains.is_open() {
                return AnalysisSums { chains: self.sampler.sums(&scheme, &self.sample, chains), ..sums };
            }
        }
        if !asked.is_open() {
            return sums;
        }
        let per_task = self.sample.versions_per_task(blueprint.formula.len(), asked.draws.len());
        let all = sums.draws.par_iter_mut().enumerate().with_min_len(per_task);
        all.for_each(|(draw, sums)| self.draw_sums(blueprint, asked, draw, sums));
        if let (Ok(estimate), Ok(formula), Some((sample, rows))) =
            (&asked.naive, &blueprint.naive, &self.naive)
        {
            sums.naive = estimate.sums(formula, &formula.recorded_design(sample, rows.rows()), self.rule);
        }
        if !asked.draws.is_empty() {
            let eligible =
                self.cells(blueprint, 0, 0).rows_where(|row| blueprint.formula.selects(row) == Some(true));
            sums.eligible = Count::of(eligible.count_ones(..));
        }
        sums
    }
}
