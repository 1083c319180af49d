//! Making a row keep to the rules: by what they leave no doubt about, and then by the least change to what was chosen.

use nalgebra::{DMatrix, DVector};

use super::book::Group;
use super::expression::Value;
use super::worksheet::{Given, Residual, Worksheet};
use crate::data::{ColumnIndex, Domain};

const NEWTON_STEPS: usize = 30;
const HALVINGS: i32 = 8;
/// In standard deviations, for slopes by differences.
const NUDGE: f64 = 1e-3;
/// These keep rules that say the same from making a step singular: in a residual's unit, and of its squared slope.
const DAMPING: f64 = 1e-2;
const ROUNDING: f64 = 1e-13;
/// Where slopes lead nowhere, a number is tried at so many standard deviations from its guess.
const JUMPS: [f64; 10] = [-0.5, 0.5, -1.0, 1.0, -2.0, 2.0, -3.0, 3.0, -5.0, 5.0];
const MOVES_PER_UNKNOWN: usize = 8;
/// In rounding, a number is tried so many steps of its last digit away, at no more than the cost of five standard deviations.
const MOST_STEPS_AWAY: u32 = 16;
const MOST_COST: f64 = 12.5;
/// A formula fixes a number if it fails at this many of the column's standard deviations to either side.
const FIXED_WITHIN: f64 = 0.25;
/// A smaller gain is rounding.
const LEAST_GAIN: f64 = 1e-12;

/// How readily a cell may be changed.
pub(crate) enum Leeway {
    /// A number's standard deviation.
    Sd(f64),
    /// For each label, the negative logarithm of its probability.
    Costs(Vec<f64>),
}

pub(crate) struct Unknown {
    pub(crate) column: ColumnIndex,
    pub(crate) guess: f64,
    pub(crate) leeway: Leeway,
}

