//! Making a row keep to the rules: first by deduction, and then by the least change to the imputed values.

use nalgebra::{DMatrix, DVector};

use super::constrained_row::{CellStatus, ConstrainedRow, Violation};
use super::expression::CellValue;
use super::rule_set::RuleGroup;
use crate::data::{ColumnIndex, Domain};

/// The most Gauss-Newton steps in one projection.
const NEWTON_STEPS: usize = 30;
/// A step is tried at this many lengths, each half of the last.
const HALVINGS: i32 = 8;
/// The step of a finite difference, in standard deviations.
const DIFFERENCE_STEP: f64 = 1e-3;
/// Damping keeps rules that say the same from making a step singular. This part is in a residual's squared
/// unit.
const DAMPING: f64 = 1e-2;
/// This part of the damping is a share of a residual's squared slope.
const RELATIVE_DAMPING: f64 = 1e-13;
/// Where slopes lead nowhere, a number is tried at these many standard deviations from its imputed value.
const JUMPS: [f64; 10] = [-0.5, 0.5, -1.0, 1.0, -2.0, 2.0, -3.0, 3.0, -5.0, 5.0];
const MOVES_PER_UNKNOWN: usize = 8;
/// In rounding, a number is tried up to this many steps of its last digit away.
const MAX_STEPS_AWAY: u32 = 16;
/// Such a try may add no more than this to a number's cost, which is the cost of five standard deviations.
const MAX_ROUNDING_COST: f64 = 12.5;
/// A formula fixes a number if it fails at this many of the column's standard deviations to either side.
const FIXED_WITHIN: f64 = 0.25;
/// A smaller gain than this is a rounding error.
const MIN_GAIN: f64 = 1e-12;

/// How readily a cell may be changed.
pub(crate) enum Leeway {
    /// A number's standard deviation.
    Sd(f64),
    /// For each category, the negative logarithm of its probability.
    Costs(Vec<f64>),
}

/// A cell that the solver may change, with its imputed value.
pub(crate) struct Unknown {
    pub(crate) column: ColumnIndex,
    pub(crate) imputed: f64,
    pub(crate) leeway: Leeway,
}

impl Unknown {
    /// The negative log probability of `value`, up to a constant.
    fn cost(&self, value: f64) -> f64 {
        match &self.leeway {
            Leeway::Sd(sd) => 0.5 * ((value - self.imputed) / sd).powi(2),
            Leeway::Costs(costs) => costs[value as usize],
        }
    }
}

/// A number that a Gauss-Newton step may move, and where it stands before that step.
struct Movable {
    column: ColumnIndex,
    sd: f64,
    domain: Domain,
    start: f64,
}

impl Movable {
    /// Where the `share` of a `change` leads, which is given in standard deviations.
    fn target(&self, change: f64, share: f64) -> f64 {
        self.start + share * self.sd * change
    }

    /// Whether the number stands at an end of its domain, and the `change` leads beyond that.
    fn is_stuck(&self, change: f64) -> bool {
        let target = self.target(change, 1.0);
        change != 0.0 && self.domain.clamp(target) == self.start && target != self.start
    }
}

/// By how much the `measure` of the residuals falls. It is taken term by term, so that one large residual
/// that stays as it is does not drown the others.
fn gain(before: &[Violation], after: &[Violation], measure: impl Fn(Violation) -> f64) -> f64 {
    before.iter().zip(after).map(|(&before, &after)| measure(before) - measure(after)).sum()
}

