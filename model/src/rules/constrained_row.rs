//! One row under the rules: what is recorded, what has been chosen for its missing cells, and what follows
//! from both.

use super::expression::{BARELY, CellValue, HOPELESS};
use super::rule_set::{CompiledRule, RuleGroup, RuleSet};
use crate::data::{ABSENT, ColumnIndex, Domain, PerColumn, Remark, Rows, RuleKind};

/// The relative rounding error of a formula. A cell has 24 bits, and a formula may add up several cells'
/// errors.
const CELL_ROUNDING: f64 = 1e-6;
/// A rule is broken if it fails by this many times its slack. A recorded value may come from inputs that were
/// rounded only afterwards, so it may be off by nearly a unit of its last digit.
const TOLERATED_SLACKS: f64 = 1.9;
/// The unit of a residual that has no slack.
const MIN_UNIT: f64 = 1e-4;

/// Whether a cell is recorded, and whether its value may still be chosen. It has no `Debug`, so that no value
/// can reach a log.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum CellStatus {
    Recorded(CellValue),
    /// A result at a limit. It is recorded, and yet its value must be chosen.
    Censored,
    /// A missing value that may still be chosen.
    Missing,
    /// A missing value whose imputation is not to be changed any more.
    Settled,
}

/// By how much one rule fails, and how much of that rounding explains.
#[derive(Clone, Copy, Default)]
pub(super) struct Violation {
    pub(super) size: f64,
    slack: f64,
}

impl Violation {
    fn exact(size: f64) -> Self {
        Self { size, slack: 0.0 }
    }

    /// The unit in which the residual is weighed, so that conflicting rules share the blame by how precisely
    /// each is recorded.
    pub(super) fn unit(self) -> f64 {
        self.slack.max(MIN_UNIT)
    }

    /// By how much the rule fails beyond what rounding explains.
    pub(super) fn excess(self) -> f64 {
        (self.size.abs() - self.slack).max(0.0)
    }
}

/// A row whose missing cells are being chosen so that it keeps to the rules.
pub(crate) struct ConstrainedRow<'b> {
    pub(super) rule_set: &'b RuleSet<'b>,
    /// The status of each cell.
    pub(crate) status: PerColumn<CellStatus>,
    /// The value chosen for each cell that is not recorded exactly; NaN where nothing is chosen yet.
    pub(crate) chosen: PerColumn<f64>,
    /// The values of the columns that rules use, as last worked out.
    pub(super) values: PerColumn<CellValue>,
    /// The cells whose domains are narrower than their column's. A later entry overrules an earlier one.
    domains: Vec<(ColumnIndex, Domain)>,
}

impl<'b> ConstrainedRow<'b> {
    pub(crate) fn new(rule_set: &'b RuleSet, rows: &Rows, row: u32) -> Self {
        let status = |&cell: &f32| {
            if cell.is_nan() { CellStatus::Missing } else { CellStatus::Recorded(CellValue::Is(cell.into())) }
        };
        let mut constrained = Self {
            rule_set,
            status: rows.row(row).iter().map(status).collect(),
            chosen: vec![f64::NAN; rows.width()].into(),
            values: vec![CellValue::Open; if rule_set.groups.is_empty() { 0 } else { rows.width() }].into(),
            domains: Vec::new(),
        };
        for (column, remark) in rows.remarks(row) {
            match (remark, rule_set.schema.columns[column].scale()) {
                (Remark::OtherLabel(number), None) => {
                    constrained.status[column] = CellStatus::Recorded(CellValue::Other(number.into()))
                }
                (Remark::Limit(limit), Some(scale)) => {
                    (constrained.status[column], constrained.chosen[column]) =
                        (CellStatus::Censored, limit.value.into());
                    constrained.domains.push((column, scale.domain().beyond(limit)));
                }
                _ => {}
            }
        }
        constrained
    }

    /// The values that a continuous cell may be given; `None` for a categorical one.
    pub(crate) fn domain(&self, column: ColumnIndex) -> Option<Domain> {
        let narrowed = self.domains.iter().rfind(|(other, _)| *other == column).map(|&(_, domain)| domain);
        narrowed.or_else(|| Some(self.rule_set.schema.columns[column].scale()?.domain()))
    }

    /// Chooses `value` for a cell. A number is first brought into its domain.
    pub(crate) fn choose(&mut self, column: ColumnIndex, value: f64) {
        self.chosen[column] = self.domain(column).map_or(value, |domain| domain.admit(value));
    }

    /// Fixes a missing cell at `value`, so that no search changes it.
    pub(crate) fn settle(&mut self, column: ColumnIndex, value: f64) {
        (self.status[column], self.chosen[column]) = (CellStatus::Settled, value);
    }

