//! The score test of proportional hazards (Grambsch and Therneau, 1994), as R's `cox.zph` makes it by default.
//!
//! It asks whether a coefficient changes with one minus the pooled Kaplan-Meier curve, which comes from a grid.

use nalgebra::{DMatrix, DVector};
use serde::{Deserialize, Serialize};

use super::procedure::{Findings, FinishedFit, Procedure, SiteFit};
use crate::analysis::design::{Intercept, Term};
use crate::analysis::estimation::{meat, pin};
use crate::analysis::summaries::{Episode, GridSums, LifeTable, LifeTableSums, TimeGrid};
use crate::disclosure::{CellCheck, CellCheckSums, Covered, Flag, Protection, disclosable};
use crate::math::glm::Family;
use crate::math::random::Seed;
use crate::results::{ALL_TERMS, Repeated, Statistic, StatisticKind, quoted};
use crate::settings::{Regression, Survival};
use crate::stage::Caches;
use crate::sums::{MAX_SUM, Sum, Symmetric, sum};

const NAME: &str = "proportional hazards";
/// Below this p-value, a warning says that a hazard ratio is an average over time.
const SURPRISING: f64 = 0.01;
/// Below this one, a warning says that imputations which assume proportional hazards bend the survival curves.
const DOUBTFUL: f64 = 0.05;
/// A smaller variance of the events' places on the time scale is rounding: they all happened at once, and there is nothing to test.
const LEAST_TIME_VARIANCE: f64 = 1e-7;

/// The share who have had the event, at each time of a grid.
#[derive(Clone, Serialize, Deserialize)]
struct TimeScale(Vec<(f64, f64)>);

