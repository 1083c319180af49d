//! One row under the rules: what is given, what has been chosen for its gaps, and what follows from both.

use super::RuleKind;
use super::book::{Group, Rulebook, Step};
use super::expression::{BARELY, HOPELESS, Value};
use crate::data::{ABSENT, ColumnIndex, Domain, PerColumn, Remark, Rows};

/// A cell has 24 bits, and a formula may add up several cells' rounding.
const CELL_ROUNDING: f64 = 1e-6;
/// In slacks. A recorded value may come from inputs that were rounded only afterwards, so it may be off by
/// nearly a unit of its last digit.
const TOLERATED: f64 = 1.9;
/// The unit of a residual that has no slack.
const LEAST_UNIT: f64 = 1e-4;

/// It has no `Debug`, so that no value can reach a log.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Given {
    Recorded(Value),
    /// A result at a limit. It is recorded, and yet its value must be chosen.
    Censored,
    Gap,
    /// A gap whose value is not to be changed any more.
    Settled,
}

/// By how much one rule fails, and how much of that rounding explains.
#[derive(Clone, Copy, Default)]
pub(super) struct Residual {
    pub(super) size: f64,
    slack: f64,
}

impl Residual {
    fn exact(size: f64) -> Self {
        Self { size, slack: 0.0 }
    }

    /// Rules that conflict share the blame by how precisely each is recorded.
    pub(super) fn unit(self) -> f64 {
        self.slack.max(LEAST_UNIT)
    }

    pub(super) fn excess(self) -> f64 {
        (self.size.abs() - self.slack).max(0.0)
    }
}

pub(crate) struct Worksheet<'b> {
    pub(super) book: &'b Rulebook<'b>,
    pub(crate) given: PerColumn<Given>,
    /// For each cell that is not recorded exactly; NaN where nothing is chosen yet.
    pub(crate) chosen: PerColumn<f64>,
    /// Of the columns that rules use, as last worked out.
    pub(super) values: PerColumn<Value>,
    /// The cells whose values are narrower than their column's.
    domains: Vec<(ColumnIndex, Domain)>,
}

impl<'b> Worksheet<'b> {
    pub(crate) fn new(book: &'b Rulebook, rows: &Rows, row: u32) -> Self {
        let given =
            |&cell: &f32| if cell.is_nan() { Given::Gap } else { Given::Recorded(Value::Is(cell.into())) };
        let mut sheet = Self {
            book,
            given: rows.row(row).iter().map(given).collect(),
            chosen: vec![f64::NAN; rows.width()].into(),
            values: vec![Value::Open; if book.groups.is_empty() { 0 } else { rows.width() }].into(),
            domains: Vec::new(),
        };
        for (column, remark) in rows.remarks(row) {
            match (remark, book.schema.columns[column].scale()) {
                (Remark::OtherLabel(number), None) => {
                    sheet.given[column] = Given::Recorded(Value::Other(number.into()))
                }
                (Remark::Limit(limit), Some(scale)) => {
                    (sheet.given[column], sheet.chosen[column]) = (Given::Censored, limit.value.into());
                    sheet.domains.push((column, scale.domain().beyond(limit)));
                }
                _ => {}
            }
        }
        sheet
    }

    /// The values that a number may be given.
    pub(crate) fn domain(&self, column: ColumnIndex) -> Option<Domain> {
        let own = self.domains.iter().rfind(|own| own.0 == column).map(|own| own.1);
        own.or_else(|| Some(self.book.schema.columns[column].scale()?.domain()))
    }

    /// A number is brought into its domain.
    pub(crate) fn choose(&mut self, column: ColumnIndex, value: f64) {
        self.chosen[column] = self.domain(column).map_or(value, |domain| domain.admit(value));
    }

    pub(crate) fn settle(&mut self, column: ColumnIndex, value: f64) {
        (self.given[column], self.chosen[column]) = (Given::Settled, value);
    }

    /// What is known of a cell that is at a limit, or has a label that the schema lacks.
    pub(crate) fn remarked(&self, column: ColumnIndex) -> (Given, f64, Option<Domain>) {
        (self.given[column], self.chosen[column], self.domain(column))
    }