impl ConstrainedRow<'_> {
    /// Whether all of the group's rules hold, up to rounding.
    pub(crate) fn is_met(&mut self, group: &RuleGroup) -> bool {
        self.residuals(group, true).iter().all(|residual| residual.excess() == 0.0)
    }

    /// The residuals that the group would have with `value` in `column`.
    fn residuals_with(
        &mut self,
        group: &RuleGroup,
        column: ColumnIndex,
        value: f64,
        is_rounded: bool,
    ) -> Vec<Violation> {
        let before = std::mem::replace(&mut self.chosen[column], value);
        let residuals = self.residuals(group, is_rounded);
        self.chosen[column] = before;
        residuals
    }

    /// Settles each missing cell for which the rules leave one value, and returns their columns.
    pub(crate) fn deduce(&mut self) -> Vec<ColumnIndex> {
        let mut settled = Vec::new();
        for group in &self.rule_set.groups {
            // Nothing follows from a value that is only known to lie beyond a limit.
            let censored =
                group.columns.iter().filter(|&&column| self.status[column] == CellStatus::Censored);
            let censored = Vec::from_iter(censored.map(|&column| (column, self.chosen[column])));
            censored.iter().for_each(|&(column, _)| self.chosen[column] = f64::NAN);
            loop {
                let (before, unknown_columns) = (settled.len(), Vec::from_iter(self.unknowns(group)));
                for column in unknown_columns {
                    if self.status[column] == CellStatus::Missing
                        && let Some(value) = self.only_value(group, column)
                    {
                        self.settle(column, value);
                        settled.push(column);
                    }
                }
                if settled.len() == before {
                    break;
                }
            }
            censored.into_iter().for_each(|(column, value)| self.chosen[column] = value);
        }
        self.evaluate();
        settled
    }

    /// The value of a missing cell, if the rules leave only one.
    fn only_value(&mut self, group: &RuleGroup, column: ColumnIndex) -> Option<f64> {
        if !group.rules.iter().any(|rule| rule.inputs.contains(&column)) {
            return None;
        }
        let (baseline, definition) = (self.residuals(group, false), &self.rule_set.schema.columns[column]);
        if self.values[column] != CellValue::Open {
            return None;
        }
        let fails = |row: &mut Self, value| {
            gain(&baseline, &row.residuals_with(group, column, value, false), Violation::excess) < 0.0
        };
        let Some(scale) = definition.scale() else {
            let categories = (0..definition.labels()?.len()).map(|category| category as f64);
            let possible = Vec::from_iter(categories.filter(|&category| !fails(self, category)).take(2));
            return (possible.len() == 1).then(|| possible[0]);
        };
        let (domain, reach) = (self.domain(column)?, FIXED_WITHIN * scale.unit());
        let unknown = Unknown { column, imputed: domain.clamp(scale.mean), leeway: Leeway::Sd(scale.unit()) };
        self.chosen[column] = unknown.imputed;
        self.project(group, &[&unknown]);
        let value = std::mem::replace(&mut self.chosen[column], f64::NAN);
        let is_fixed = group.rules.iter().any(|rule| rule.is_equation())
            && !fails(self, value)
            && [value - reach, value + reach].into_iter().all(|near| fails(self, near));
        is_fixed.then(|| domain.admit(value))
    }

    /// Changes the `unknowns` as little as the group's rules demand. Returns the rules that recorded cells
    /// break.
    pub(crate) fn solve(&mut self, group: &RuleGroup, unknowns: &[Unknown]) -> Vec<usize> {
        let mut numbers =
            Vec::from_iter(unknowns.iter().filter(|unknown| matches!(unknown.leeway, Leeway::Sd(_))));
        let jumps = |row: &Self, unknown: &Unknown| match (&unknown.leeway, row.domain(unknown.column)) {
            (Leeway::Costs(costs), _) => (0..costs.len()).map(|category| category as f64).collect(),
            (Leeway::Sd(sd), domain) => Vec::from_iter(
                domain.iter().flat_map(|domain| JUMPS.map(|jump| domain.admit(unknown.imputed + jump * sd))),
            ),
        };
        for _ in 0..MOVES_PER_UNKNOWN * unknowns.len() {
            self.project(group, &numbers);
            if !self.move_one(group, unknowns, false, jumps) {
                break;
            }
        }
        let mut broken = self.broken(group);

        let coarseness = |unknown: &Unknown| {
            self.domain(unknown.column).map_or(0.0, |domain| unknown.cost(unknown.imputed + domain.step()))
        };
        let is_moved = |unknown: &Unknown| self.chosen[unknown.column] != unknown.imputed;
        numbers.sort_by(|left, right| {
            is_moved(left).cmp(&is_moved(right)).then(coarseness(left).total_cmp(&coarseness(right)))
        });
        self.round(group, &numbers, if broken.is_empty() { MAX_STEPS_AWAY } else { 0 });
        let neighbours = |row: &Self, unknown: &Unknown| match row.domain(unknown.column) {
            Some(domain) => {
                [-1.0, 1.0].map(|sign| domain.admit(row.chosen[unknown.column] + sign * domain.step())).into()
            }
            None => jumps(row, unknown),
        };
        for _ in 0..unknowns.len() {
            if !self.move_one(group, unknowns, true, neighbours) {
                break;
            }
        }
        // Only what fails both before and after rounding is the recorded cells' fault.
        let still_broken = self.broken(group);
        broken.retain(|rule| still_broken.contains(rule));
        self.residuals(group, true);
        broken
    }

    /// Rounds the last of the `numbers` first, and lets the others make up for it. Whole numbers may give a
    /// recorded product in one way only, so the first is also tried up to so many `steps` away.
    fn round(&mut self, group: &RuleGroup, numbers: &[&Unknown], steps: u32) {
        let start = Vec::from_iter(numbers.iter().map(|unknown| self.chosen[unknown.column]));
        let Some(step) = numbers.last().and_then(|unknown| self.domain(unknown.column)).map(Domain::step)
        else {
            return;
        };
        let mut best: Option<(Vec<Violation>, Vec<f64>)> = None;
        let steps = if numbers.len() > 1 { steps } else { 0 };
        for away in [0.0]
            .into_iter()
            .chain((1..=steps).flat_map(|distance| [f64::from(distance), -f64::from(distance)]))
        {
            numbers.iter().zip(&start).for_each(|(unknown, &value)| self.chosen[unknown.column] = value);
            for (place, unknown) in numbers.iter().enumerate().rev() {
                let shift = if place + 1 == numbers.len() { away * step } else { 0.0 };
                self.choose(unknown.column, self.chosen[unknown.column] + shift);
                self.project(group, &numbers[..place]);
            }
            let is_near = |(unknown, &start): (&&Unknown, &f64)| {
                unknown.cost(self.chosen[unknown.column]) < unknown.cost(start) + MAX_ROUNDING_COST
            };
            let is_near = away == 0.0 || numbers.iter().zip(&start).all(is_near);
            let residuals = self.residuals(group, true);
            if is_near
                && best.as_ref().is_none_or(|(best_residuals, _)| {
                    gain(best_residuals, &residuals, Violation::excess) > 0.0
                })
            {
                let is_met = residuals.iter().all(|residual| residual.excess() == 0.0);
                best = Some((residuals, numbers.iter().map(|unknown| self.chosen[unknown.column]).collect()));
                if is_met {
                    break;
                }
            }
        }
        numbers
            .iter()
            .zip(best.unwrap_or_default().1)
            .for_each(|(unknown, value)| self.chosen[unknown.column] = value);
    }

    /// Of each unknown's `options`, takes the one that mends the most for its cost, if any mends anything.
    /// Unless the row `is_rounded`, an option is judged after the numbers have made up for it.
    fn move_one(
        &mut self,
        group: &RuleGroup,
        unknowns: &[Unknown],
        is_rounded: bool,
        options: impl Fn(&Self, &Unknown) -> Vec<f64>,
    ) -> bool {
        let before = self.residuals(group, is_rounded);
        // Before rounding, what a search leaves at a bound is no reason to jump.
        let min_gain = if is_rounded { MIN_GAIN } else { MIN_GAIN.sqrt() };
        if before.iter().all(|residual| residual.excess() <= min_gain) {
            return false;
        }
        let values = |row: &Self| Vec::from_iter(unknowns.iter().map(|unknown| row.chosen[unknown.column]));
        let set = |row: &mut Self, values: &[f64]| {
            unknowns.iter().zip(values).for_each(|(unknown, &value)| row.chosen[unknown.column] = value)
        };
        let cost = |values: &[f64]| {
            unknowns.iter().zip(values).map(|(unknown, &value)| unknown.cost(value)).sum::<f64>()
        };
        let (start, mut best) = (values(self), None::<(f64, Vec<f64>)>);
        for unknown in unknowns {
            for value in options(self, unknown) {
                self.chosen[unknown.column] = value;
                if !is_rounded && matches!(unknown.leeway, Leeway::Costs(_)) {
                    self.project(group, &Vec::from_iter(unknowns));
                }
                let (mended, now) =
                    (gain(&before, &self.residuals(group, is_rounded), Violation::excess), values(self));
                let price = (cost(&now) - cost(&start)).max(MIN_GAIN) / mended;
                if mended > min_gain && best.as_ref().is_none_or(|&(best_price, _)| price < best_price) {
                    best = Some((price, now));
                }
                set(self, &start);
            }
        }
        let Some((_, values)) = best else { return false };
        set(self, &values);
        true
    }

    /// Moves the `numbers` onto the rules by Gauss-Newton steps of least norm, in standard deviations. A
    /// number that reaches an end of its domain stays there.
    fn project(&mut self, group: &RuleGroup, numbers: &[&Unknown]) {
        let movable = |unknown: &&Unknown| match unknown.leeway {
            Leeway::Sd(sd) => {
                let column = unknown.column;
                Some(Movable { column, sd, domain: self.domain(column)?, start: self.chosen[column] })
            }
            Leeway::Costs(_) => None,
        };
        let mut free = Vec::from_iter(numbers.iter().filter_map(movable));
        for _ in 0..NEWTON_STEPS {
            if free.is_empty() {
                return;
            }
            free.iter_mut().for_each(|number| number.start = self.chosen[number.column]);
            let before = self.residuals(group, false);
            let Some(changes) = self.least_changes(group, &free, &before) else { return };
            if let Some(stuck) =
                free.iter().zip(&changes).position(|(number, &change)| number.is_stuck(change))
            {
                free.remove(stuck);
                continue;
            }
            let is_better = (0..HALVINGS).any(|halvings| {
                for (number, &change) in free.iter().zip(&changes) {
                    self.chosen[number.column] =
                        number.domain.clamp(number.target(change, 0.5f64.powi(halvings)));
                }
                let after = self.residuals(group, false);
                gain(&before, &after, |residual| (residual.size / residual.unit()).powi(2)) > MIN_GAIN
            });
            if !is_better {
                return free.iter().for_each(|number| self.chosen[number.column] = number.start);
            }
        }
    }

    /// One Gauss-Newton step of least norm, from the residuals `before` it; `None` if all rules are met, or
    /// the step is singular.
    fn least_changes(
        &mut self,
        group: &RuleGroup,
        free: &[Movable],
        before: &[Violation],
    ) -> Option<DVector<f64>> {
        // Rules that are met exactly are left out. If a step breaks one, the next takes it in.
        let unmet = Vec::from_iter((0..before.len()).filter(|&rule| before[rule].size != 0.0));
        if unmet.is_empty() {
            return None;
        }
        let mut slopes = DMatrix::zeros(unmet.len(), free.len());
        for (place, number) in free.iter().enumerate() {
            let [below, above] = [-DIFFERENCE_STEP, DIFFERENCE_STEP].map(|offset| {
                self.residuals_with(group, number.column, number.start + offset * number.sd, false)
            });
            for (row, &rule) in unmet.iter().enumerate() {
                let [down, up] = [before[rule].size - below[rule].size, above[rule].size - before[rule].size];
                // Where a finite difference crosses a bound, the other side has the whole slope.
                let rise = match (below[rule].size, above[rule].size) {
                    (0.0, _) => up,
                    (_, 0.0) => down,
                    _ => (down + up) / 2.0,
                };
                slopes[(row, place)] = rise / DIFFERENCE_STEP;
            }
        }
        let mut normal = &slopes * slopes.transpose();
        for (row, &rule) in unmet.iter().enumerate() {
            normal[(row, row)] +=
                RELATIVE_DAMPING * normal[(row, row)] + DAMPING * before[rule].unit().powi(2);
        }
        let sizes = DVector::from_iterator(unmet.len(), unmet.iter().map(|&rule| -before[rule].size));
        Some(slopes.transpose() * normal.cholesky()?.solve(&sizes))
    }
}
