//! Rules, compiled: in an order in which each finds its inputs ready, and in groups that share no column.

use std::collections::{BTreeMap, BTreeSet};

use super::expression::Expression;
use super::resolve::{Resolver, codes};
use super::tokens::{AS_A_WHOLE, fault};
use super::{Rule, RuleKind};
use crate::data::{Column, ColumnIndex, PerColumn, Schema};
use crate::error::Error;

const MOST_RULES: usize = 10_000;

pub(super) struct Step {
    /// The place of its rule among all.
    pub(super) rule: usize,
    pub(super) kind: RuleKind,
    pub(super) column: ColumnIndex,
    pub(super) inputs: Vec<ColumnIndex>,
    pub(super) expression: Expression,
    /// The numbers of a derived column's labels.
    pub(super) codes: Option<Vec<f64>>,
}

impl Step {
    /// Whether its column's value depends on its inputs, where a bound only compares them.
    pub(super) fn defines(&self) -> bool {
        matches!(self.kind, RuleKind::Applies | RuleKind::Derived)
    }

    /// Whether it holds for one value only, and not for a range.
    pub(super) fn is_equation(&self) -> bool {
        self.kind == RuleKind::Derived && !self.expression.is_truth()
    }
}

#[derive(Default)]
pub(crate) struct Group {
    pub(super) steps: Vec<Step>,
    pub(super) columns: Vec<ColumnIndex>,
    /// Those that no formula gives.
    pub(super) free: Vec<ColumnIndex>,
    /// Those on which it depends whether some other applies.
    pub(super) gates: BTreeSet<ColumnIndex>,
}

pub(crate) struct Rulebook<'s> {
    pub(super) schema: &'s Schema,
    pub(super) groups: Vec<Group>,
}

fn step(
    columns: &PerColumn<Column>,
    resolver: &Resolver,
    (number, rule): (usize, &Rule),
) -> Result<Step, Error> {
    let (syntax, mut names) = (rule.syntax()?, Vec::new());
    syntax.names(&mut names);
    let resolve = || {
        let column = resolver.find(AS_A_WHOLE, &rule.column)?;
        let is_derived = rule.kind == RuleKind::Derived;
        let expression = if is_derived { resolver.number(&syntax)? } else { resolver.condition(&syntax)? };
        let codes = match columns[column].labels().filter(|_| is_derived).map(codes) {
            Some(None) => {
                return fault(
                    AS_A_WHOLE,
                    "a formula gives a number, or yes and no, but this column has other labels",
                );
            }
            codes => codes.flatten(),
        };
        let inputs = names.iter().map(|name| resolver.find(AS_A_WHOLE, name)).collect::<Result<_, _>>()?;
        Ok(Step { rule: number, kind: rule.kind, column, inputs, expression, codes })
    };
    resolve().map_err(|fault| rule.error(fault))
}

pub(super) fn steps<'r>(
    columns: &PerColumn<Column>,
    rules: impl IntoIterator<Item = &'r Rule>,
) -> Result<Vec<Step>, Error> {
    let mut rules = rules.into_iter().peekable();
    let Some(resolver) = rules.peek().map(|_| Resolver::new(columns)) else { return Ok(Vec::new()) };
    rules.enumerate().map(|rule| step(columns, &resolver, rule)).collect()
}

/// How many definitions lie beneath each defined column; or columns that depend on each other in a circle.
pub(super) fn depths(steps: &[Step]) -> Result<BTreeMap<ColumnIndex, usize>, Vec<ColumnIndex>> {
    let (mut waiting, mut depths) = (BTreeMap::<_, Vec<ColumnIndex>>::new(), BTreeMap::new());
    for step in steps.iter().filter(|step| step.defines()) {
        waiting.entry(step.column).or_default().extend(&step.inputs);
    }
    for depth in 0.. {
        let awaited =
            |column: &ColumnIndex| waiting[column].iter().copied().find(|own| waiting.contains_key(own));
        let ready = Vec::from_iter(waiting.keys().copied().filter(|column| awaited(column).is_none()));
        if ready.is_empty() {
            // All that are left wait for another, so after as many steps as they are, a walk is in a circle.
            let mut walk = std::iter::successors(waiting.keys().next().copied(), awaited).skip(waiting.len());
            let Some(first) = walk.next() else { break };
            let mut circle = Vec::from_iter([first].into_iter().chain(walk.take_while(|&own| own != first)));
            let lowest = (0..circle.len()).min_by_key(|&place| circle[place]).unwrap_or(0);
            circle.rotate_left(lowest);
            return Err(circle);
        }
        for column in ready {
            waiting.remove(&column);
            depths.insert(column, depth);
        }
    }
    Ok(depths)
}