    /// Makes a gap the same as another row's [`Self::remarked`] cell, and returns `true`; unless it may not apply.
    pub(crate) fn repeat(
        &mut self,
        column: ColumnIndex,
        (given, chosen, domain): (Given, f64, Option<Domain>),
    ) -> bool {
        self.work_out();
        let applies = self.value(column) == Value::Open;
        if applies {
            (self.given[column], self.chosen[column]) = (given, chosen);
            self.domains.extend(domain.map(|domain| (column, domain)));
        }
        applies
    }

    /// Reopens the gaps that are not settled.
    pub(crate) fn forget_choices(&mut self) {
        for (chosen, &given) in self.chosen.iter_mut().zip(&self.given) {
            if given == Given::Gap {
                *chosen = f64::NAN;
            }
        }
        self.work_out();
    }

    /// Keeps this row's `column` within the bounds that the `other` row's known cells set for the same value.
    pub(crate) fn heed_bounds(&mut self, column: ColumnIndex, other: &Self) {
        let steps = self.book.groups.iter().flat_map(|group| &group.steps);
        for step in steps.filter(|step| !step.defines() && step.inputs.contains(&column)) {
            if let Some(&bound) = step.inputs.iter().find(|&&own| own != column)
                && let Given::Recorded(Value::Is(value)) = other.given[bound]
                && let (Some(domain), Some(_)) = (self.domain(column), self.domain(bound))
            {
                let is_ceiling = (step.kind == RuleKind::AtMost) == (step.column == column);
                self.domains.push((column, domain.cut_at(value, is_ceiling)));
            }
        }
    }

    /// What the cell holds now. The rules must have been [worked out](Self::work_out) since the last change.
    pub(crate) fn value(&self, column: ColumnIndex) -> Value {
        match self.values.get(column) {
            Some(&value) if value != Value::Open => value,
            _ => self.input(column),
        }
    }

    fn input(&self, column: ColumnIndex) -> Value {
        match (self.given[column], self.chosen[column]) {
            (Given::Recorded(value), _) => value,
            (_, chosen) if chosen.is_nan() => Value::Open,
            (_, chosen) => Value::Is(chosen),
        }
    }

    /// The row as a model is to see it. A cell that may not apply is not asked for.
    pub(crate) fn cells(&self) -> PerColumn<f32> {
        let cell = |column| match self.value(column) {
            Value::Is(value) => value as f32,
            Value::Open | Value::Other(_) => f32::NAN,
            Value::Undecided | Value::Absent => ABSENT,
        };
        self.given.keys().map(cell).collect()
    }

    /// Finds what applies, and what the formulas give.
    pub(crate) fn work_out(&mut self) {
        self.book.groups.iter().for_each(|group| drop(self.residuals(group, true)));
    }

    /// The same for one group, with a residual for each of its steps.
    pub(super) fn residuals(&mut self, group: &Group, is_rounded: bool) -> Vec<Residual> {
        group.columns.iter().for_each(|&column| self.values[column] = self.input(column));
        group.steps.iter().map(|step| self.take(step, is_rounded)).collect()
    }

