//! A Kaplan-Meier curve for each group, on a grid that all sites share, pooled over the imputations on the scale of the cumulative hazard.

use serde::{Deserialize, Serialize};

use super::procedure::{Findings, FinishedFit, Procedure, SiteFit};
use crate::analysis::design::{cell_of_category, labelled_categories};
use crate::analysis::summaries::{
    Episode, GridSums, LifeTable, LifeTableSums, RiskSums, RoundStep, TimeGrid, events_in_a_step,
    fewest_at_risk,
};
use crate::disclosure::{CellCheck, CellCheckSums, Protection, disclosable, published_count};
use crate::math::random::Seed;
use crate::results::{ALL_PATIENTS, Coefficient, SurvivalCurve, SurvivalPoint, quoted};
use crate::settings::{Regression, Survival};
use crate::stage::Caches;

const NAME: &str = "curves";
/// The numbers at risk are given at about so many round times, and at most at two and a half times as many.
const TICKS: f64 = 3.5;

/// What has been summed for one group.
#[derive(Clone, Serialize, Deserialize)]
struct GroupTables {
    times: Vec<f64>,
    /// The life table of each imputation.
    tables: Vec<LifeTable>,
    /// The number at risk at each tick, on average over the imputations.
    at_ticks: Vec<f64>,
}

/// Each step has a place for each group, which is empty if that is withheld.
#[derive(Clone, Serialize, Deserialize)]
enum Step {
    /// The patients and the events of each group are counted.
    Check(CellCheck),
    Grids(Vec<Option<TimeGrid>>),
    Tables(Vec<Option<Vec<f64>>>),
    Done(Vec<Option<GroupTables>>),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Curves {
    protection: Protection,
    step: Step,
    /// The round times at which all groups have their numbers at risk.
    ticks: Vec<f64>,
}

disclosable! {
    struct TableSums {
        table: LifeTableSums,
        at_ticks: RiskSums,
    }
}

disclosable! {
    /// A site's sums for one step, or their total. Whatever the step does not ask for is empty.
    #[derive(Default)]
    pub(super) struct CurveSums {
        check: Option<CellCheckSums>,
        grids: Vec<Option<GridSums>>,
        /// For each imputation, those of each group.
        tables: Vec<Vec<Option<TableSums>>>,
    }
}

/// The position of the column that the curves are `by`, if there is one.
fn grouping(fit: FinishedFit) -> Option<usize> {
    fit.formula.categorical_term(fit.survival?.by.as_ref()?)
}

/// The name of each group, and the cell that its rows hold.
fn groups(fit: FinishedFit<'_>) -> Vec<(&str, f32)> {
    let Some(column) = grouping(fit).map(|position| fit.column(position)) else {
        return vec![(ALL_PATIENTS, 0.0)];
    };
    labelled_categories(column)
        .into_iter()
        .map(|(category, label)| (label, cell_of_category(category)))
        .collect()
}

/// A site's rows in each group, in one imputation.
fn episodes(site: SiteFit, draw: usize) -> Vec<Vec<Episode>> {
    let (cells, position) = ((site.cells)(draw), grouping(site.fit));
    let design = site.design(&cells);
    let of_group = |(_, cell): (&str, f32)| {
        Episode::all(&design, |index| {
            position.is_none_or(|position| cells.row(design.rows[index])[position] == cell)
        })
    };
    groups(site.fit).into_iter().map(of_group).collect()
}

fn wanted_times<'a>(fit: FinishedFit<'a>) -> &'a [f64] {
    fit.survival.map_or(&[], |survival| &survival.at)
}

impl GroupTables {
    /// The mean over the imputations of some `counts` of the intervals.
    fn mean(&self, counts: fn(&LifeTable) -> &Vec<f64>) -> Vec<f64> {
        let mean = |nth: usize| {
            self.tables.iter().map(|table| counts(table)[nth]).sum::<f64>() / self.tables.len() as f64
        };
        (0..self.times.len()).map(mean).collect()
    }