/// What one imputation's information says of the scores for a change with time. Both matrices are stored column by column.
#[derive(Clone, Serialize, Deserialize)]
struct Adjustment {
    /// The part of those scores that follows from the scores for the coefficients themselves.
    projection: Vec<f64>,
    /// The variance of what is left.
    variance: Vec<f64>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Step {
    Grid(TimeGrid),
    LifeTable(Vec<f64>),
    Information(TimeScale),
    /// Only the adjusted scores are sent. The ratio of the two plain ones would give the time of a category's only event.
    Scores(TimeScale, Vec<Adjustment>),
    Done(Vec<Statistic>),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct ProportionalHazards {
    protection: Protection,
    /// Finds the terms with too few events. It has ended before the scores are summed.
    check: CellCheck,
    step: Step,
}

sum! {
    struct ScoreSums {
        scores: Vec<f64>,
        /// The variance that the secret weights add to each.
        noise: Vec<f64>,
        meat: Option<Symmetric>,
    }
}

disclosable! {
    /// A site's sums for one step, or their total. Whatever the step does not ask for is empty.
    #[derive(Default)]
    pub(super) struct HazardSums {
        check: Option<CellCheckSums>,
        grid: GridSums,
        table: LifeTableSums,
        out_of_range: Flag,
        /// For each imputation, the information with each event counted by the powers 0, 1 and 2 of its time's scale.
        information: Vec<Covered<[Symmetric; 3]>>,
        scores: Vec<Covered<ScoreSums>>,
    }
}

impl TimeScale {
    /// The share who have had the event just before a `time`, where times are multiples of a `precision`.
    fn at(&self, time: f64, precision: f64) -> f64 {
        let next = self.0.partition_point(|&(edge, _)| (edge as f32) < time as f32);
        match (next.checked_sub(1).map(|before| self.0[before]), self.0.get(next)) {
            (Some((start, from)), Some(&(end, to))) => {
                from + (to - from) * ((time - precision - start) / (end - start)).clamp(0.0, 1.0)
            }
            (last, _) => last.map_or(0.0, |(_, share)| share),
        }
    }
}

impl Adjustment {
    fn new([plain, first, second]: &[Symmetric; 3], unused: impl Iterator<Item = usize>) -> Option<Self> {
        let (mut plain, mut first) = (plain.matrix(), first.matrix());
        for term in unused {
            pin(&mut plain, term);
            first.fill_column(term, 0.0);
        }
        let information = plain.diagonal();
        let projection = &first * plain.cholesky()?.inverse();
        let mut variance = second.matrix() - &projection * first.transpose();
        for (term, information) in information.iter().enumerate() {
            if variance[(term, term)] < LEAST_TIME_VARIANCE * information {
                variance[(term, term)] = 0.0;
            }
        }
        Some(Self { projection: projection.data.into(), variance: variance.data.into() })
    }
}

/// Whether the scores' variance must come from the patients' own, because the information does not give it.
fn needs_meat(fit: FinishedFit) -> bool {
    fit.regression.robust || fit.formula.weights.is_some() || fit.has_repeated_events
}

/// For each term, a site's patients with an event in its categories, and those with one in the reference.
fn events_by_term(site: SiteFit) -> Vec<f64> {
    let (terms, cells) = (&site.fit.formula.terms, (site.cells)(0));
    let design = site.design(&cells);
    let is_in = |term: &Term, row: usize| {
        term.factors.iter().all(|factor| factor.category.is_none() || factor.value(cells.row(row)) > 0.0)
    };
    let count = |holds: &dyn Fn(usize) -> bool| {
        let events = design.rows.iter().zip(&design.observations).filter(|(_, row)| row.outcome > 0.0);
        site.frame.patients.among(events.map(|(&row, _)| row).filter(|&row| holds(row))).len() as f64
    };
    let of_term = |term: &Term| {
        let siblings = || terms.iter().filter(|other| other.written == term.written);
        [count(&|row| is_in(term, row)), count(&|row| !siblings().any(|other| is_in(other, row)))]
    };
    terms.iter().flat_map(of_term).collect()
}

/// Whether the score of a `term` would give away when a few events happened.
fn is_thin(check: &CellCheck, term: usize) -> bool {
    check.is_withheld(2 * term) || check.is_withheld(2 * term + 1)
}

/// The test of each of the plan's terms, and of all together.
fn tests(
    fit: FinishedFit,
    check: &CellCheck,
    adjustments: &[Adjustment],
    sums: &[Covered<ScoreSums>],
) -> Vec<Statistic> {
    let (formula, side) = (fit.formula, fit.formula.len());
    let variances = Vec::from_iter(adjustments.iter().zip(sums).map(|(adjustment, sums)| {
        sums.meat
            .as_ref()
            .map_or_else(|| DMatrix::from_column_slice(side, side, &adjustment.variance), Symmetric::matrix)
    }));
    let noise = |term: usize| {
        sums.iter().map(|sums| sums.noise[term]).sum::<f64>()
            / variances.iter().map(|matrix| matrix[(term, term)]).sum::<f64>()
    };
    let scores = sums.iter().map(|sums| DVector::from_column_slice(&sums.scores));
    let scores = Repeated::new(scores.zip(variances.iter().cloned()).collect(), f64::INFINITY);
    let test = |(name, mut terms): (&str, Vec<usize>)| {
        let varies =
            |term: usize| adjustments.iter().all(|adjustment| adjustment.variance[term * (side + 1)] > 0.0);
        terms.retain(|&term| fit.has_coefficient(term) && !is_thin(check, term) && varies(term));
        let noise = terms.iter().map(|&term| noise(term)).sum::<f64>() / terms.len() as f64;
        scores.score_test(StatisticKind::ProportionalHazards, name, &terms, noise)
    };
    let of_terms =
        formula.written.iter().enumerate().map(|(nth, name)| (name.as_str(), formula.terms_of(nth)));
    of_terms
        .chain((formula.written.len() > 1).then(|| (ALL_TERMS, formula.slopes().collect())))
        .filter_map(test)
        .collect()
}

impl Procedure for ProportionalHazards {
    type Sums = HazardSums;

    fn is_asked(regression: &Regression, survival: Option<&Survival>) -> bool {
        regression.family == Some(Family::Cox) && survival.is_none_or(|survival| survival.by.is_some())
    }

    /// Survival curves assume nothing of the hazards, unless they rest on a selection model.
    fn start(fit: FinishedFit, protection: Protection) -> Option<Self> {
        (fit.has_converged() && (fit.survival.is_none() || fit.has_selection_model)).then(|| Self {
            protection,
            check: CellCheck::new(protection.roll),
            step: Step::Grid(fit.time_grid()),
        })
    }

    fn fits(&self, fit: FinishedFit) -> bool {
        let Step::Scores(_, adjustments) = &self.step else { return true };
        !self.check.is_open()
            && adjustments.len() == fit.draws()
            && adjustments.iter().all(|adjustment| adjustment.projection.len() == fit.formula.len().pow(2))
    }

    fn is_open(&self) -> bool {
        !matches!(self.step, Step::Done(_))
    }

    fn zero_sums(&self, fit: FinishedFit) -> HazardSums {
        let (terms, mut sums) = (fit.formula.len(), HazardSums::default());
        sums.check = self.check.zero_sums(2 * terms);
        match &self.step {
            Step::Grid(grid) => sums.grid = grid.zero_sums(),
            Step::LifeTable(times) => sums.table = LifeTableSums::zero(times),
            Step::Information(_) => {
                sums.information = vec![Covered::empty([(); 3].map(|()| Symmetric::zero(terms))); fit.draws()]
            }
            Step::Scores(..) => {
                let meat = needs_meat(fit).then(|| Symmetric::zero(terms));
                sums.scores =
                    vec![
                        Covered::empty(ScoreSums { scores: vec![0.0; terms], noise: vec![0.0; terms], meat });
                        fit.draws()
                    ]
            }
            Step::Done(_) => {}
        }
        sums
    }

    fn sums(&self, site: SiteFit, _: &mut Caches) -> HazardSums {
        let (fit, mut sums, weights) = (site.fit, self.zero_sums(site.fit), site.weights_for(NAME));
        let (episodes, precision) = (
            || Episode::all(&site.design(&(site.cells)(0)), |_| true),
            fit.column(fit.formula.outcome.position).precision(),
        );
        if self.check.is_open() {
            sums.check = self.check.sums(&events_by_term(site), site.secret.rule, weights);
        }
        match &self.step {
            Step::Grid(grid) => sums.grid = grid.sums(&episodes(), Seed(0).named(NAME), weights),
            Step::LifeTable(times) => {
                sums.table = LifeTableSums::of(&episodes(), times, Seed(0).named(NAME), weights)
            }
            Step::Information(scale) => {
                sums.information = site.each_draw(|draw| {
                    let design = site.weighted_design(draw, NAME);
                    let sets = design.risk_sets(fit.estimates[draw].coefficients());
                    let at_power = |power: i32| {
                        sets.times_factor(|time| scale.at(time, precision).powi(power)).information()
                    };
                    design.weighting.covering([0, 1, 2].map(|power| Symmetric::lower_of(&at_power(power))))
                })
            }
            Step::Scores(scale, adjustments) => {
                sums.scores = site.each_draw(|draw| {
                    let (design, coefficients) =
                        (site.weighted_design(draw, NAME), fit.estimates[draw].coefficients());
                    let (sets, side) = (design.risk_sets(coefficients), fit.formula.len());
                    let projection = DMatrix::from_column_slice(side, side, &adjustments[draw].projection);
                    let with_time = sets.times_factor(|time| scale.at(time, precision)).score_residuals();
                    let mut scores = design.by_patient(&(with_time - projection * sets.score_residuals()));
                    (0..side)
                        .filter(|&term| is_thin(&self.check, term))
                        .for_each(|term| scores.fill_row(term, 0.0));
                    let meat = needs_meat(fit).then(|| {
                        let likelihood = design.at(coefficients, Intercept::PerSite);
                        meat(&design, &likelihood, &scores, site.secret.rule).0
                    });
                    design.weighting.covering(ScoreSums {
                        scores: scores.column_sum().data.into(),
                        noise: design.noise_in(&scores),
                        meat,
                    })
                })
            }
            Step::Done(_) => {}
        }
        if sums.is_within(MAX_SUM) {
            sums
        } else {
            HazardSums { out_of_range: Flag::raised_if(true), ..self.zero_sums(fit) }
        }
    }

    fn absorb(&mut self, fit: FinishedFit, sums: &HazardSums) {
        sums.check.iter().for_each(|sums| self.check.absorb(sums));
        self.step = match std::mem::replace(&mut self.step, Step::Done(Vec::new())) {
            _ if sums.out_of_range.is_raised() => return,
            Step::Grid(mut grid) => {
                grid.absorb(&sums.grid, self.protection);
                if grid.is_open() {
                    Step::Grid(grid)
                } else {
                    Step::LifeTable(grid.times(&[], self.protection))
                }
            }
            Step::LifeTable(times) => {
                let hazards = LifeTable::new(&sums.table, &times)
                    .cumulative_hazards(0.0)
                    .into_iter()
                    .map(|(hazard, _)| hazard);
                let shares = hazards.map(|hazard| -(-hazard).exp_m1()).chain(std::iter::repeat(1.0));
                Step::Information(TimeScale(times.into_iter().zip(shares).collect()))
            }
            Step::Information(scale) => {
                let each = sums.information.iter().zip(fit.estimates);
                let adjustments = each.map(|(information, estimate)| {
                    Adjustment::new(information, estimate.unused(fit.formula))
                });
                adjustments
                    .collect::<Option<_>>()
                    .map_or(Step::Done(Vec::new()), |adjustments| Step::Scores(scale, adjustments))
            }
            Step::Scores(_, adjustments) => Step::Done(tests(fit, &self.check, &adjustments, &sums.scores)),
            done @ Step::Done(_) => done,
        };
    }

    fn report(&self, fit: FinishedFit, findings: &mut Findings) {
        let Step::Done(tests) = &self.step else { return };
        let outcome = &fit.formula.name;
        let analysis = if fit.survival.is_some() { "survival analysis" } else { "regression" };
        if tests.is_empty() && fit.formula.slopes().any(|term| fit.has_coefficient(term)) {
            return findings.warnings.push(format!(
                "The {analysis} of {outcome:?} assumes proportional hazards, which could not be tested. That needs enough events in each category, at several times."
            ));
        }
        if fit.survival.is_some() {
            let is_doubtful = tests.iter().any(|test| test.p_value.is_some_and(|p_value| p_value < DOUBTFUL));
            return findings.warnings.extend(is_doubtful.then(|| format!(
                "The curves of {outcome:?} rest on imputations under [not_at_random], which assume proportional hazards. The data contradict that, so the curves are pulled towards each other's shape. Give the column a shift in place of a direction."
            )));
        }
        let thin =
            fit.formula.slopes().filter(|&term| fit.has_coefficient(term) && is_thin(&self.check, term));
        findings.warnings.extend(quoted(thin.map(|term| &fit.formula.terms[term].name)).map(|thin| format!(
            "In the regression of {outcome:?}, proportional hazards are not tested for {thin}, where it or its reference has too few events."
        )));
        let failing = tests.iter().filter(|test| {
            test.term != ALL_TERMS && test.p_value.is_some_and(|p_value| p_value < SURPRISING)
        });
        findings.warnings.extend(quoted(failing.map(|test| &test.term)).map(|failing| format!(
            "The hazards are not proportional for {failing} in the regression of {outcome:?}, so such a hazard ratio is an average over the follow-up. Show the curves with a [[survival]], or fit early and late periods apart."
        )));
        findings.statistics.extend_from_slice(tests);
    }
}