    /// What is known of a cell that is censored, or has a category that the schema lacks.
    pub(crate) fn remarked(&self, column: ColumnIndex) -> (CellStatus, f64, Option<Domain>) {
        (self.status[column], self.chosen[column], self.domain(column))
    }

    /// Makes a missing cell the same as another row's [`Self::remarked`] cell, unless it may not apply.
    /// Returns whether it did.
    pub(crate) fn repeat(
        &mut self,
        column: ColumnIndex,
        (status, chosen, domain): (CellStatus, f64, Option<Domain>),
    ) -> bool {
        self.evaluate();
        let applies = self.value(column) == CellValue::Open;
        if applies {
            (self.status[column], self.chosen[column]) = (status, chosen);
            self.domains.extend(domain.map(|domain| (column, domain)));
        }
        applies
    }

    /// Forgets what was chosen for the missing cells that are not settled.
    pub(crate) fn forget_choices(&mut self) {
        for (chosen, &status) in self.chosen.iter_mut().zip(&self.status) {
            if status == CellStatus::Missing {
                *chosen = f64::NAN;
            }
        }
        self.evaluate();
    }

    /// Keeps this row's `column` within the bounds that the `other` row's known cells set for the same value.
    pub(crate) fn heed_bounds(&mut self, column: ColumnIndex, other: &Self) {
        let rules = self.rule_set.groups.iter().flat_map(|group| &group.rules);
        for rule in rules.filter(|rule| !rule.defines() && rule.inputs.contains(&column)) {
            if let Some(&bound) = rule.inputs.iter().find(|&&input| input != column)
                && let CellStatus::Recorded(CellValue::Is(value)) = other.status[bound]
                && let (Some(domain), Some(_)) = (self.domain(column), self.domain(bound))
            {
                let is_ceiling = (rule.kind == RuleKind::AtMost) == (rule.column == column);
                self.domains.push((column, domain.cut_at(value, is_ceiling)));
            }
        }
    }

    /// What the cell holds now. The rules must have been [worked out](Self::evaluate) since the last change.
    pub(crate) fn value(&self, column: ColumnIndex) -> CellValue {
        match self.values.get(column) {
            Some(&value) if value != CellValue::Open => value,
            _ => self.input(column),
        }
    }

    /// What is recorded or chosen for a cell, before any rule is applied.
    fn input(&self, column: ColumnIndex) -> CellValue {
        match (self.status[column], self.chosen[column]) {
            (CellStatus::Recorded(value), _) => value,
            (_, chosen) if chosen.is_nan() => CellValue::Open,
            (_, chosen) => CellValue::Is(chosen),
        }
    }

    /// The row as a model is to see it. A cell that may not apply is not asked for.
    pub(crate) fn cells(&self) -> PerColumn<f32> {
        let cell = |column| match self.value(column) {
            CellValue::Is(value) => value as f32,
            CellValue::Open | CellValue::Other(_) => f32::NAN,
            CellValue::Undecided | CellValue::Absent => ABSENT,
        };
        self.status.keys().map(cell).collect()
    }

    /// Finds what applies, and what the formulas give.
    pub(crate) fn evaluate(&mut self) {
        self.rule_set.groups.iter().for_each(|group| drop(self.residuals(group, true)));
    }

    /// Finds what applies and what the formulas give in one group, and returns a residual for each of its
    /// rules.
    pub(super) fn residuals(&mut self, group: &RuleGroup, is_rounded: bool) -> Vec<Violation> {
        group.columns.iter().for_each(|&column| self.values[column] = self.input(column));
        group.rules.iter().map(|rule| self.apply(rule, is_rounded)).collect()
    }