    /// Writes what one rule says of its column, and returns by how much it fails.
    fn take(&mut self, step @ &Step { column, .. }: &Step, is_rounded: bool) -> Residual {
        let (result, given) = (step.expression.value(&self.values), self.given[column]);
        let shortfall = |wanted| Residual::exact(step.expression.shortfall(wanted, &self.values));
        match (step.kind, given, result) {
            (RuleKind::Applies, Given::Recorded(_) | Given::Censored, _) => return shortfall(true),
            (RuleKind::Applies, _, Value::Open) => self.values[column] = Value::Undecided,
            (RuleKind::Applies, _, Value::Is(0.0) | Value::Absent) => self.values[column] = Value::Absent,
            (RuleKind::Applies, ..) | (RuleKind::AtLeast | RuleKind::AtMost, _, Value::Absent) => {}
            (RuleKind::AtLeast | RuleKind::AtMost, ..) => return shortfall(true),
            (RuleKind::Derived, Given::Recorded(_) | Given::Censored, Value::Absent) => {
                return Residual::exact(HOPELESS);
            }
            (RuleKind::Derived, Given::Recorded(own), Value::Is(result)) => {
                let Value::Is(own) = step.codes.as_ref().map_or(own, |codes| own.decoded(codes)) else {
                    return Residual::default();
                };
                if step.expression.is_truth() {
                    return shortfall(own != 0.0);
                }
                let half_a_step = self.domain(column).map_or(0.0, |domain| domain.step() / 2.0);
                return Residual {
                    size: result - own,
                    slack: half_a_step.max(CELL_ROUNDING * own.abs().max(1.0)),
                };
            }
            (RuleKind::Derived, Given::Recorded(_), _) => {}
            _ if matches!(self.values[column], Value::Undecided | Value::Absent) => {}
            (RuleKind::Derived, _, Value::Is(result)) => return self.derive(step, result, is_rounded),
            (RuleKind::Derived, _, result) => self.values[column] = result,
        }
        Residual::default()
    }

    /// The residual is how far the `result` lies from what its column can hold.
    fn derive(&mut self, Step { column, codes, .. }: &Step, result: f64, is_rounded: bool) -> Residual {
        let (value, size, slack) = match (self.domain(*column), codes) {
            (Some(domain), _) => {
                let value = match self.given[*column] {
                    _ if !is_rounded => result,
                    Given::Censored => domain.admit(result),
                    _ => domain.round(result),
                };
                (value, result - domain.clamp(result), domain.step() / 2.0)
            }
            (None, codes) => {
                let distances = codes.iter().flatten().map(|code| result - code).enumerate();
                let (label, size) =
                    distances.min_by(|a, b| a.1.abs().total_cmp(&b.1.abs())).unwrap_or_default();
                (label as f64, size, CELL_ROUNDING)
            }
        };
        self.values[*column] = Value::Is(value);
        Residual { size, slack }
    }

    /// How many rules fail that a range of values would meet.
    pub(crate) fn unmet_conditions(&mut self) -> usize {
        let groups = &self.book.groups;
        let unmet = |group: &Group| {
            let all = self.residuals(group, true).into_iter().zip(&group.steps);
            all.filter(|(residual, step)| residual.excess() > 0.0 && !step.is_equation()).count()
        };
        groups.iter().map(unmet).sum()
    }

    /// The places of the group's rules that recorded cells break.
    pub(super) fn broken(&mut self, group: &Group) -> Vec<usize> {
        let all = self.residuals(group, false).into_iter().zip(&group.steps);
        let is_broken = |(own, step): &(Residual, &Step)| {
            let is_recorded = matches!(self.given[step.column], Given::Recorded(_) | Given::Censored);
            // A search stops a hair's breadth from a bound, and rounding does the rest.
            let searched = if self.unknowns(group).next().is_some() { BARELY.sqrt() } else { 0.0 };
            own.size.abs() > TOLERATED * own.slack + searched
                && (is_recorded || step.kind != RuleKind::Derived)
        };
        all.filter(is_broken).map(|(_, step)| step.rule).collect()
    }

    /// The cells of the group that a search may change.
    pub(crate) fn unknowns<'g>(&'g self, group: &'g Group) -> impl Iterator<Item = ColumnIndex> + 'g {
        let is_open = |&column: &ColumnIndex| matches!(self.given[column], Given::Gap | Given::Censored);
        group.free.iter().copied().filter(is_open)
    }

    /// If some cell turns out to apply and has no value yet, settles the gaps that opened it, and returns `true`.
    pub(crate) fn settle_gates(&mut self) -> bool {
        let mut has_settled = false;
        for group in &self.book.groups {
            let is_wanting = group
                .columns
                .iter()
                .any(|&own| self.given[own] == Given::Gap && self.values[own] == Value::Open);
            for &gate in group.gates.iter().filter(|_| is_wanting) {
                if let (Given::Gap, Value::Is(value)) = (self.given[gate], self.values[gate]) {
                    self.settle(gate, value);
                    has_settled = true;
                }
            }
        }
        has_settled
    }
}