    /// The places of the times that are published: those that are `wanted`, the last, and others with a step's events on either side.
    /// A blurred curve hides how few events lie between two times, but an exact one must leave such a time out.
    fn published(
        &self,
        [at_risk, so_far]: [&[f64]; 2],
        wanted: &[f64],
        protection: Protection,
    ) -> Vec<usize> {
        let step = events_in_a_step(so_far.last().copied().unwrap_or(0.0), protection);
        // The grid ends where enough seemed to be at risk, and fresh noise must not take that end away.
        let fewest = protection.min_count.max(fewest_at_risk(protection) / 2.0);
        let possible = Vec::from_iter(
            (0..so_far.len()).filter(|&nth| at_risk[nth].round() >= fewest && protection.allows(so_far[nth])),
        );
        let is_wanted = |&nth: &usize| wanted.iter().any(|&time| time as f32 == self.times[nth] as f32);
        let (mut chosen, mut before) = (Vec::new(), 0.0);
        for (place, &nth) in possible.iter().enumerate() {
            let (events, rest) = (so_far[nth] - before, &possible[place + 1..]);
            let is_chosen = match rest.iter().find(|later| is_wanted(later)).or(rest.last()) {
                Some(&next) if !is_wanted(&nth) => {
                    events >= step && protection.allows(so_far[next] - so_far[nth])
                }
                _ => !protection.is_exact() || protection.allows(events),
            };
            if is_chosen {
                chosen.push(nth);
                before = so_far[nth];
            }
        }
        chosen
    }

    fn points(&self, wanted: &[f64], protection: Protection) -> Vec<SurvivalPoint> {
        let hazards = Vec::from_iter(
            self.tables.iter().map(|table| table.cumulative_hazards(protection.count_variance)),
        );
        let (at_risk, events) = (self.mean(|table| &table.at_risk), self.mean(|table| &table.events));
        let so_far = Vec::from_iter(
            (1..=hazards.iter().map(Vec::len).min().unwrap_or(0))
                .map(|intervals| events[..intervals].iter().sum::<f64>()),
        );
        let (mut points, mut highest, mut counted) = (Vec::new(), 0.0f64, 0);
        for nth in self.published([&at_risk, &so_far], wanted, protection) {
            let Ok(pooled) = Coefficient::pooled(
                "",
                &Vec::from_iter(hazards.iter().map(|hazards| hazards[nth])),
                f64::INFINITY,
            ) else {
                continue;
            };
            // Noise could make the curve rise.
            highest = highest.max(pooled.estimate);
            let reach = pooled.interval.1 - pooled.estimate;
            let events = published_count(so_far[nth], !protection.is_exact()).saturating_sub(counted);
            counted += events;
            points.push(SurvivalPoint {
                time: self.times[nth],
                at_risk: published_count(at_risk[nth], !protection.is_exact()),
                events,
                survival: (-highest).exp(),
                interval: ((-highest - reach).exp(), (reach - highest).exp().min(1.0)),
            });
        }
        points
    }
}

impl Curves {
    /// Starts the search for the grid of each group that the `check` lets through.
    fn grids(fit: FinishedFit, check: &CellCheck) -> Step {
        let grid = fit.time_grid();
        let is_allowed = |group: usize| !check.is_withheld(2 * group) && !check.is_withheld(2 * group + 1);
        Step::Grids((0..groups(fit).len()).map(|group| is_allowed(group).then(|| grid.clone())).collect())
    }

    /// Chooses the ticks, and the times of each life table.
    fn tables(&mut self, fit: FinishedFit, grids: &[Option<TimeGrid>]) -> Step {
        let ranges = grids.iter().flatten().map(|grid| grid.range(self.protection));
        if let Some((start, end)) =
            ranges.reduce(|(a, b), (c, d)| (a.min(c), b.max(d))).filter(|(start, end)| start < end)
        {
            let precision = fit.column(fit.formula.outcome.position).precision();
            let later = RoundStep::at_most(((end - start) / TICKS).max(precision))
                .above(start)
                .take_while(|&tick| tick <= end);
            self.ticks = (start == 0.0).then_some(0.0).into_iter().chain(later).collect();
        }
        Step::Tables(
            grids.iter().map(|grid| Some(grid.as_ref()?.times(wanted_times(fit), self.protection))).collect(),
        )
    }
}