    /// Writes what one rule says of its column, and returns by how much it fails.
    fn apply(&mut self, rule @ &CompiledRule { column, .. }: &CompiledRule, is_rounded: bool) -> Violation {
        let (result, status) = (rule.expression.value(&self.values), self.status[column]);
        let shortfall = |wanted| Violation::exact(rule.expression.shortfall(wanted, &self.values));
        match (rule.kind, status, result) {
            (RuleKind::Applies, CellStatus::Recorded(_) | CellStatus::Censored, _) => return shortfall(true),
            (RuleKind::Applies, _, CellValue::Open) => self.values[column] = CellValue::Undecided,
            (RuleKind::Applies, _, CellValue::Is(0.0) | CellValue::Absent) => {
                self.values[column] = CellValue::Absent
            }
            (RuleKind::Applies, ..) | (RuleKind::AtLeast | RuleKind::AtMost, _, CellValue::Absent) => {}
            (RuleKind::AtLeast | RuleKind::AtMost, ..) => return shortfall(true),
            (RuleKind::Derived, CellStatus::Recorded(_) | CellStatus::Censored, CellValue::Absent) => {
                return Violation::exact(HOPELESS);
            }
            (RuleKind::Derived, CellStatus::Recorded(recorded), CellValue::Is(result)) => {
                let CellValue::Is(recorded) =
                    rule.codes.as_ref().map_or(recorded, |codes| recorded.decoded(codes))
                else {
                    return Violation::default();
                };
                if rule.expression.is_truth() {
                    return shortfall(recorded != 0.0);
                }
                let half_a_step = self.domain(column).map_or(0.0, |domain| domain.step() / 2.0);
                return Violation {
                    size: result - recorded,
                    slack: half_a_step.max(CELL_ROUNDING * recorded.abs().max(1.0)),
                };
            }
            (RuleKind::Derived, CellStatus::Recorded(_), _) => {}
            _ if matches!(self.values[column], CellValue::Undecided | CellValue::Absent) => {}
            (RuleKind::Derived, _, CellValue::Is(result)) => return self.derive(rule, result, is_rounded),
            (RuleKind::Derived, _, result) => self.values[column] = result,
        }
        Violation::default()
    }

    /// Writes a formula's `result` to its column. The residual is how far it lies from what the column can
    /// hold.
    fn derive(
        &mut self,
        CompiledRule { column, codes, .. }: &CompiledRule,
        result: f64,
        is_rounded: bool,
    ) -> Violation {
        let (value, size, slack) = match (self.domain(*column), codes) {
            (Some(domain), _) => {
                let value = match self.status[*column] {
                    _ if !is_rounded => result,
                    CellStatus::Censored => domain.admit(result),
                    _ => domain.round(result),
                };
                (value, result - domain.clamp(result), domain.step() / 2.0)
            }
            (None, codes) => {
                let distances = codes.iter().flatten().map(|code| result - code).enumerate();
                let (category, size) = distances
                    .min_by(|(_, left), (_, right)| left.abs().total_cmp(&right.abs()))
                    .unwrap_or_default();
                (category as f64, size, CELL_ROUNDING)
            }
        };
        self.values[*column] = CellValue::Is(value);
        Violation { size, slack }
    }

    /// The number of rules that fail, other than equations.
    pub(crate) fn unmet_conditions(&mut self) -> usize {
        let groups = &self.rule_set.groups;
        let unmet = |group: &RuleGroup| {
            let residuals = self.residuals(group, true).into_iter().zip(&group.rules);
            residuals.filter(|(residual, rule)| residual.excess() > 0.0 && !rule.is_equation()).count()
        };
        groups.iter().map(unmet).sum()
    }

    /// The indices of the group's rules that recorded cells break.
    pub(super) fn broken(&mut self, group: &RuleGroup) -> Vec<usize> {
        let residuals = self.residuals(group, false).into_iter().zip(&group.rules);
        let is_broken = |(residual, rule): &(Violation, &CompiledRule)| {
            let is_recorded =
                matches!(self.status[rule.column], CellStatus::Recorded(_) | CellStatus::Censored);
            // A search stops a hair's breadth from a bound, and rounding does the rest.
            let search_tolerance = if self.unknowns(group).next().is_some() { BARELY.sqrt() } else { 0.0 };
            residual.size.abs() > TOLERATED_SLACKS * residual.slack + search_tolerance
                && (is_recorded || rule.kind != RuleKind::Derived)
        };
        residuals.filter(is_broken).map(|(_, rule)| rule.index).collect()
    }

    /// The cells of the group that a search may change.
    pub(crate) fn unknowns<'g>(&'g self, group: &'g RuleGroup) -> impl Iterator<Item = ColumnIndex> + 'g {
        let is_open =
            |&column: &ColumnIndex| matches!(self.status[column], CellStatus::Missing | CellStatus::Censored);
        group.free.iter().copied().filter(is_open)
    }

    /// If some cell turns out to apply and has no value yet, settles the missing cells that made it apply.
    /// Returns whether it settled any.
    pub(crate) fn settle_gates(&mut self) -> bool {
        let mut has_settled = false;
        for group in &self.rule_set.groups {
            let has_open_cell = group.columns.iter().any(|&column| {
                self.status[column] == CellStatus::Missing && self.values[column] == CellValue::Open
            });
            for &gate in group.gates.iter().filter(|_| has_open_cell) {
                if let (CellStatus::Missing, CellValue::Is(value)) = (self.status[gate], self.values[gate]) {
                    self.settle(gate, value);
                    has_settled = true;
                }
            }
        }
        has_settled
    }
}