fn ordered<'r>(
    columns: &PerColumn<Column>,
    rules: impl IntoIterator<Item = &'r Rule>,
) -> Result<Vec<Step>, Error> {
    let rules = Vec::from_iter(rules);
    if rules.len() > MOST_RULES {
        return Err(Error::Unusable(format!("there are more than {MOST_RULES} rules; remove some")));
    }
    let (mut steps, mut seen) = (steps(columns, rules.iter().copied())?, BTreeSet::new());
    if let Some(twice) = steps.iter().find(|step| !seen.insert((step.column, step.kind))) {
        return Err(Error::Unusable(format!("{} is given twice; keep one", rules[twice.rule])));
    }
    let depths = depths(&steps).map_err(|circle| {
        let names = Vec::from_iter(circle.iter().chain(&circle[..1]).map(|&own| format!("{:?}", columns[own].name)));
        Error::Unusable(format!(
            "the rules go in a circle: {}. Remove one of them from [derived] or [applies]; a formula holds in both directions anyway",
            names.join(" needs ")
        ))
    })?;
    steps.sort_by_key(|step| (if step.defines() { depths[&step.column] } else { usize::MAX }, step.kind));
    Ok(steps)
}

pub(super) fn check(columns: &PerColumn<Column>, rules: &[Rule]) -> Result<(), Error> {
    ordered(columns, rules).map(drop)
}

impl Group {
    fn new(steps: Vec<Step>) -> Self {
        let (mut columns, mut derived, mut gates) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for step in steps.iter().rev() {
            columns.extend(step.inputs.iter().chain([&step.column]));
            derived.extend((step.kind == RuleKind::Derived).then_some(step.column));
            if step.kind == RuleKind::Applies || (step.defines() && gates.contains(&step.column)) {
                gates.extend(&step.inputs);
            }
        }
        let free = columns.difference(&derived).copied().collect();
        Self { steps, columns: columns.into_iter().collect(), free, gates }
    }
}

impl Schema {
    pub(crate) fn check_rules(&self) -> Result<(), Error> {
        check(&self.columns, &self.rules)
    }
}

impl<'s> Rulebook<'s> {
    /// The schema's rules, and after them `further` ones. A rule is void if it has a column that `is_usable` denies.
    pub(crate) fn new(
        schema: &'s Schema,
        further: &[Rule],
        is_usable: impl Fn(&Column) -> bool,
    ) -> Result<Self, Error> {
        let mut steps = ordered(&schema.columns, schema.rules.iter().chain(further))?;
        steps.retain(|step| {
            let mut columns = step.inputs.iter().chain([&step.column]).map(|&own| &schema.columns[own]);
            columns.all(|column| is_usable(column) && column.labels() != Some(&[]))
        });
        // Union-find, in which each column leads to a lower one of its group.
        let mut leaders = BTreeMap::new();
        let root = |leaders: &BTreeMap<_, _>, column: ColumnIndex| {
            std::iter::successors(Some(column), |own| leaders.get(own).copied()).last().unwrap_or(column)
        };
        for step in &steps {
            for &input in &step.inputs {
                let (own, other) = (root(&leaders, step.column), root(&leaders, input));
                if own != other {
                    leaders.insert(own.max(other), own.min(other));
                }
            }
        }
        let mut groups = BTreeMap::<_, Vec<Step>>::new();
        steps.into_iter().for_each(|step| groups.entry(root(&leaders, step.column)).or_default().push(step));
        Ok(Self { schema, groups: groups.into_values().map(Group::new).collect() })
    }

    pub(crate) fn groups(&self) -> &[Group] {
        &self.groups
    }

    /// Whether some other column applies or not by its value.
    pub(crate) fn is_gate(&self, column: ColumnIndex) -> bool {
        self.groups.iter().any(|group| group.gates.contains(&column))
    }

    /// Whether changing a value in it could break a rule.
    pub(crate) fn binds(&self, column: ColumnIndex) -> bool {
        let mut steps = self.groups.iter().flat_map(|group| &group.steps);
        steps.any(|step| {
            step.inputs.contains(&column) || (step.column == column && step.kind != RuleKind::Applies)
        })
    }

    /// Whether changing a value in one could change the other.
    pub(crate) fn ties(&self, one: ColumnIndex, other: ColumnIndex) -> bool {
        let has_both = |group: &Group| group.columns.contains(&one) && group.columns.contains(&other);
        one == other || (self.binds(one) && self.binds(other) && self.groups.iter().any(has_both))
    }

    pub(crate) fn is_derived(&self, column: ColumnIndex) -> bool {
        let mut steps = self.groups.iter().flat_map(|group| &group.steps);
        steps.any(|step| step.kind == RuleKind::Derived && step.column == column)
    }
}