impl Procedure for Curves {
    type Sums = CurveSums;

    fn is_asked(_: &Regression, survival: Option<&Survival>) -> bool {
        survival.is_some()
    }

    fn start(fit: FinishedFit, protection: Protection) -> Option<Self> {
        let check = CellCheck::new(protection.roll);
        Some(Self {
            protection,
            step: if check.is_open() { Step::Check(check) } else { Self::grids(fit, &check) },
            ticks: Vec::new(),
        })
    }

    fn fits(&self, fit: FinishedFit) -> bool {
        match &self.step {
            Step::Grids(grids) => grids.len() == groups(fit).len(),
            Step::Tables(times) => times.len() == groups(fit).len(),
            Step::Check(_) | Step::Done(_) => true,
        }
    }

    fn is_open(&self) -> bool {
        !matches!(self.step, Step::Done(_))
    }

    fn zero_sums(&self, fit: FinishedFit) -> CurveSums {
        let mut sums = CurveSums::default();
        let zero = |times: &Option<Vec<f64>>| {
            Some(TableSums {
                table: LifeTableSums::zero(times.as_ref()?),
                at_ticks: RiskSums::zero(&self.ticks),
            })
        };
        match &self.step {
            Step::Check(check) => sums.check = check.zero_sums(2 * groups(fit).len()),
            Step::Grids(grids) => {
                sums.grids = grids.iter().map(|grid| Some(grid.as_ref()?.zero_sums())).collect()
            }
            Step::Tables(times) => sums.tables = vec![times.iter().map(zero).collect(); fit.draws()],
            Step::Done(_) => {}
        }
        sums
    }

    fn sums(&self, site: SiteFit, _: &mut Caches) -> CurveSums {
        let (mut sums, weights, key) =
            (CurveSums::default(), site.weights_for(NAME), |group: u64| Seed(group).named(NAME));
        // Without imputations the counts are sent once, and their lasting noise is enough.
        let of_draw = |draw: usize| {
            if site.fit.draws() > 1 { weights.freshened(Seed(draw as u64)) } else { site.weights }
        };
        match &self.step {
            Step::Check(check) => {
                let counts = site.each_draw(|draw| {
                    Vec::from_iter(episodes(site, draw).iter().flat_map(|rows| Episode::count_patients(rows)))
                });
                let fewest = |cell: usize| {
                    counts
                        .iter()
                        .map(|counts| counts[cell])
                        .filter(|&count| count > 0.0)
                        .reduce(f64::min)
                        .unwrap_or(0.0)
                };
                sums.check = check.sums(
                    &Vec::from_iter((0..2 * groups(site.fit).len()).map(fewest)),
                    site.secret.rule,
                    weights,
                );
            }
            Step::Grids(grids) => {
                let each = (0..).zip(grids).zip(episodes(site, 0));
                sums.grids = each
                    .map(|((group, grid), rows)| {
                        Some(grid.as_ref()?.sums(&rows, key(group).named("grid"), of_draw(0)))
                    })
                    .collect();
            }
            Step::Tables(times) => {
                sums.tables = site.each_draw(|draw| {
                    let of_group = |((group, times), rows): ((u64, &Option<Vec<f64>>), Vec<Episode>)| {
                        let table = LifeTableSums::of(&rows, times.as_ref()?, key(group), of_draw(draw));
                        Some(TableSums {
                            table,
                            at_ticks: RiskSums::of(
                                &rows,
                                &self.ticks,
                                key(group).named("ticks"),
                                of_draw(draw),
                            ),
                        })
                    };
                    (0..).zip(times).zip(episodes(site, draw)).map(of_group).collect()
                })
            }
            Step::Done(_) => {}
        }
        sums
    }