impl Unknown {
    fn cost(&self, value: f64) -> f64 {
        match &self.leeway {
            Leeway::Sd(sd) => 0.5 * ((value - self.guess) / sd).powi(2),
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

    /// Whether it stands at an end of its domain, and the `change` leads beyond that.
    fn is_stuck(&self, change: f64) -> bool {
        let target = self.target(change, 1.0);
        change != 0.0 && self.domain.clamp(target) == self.start && target != self.start
    }
}

/// Term by term, so that one large residual that stays as it is does not drown the others.
fn gain(before: &[Residual], after: &[Residual], measure: impl Fn(Residual) -> f64) -> f64 {
    before.iter().zip(after).map(|(&before, &after)| measure(before) - measure(after)).sum()
}

impl Worksheet<'_> {
    pub(crate) fn is_met(&mut self, group: &Group) -> bool {
        self.residuals(group, true).iter().all(|own| own.excess() == 0.0)
    }

    fn trying(&mut self, group: &Group, column: ColumnIndex, value: f64, is_rounded: bool) -> Vec<Residual> {
        let before = std::mem::replace(&mut self.chosen[column], value);
        let residuals = self.residuals(group, is_rounded);
        self.chosen[column] = before;
        residuals
    }

    /// Settles each gap for which the rules leave one value, and returns those.
    pub(crate) fn deduce(&mut self) -> Vec<ColumnIndex> {
        let mut settled = Vec::new();
        for group in &self.book.groups {
            // Nothing follows from a value that is only known to lie beyond a limit.
            let censored = group.columns.iter().filter(|&&own| self.given[own] == Given::Censored);
            let censored = Vec::from_iter(censored.map(|&own| (own, self.chosen[own])));
            censored.iter().for_each(|own| self.chosen[own.0] = f64::NAN);
            loop {
                let (before, gaps) = (settled.len(), Vec::from_iter(self.unknowns(group)));
                for column in gaps {
                    if self.given[column] == Given::Gap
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
        self.work_out();
        settled
    }

    fn only_value(&mut self, group: &Group, column: ColumnIndex) -> Option<f64> {
        if !group.steps.iter().any(|step| step.inputs.contains(&column)) {
            return None;
        }
        let (open, known) = (self.residuals(group, false), &self.book.schema.columns[column]);
        if self.values[column] != Value::Open {
            return None;
        }
        let fails = |sheet: &mut Self, value| {
            gain(&open, &sheet.trying(group, column, value, false), Residual::excess) < 0.0
        };
        let Some(scale) = known.scale() else {
            let labels = (0..known.labels()?.len()).map(|label| label as f64);
            let possible = Vec::from_iter(labels.filter(|&label| !fails(self, label)).take(2));
            return (possible.len() == 1).then(|| possible[0]);
        };
        let (domain, reach) = (self.domain(column)?, FIXED_WITHIN * scale.unit());
        let unknown = Unknown { column, guess: domain.clamp(scale.mean), leeway: Leeway::Sd(scale.unit()) };
        self.chosen[column] = unknown.guess;
        self.project(group, &[&unknown]);
        let value = std::mem::replace(&mut self.chosen[column], f64::NAN);
        let is_fixed = group.steps.iter().any(|step| step.is_equation())
            && !fails(self, value)
            && [value - reach, value + reach].into_iter().all(|near| fails(self, near));
        is_fixed.then(|| domain.admit(value))
    }

    /// Changes the `unknowns` as little as the group's rules demand. Returns the rules that recorded cells break.
    pub(crate) fn solve(&mut self, group: &Group, unknowns: &[Unknown]) -> Vec<usize> {
        let mut numbers = Vec::from_iter(unknowns.iter().filter(|own| matches!(own.leeway, Leeway::Sd(_))));
        let jumps = |sheet: &Self, own: &Unknown| match (&own.leeway, sheet.domain(own.column)) {
            (Leeway::Costs(costs), _) => (0..costs.len()).map(|label| label as f64).collect(),
            (Leeway::Sd(sd), domain) => Vec::from_iter(
                domain.iter().flat_map(|domain| JUMPS.map(|jump| domain.admit(own.guess + jump * sd))),
            ),
        };
        for _ in 0..MOVES_PER_UNKNOWN * unknowns.len() {
            self.project(group, &numbers);
            if !self.move_one(group, unknowns, false, jumps) {
                break;
            }
        }
        let mut broken = self.broken(group);

        let coarseness =
            |own: &Unknown| self.domain(own.column).map_or(0.0, |domain| own.cost(own.guess + domain.step()));
        let is_moved = |own: &Unknown| self.chosen[own.column] != own.guess;
        numbers.sort_by(|a, b| is_moved(a).cmp(&is_moved(b)).then(coarseness(a).total_cmp(&coarseness(b))));
        self.round(group, &numbers, if broken.is_empty() { MOST_STEPS_AWAY } else { 0 });
        let steps = |sheet: &Self, own: &Unknown| match sheet.domain(own.column) {
            Some(domain) => {
                [-1.0, 1.0].map(|way| domain.admit(sheet.chosen[own.column] + way * domain.step())).into()
            }
            None => jumps(sheet, own),
        };
        for _ in 0..unknowns.len() {
            if !self.move_one(group, unknowns, true, steps) {
                break;
            }
        }
        // Only what fails both before and after rounding is the recorded cells' fault.
        let still = self.broken(group);
        broken.retain(|rule| still.contains(rule));
        self.residuals(group, true);
        broken
    }

    /// Rounds the last of the `numbers` first, and lets the others make up for it. Whole numbers may give a recorded product
    /// in one way only, so the first is also tried up to so many `steps` away.
    fn round(&mut self, group: &Group, numbers: &[&Unknown], steps: u32) {
        let start = Vec::from_iter(numbers.iter().map(|own| self.chosen[own.column]));
        let Some(step) = numbers.last().and_then(|own| self.domain(own.column)).map(Domain::step) else {
            return;
        };
        let mut best: Option<(Vec<Residual>, Vec<f64>)> = None;
        let steps = if numbers.len() > 1 { steps } else { 0 };
        for away in [0.0].into_iter().chain((1..=steps).flat_map(|own| [f64::from(own), -f64::from(own)])) {
            numbers.iter().zip(&start).for_each(|(own, &value)| self.chosen[own.column] = value);
            for (place, own) in numbers.iter().enumerate().rev() {
                let shift = if place + 1 == numbers.len() { away * step } else { 0.0 };
                self.choose(own.column, self.chosen[own.column] + shift);
                self.project(group, &numbers[..place]);
            }
            let is_near = |(own, &start): (&&Unknown, &f64)| {
                own.cost(self.chosen[own.column]) < own.cost(start) + MOST_COST
            };
            let is_near = away == 0.0 || numbers.iter().zip(&start).all(is_near);
            let residuals = self.residuals(group, true);
            if is_near && best.as_ref().is_none_or(|own| gain(&own.0, &residuals, Residual::excess) > 0.0) {
                let is_met = residuals.iter().all(|own| own.excess() == 0.0);
                best = Some((residuals, numbers.iter().map(|own| self.chosen[own.column]).collect()));
                if is_met {
                    break;
                }
            }
        }
        numbers
            .iter()
            .zip(best.unwrap_or_default().1)
            .for_each(|(own, value)| self.chosen[own.column] = value);
    }

    /// Of each unknown's `options`, takes the one that mends the most for its cost, if any mends anything. Unless the
    /// row `is_rounded`, an option is judged after the numbers have made up for it.
    fn move_one(
        &mut self,
        group: &Group,
        unknowns: &[Unknown],
        is_rounded: bool,
        options: impl Fn(&Self, &Unknown) -> Vec<f64>,
    ) -> bool {
        let before = self.residuals(group, is_rounded);
        // Before rounding, what a search leaves at a bound is no reason to jump.
        let least = if is_rounded { LEAST_GAIN } else { LEAST_GAIN.sqrt() };
        if before.iter().all(|own| own.excess() <= least) {
            return false;
        }
        let values = |sheet: &Self| Vec::from_iter(unknowns.iter().map(|own| sheet.chosen[own.column]));
        let set = |sheet: &mut Self, values: &[f64]| {
            unknowns.iter().zip(values).for_each(|(own, &value)| sheet.chosen[own.column] = value)
        };
        let cost =
            |values: &[f64]| unknowns.iter().zip(values).map(|(own, &value)| own.cost(value)).sum::<f64>();
        let (start, mut best) = (values(self), None::<(f64, Vec<f64>)>);
        for own in unknowns {
            for value in options(self, own) {
                self.chosen[own.column] = value;
                if !is_rounded && matches!(own.leeway, Leeway::Costs(_)) {
                    self.project(group, &Vec::from_iter(unknowns));
                }
                let (mended, now) =
                    (gain(&before, &self.residuals(group, is_rounded), Residual::excess), values(self));
                let price = (cost(&now) - cost(&start)).max(LEAST_GAIN) / mended;
                if mended > least && best.as_ref().is_none_or(|best| price < best.0) {
                    best = Some((price, now));
                }
                set(self, &start);
            }
        }
        let Some((_, values)) = best else { return false };
        set(self, &values);
        true
    }

    /// Gauss-Newton steps of least norm, in standard deviations. A number that reaches an end of its domain stays there.
    fn project(&mut self, group: &Group, numbers: &[&Unknown]) {
        let movable = |own: &&Unknown| match own.leeway {
            Leeway::Sd(sd) => {
                let column = own.column;
                Some(Movable { column, sd, domain: self.domain(column)?, start: self.chosen[column] })
            }
            Leeway::Costs(_) => None,
        };
        let mut free = Vec::from_iter(numbers.iter().filter_map(movable));
        for _ in 0..NEWTON_STEPS {
            if free.is_empty() {
                return;
            }
            free.iter_mut().for_each(|own| own.start = self.chosen[own.column]);
            let before = self.residuals(group, false);
            let Some(changes) = self.least_changes(group, &free, &before) else { return };
            if let Some(stuck) = free.iter().zip(&changes).position(|(own, &change)| own.is_stuck(change)) {
                free.remove(stuck);
                continue;
            }
            let is_better = (0..HALVINGS).any(|halvings| {
                for (own, &change) in free.iter().zip(&changes) {
                    self.chosen[own.column] = own.domain.clamp(own.target(change, 0.5f64.powi(halvings)));
                }
                let after = self.residuals(group, false);
                gain(&before, &after, |own| (own.size / own.unit()).powi(2)) > LEAST_GAIN
            });
            if !is_better {
                return free.iter().for_each(|own| self.chosen[own.column] = own.start);
            }
        }
    }

    /// One such step, from the residuals `before` it. `None` if all rules are met, or the step is singular.
    fn least_changes(
        &mut self,
        group: &Group,
        free: &[Movable],
        before: &[Residual],
    ) -> Option<DVector<f64>> {
        // Rules that are met exactly are left out. If a step breaks one, the next takes it in.
        let unmet = Vec::from_iter((0..before.len()).filter(|&step| before[step].size != 0.0));
        if unmet.is_empty() {
            return None;
        }
        let mut slopes = DMatrix::zeros(unmet.len(), free.len());
        for (place, own) in free.iter().enumerate() {
            let [below, above] =
                [-NUDGE, NUDGE].map(|way| self.trying(group, own.column, own.start + way * own.sd, false));
            for (row, &step) in unmet.iter().enumerate() {
                let [down, up] = [before[step].size - below[step].size, above[step].size - before[step].size];
                // Where a nudge crosses a bound, the other side has the whole slope.
                let rise = match (below[step].size, above[step].size) {
                    (0.0, _) => up,
                    (_, 0.0) => down,
                    _ => (down + up) / 2.0,
                };
                slopes[(row, place)] = rise / NUDGE;
            }
        }
        let mut normal = &slopes * slopes.transpose();
        for (row, &step) in unmet.iter().enumerate() {
            normal[(row, row)] += ROUNDING * normal[(row, row)] + DAMPING * before[step].unit().powi(2);
        }
        let sizes = DVector::from_iterator(unmet.len(), unmet.iter().map(|&step| -before[step].size));
        Some(slopes.transpose() * normal.cholesky()?.solve(&sizes))
    }
}