    fn absorb(&mut self, fit: FinishedFit, sums: &CurveSums) {
        self.step = match std::mem::replace(&mut self.step, Step::Done(Vec::new())) {
            Step::Check(mut check) => {
                sums.check.iter().for_each(|sums| check.absorb(sums));
                if check.is_open() { Step::Check(check) } else { Self::grids(fit, &check) }
            }
            Step::Grids(mut grids) => {
                grids
                    .iter_mut()
                    .flatten()
                    .zip(sums.grids.iter().flatten())
                    .for_each(|(grid, sums)| grid.absorb(sums, self.protection));
                if grids.iter().flatten().any(TimeGrid::is_open) {
                    Step::Grids(grids)
                } else {
                    self.tables(fit, &grids)
                }
            }
            Step::Tables(times) => {
                let of_group = |(group, times): (usize, Option<Vec<f64>>)| {
                    let (times, draws) =
                        (times?, Vec::from_iter(sums.tables.iter().flat_map(|groups| &groups[group])));
                    let at_risk = Vec::from_iter(draws.iter().map(|sums| sums.at_ticks.at_risk()));
                    let at_ticks = (0..self.ticks.len())
                        .map(|tick| {
                            at_risk.iter().map(|counts| counts[tick]).sum::<f64>() / draws.len() as f64
                        })
                        .collect();
                    Some(GroupTables {
                        tables: draws.iter().map(|sums| LifeTable::new(&sums.table, &times)).collect(),
                        times,
                        at_ticks,
                    })
                };
                Step::Done(times.into_iter().enumerate().map(of_group).collect())
            }
            done @ Step::Done(_) => done,
        };
    }

    fn report(&self, fit: FinishedFit, findings: &mut Findings) {
        let (Step::Done(all), protection) = (&self.step, self.protection) else { return };
        let (mut withheld, mut lacking) = (Vec::new(), Vec::new());
        for ((group, _), tables) in groups(fit).into_iter().zip(all) {
            let points =
                tables.as_ref().map_or(Vec::new(), |tables| tables.points(wanted_times(fit), protection));
            let Some(tables) = tables.as_ref().filter(|_| !points.is_empty()) else {
                withheld.push(group);
                continue;
            };
            let absent = wanted_times(fit)
                .iter()
                .filter(|&&time| points.iter().all(|point| point.time as f32 != time as f32));
            lacking.extend(absent.map(|time| format!("{time} for {group:?}")));
            let count = |&count: &f64| {
                protection.allows(count).then(|| published_count(count, !protection.is_exact()))
            };
            let at_risk = self.ticks.iter().copied().zip(tables.at_ticks.iter().map(count)).collect();
            let start = tables.times.first().copied().unwrap_or(0.0);
            findings.curves.push(SurvivalCurve { group: group.into(), start, points, at_risk });
        }
        let (outcome, late) = (&fit.formula.name, findings.curves.iter().filter(|curve| curve.start > 0.0));
        let late =
            Vec::from_iter(late.map(|curve| format!("at {} for {:?}", curve.start as f32, curve.group)));
        findings.warnings.extend((!late.is_empty()).then(|| format!(
            "The curves of {outcome:?} start {}, since too few have entered before. Each is the survival of those who reach its start, so curves with different starts cannot be compared by their heights.",
            late.join(", and ")
        )));
        findings.warnings.extend(quoted(withheld).map(|withheld| format!(
            "The survival analysis of {outcome:?} has no curve for {withheld}, where there are no patients, or too few patients or events."
        )));
        findings.warnings.extend((!lacking.is_empty()).then(|| format!(
            "The curves of {outcome:?} lack the time {}. Too few patients are at risk then, or too few events come before it or since the time before. Choose other times under `at`.",
            lacking.join(", and ")
        )));
    }
}
