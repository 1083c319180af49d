//! Compiled rules: in an order in which each finds its inputs ready, and in groups that share no column.

use std::collections::{BTreeMap, BTreeSet};

use super::expression::{CellValue, Expression};
use super::fault::{AS_A_WHOLE, fault};
use super::parser::SyntaxTree;
use super::resolver::{Resolver, codes};
use crate::data::{Column, ColumnIndex, PerColumn, RowSet, Rows, Rule, RuleKind, Schema};
use crate::error::Error;

const MAX_RULES: usize = 10_000;

/// One rule, with its columns found and its expression resolved.
pub(super) struct CompiledRule {
    /// The index of the rule among all.
    pub(super) index: usize,
    pub(super) kind: RuleKind,
    pub(super) column: ColumnIndex,
    /// The columns that the expression names.
    pub(super) inputs: Vec<ColumnIndex>,
    pub(super) expression: Expression,
    /// For a derived categorical column, the number that each category stands for.
    pub(super) codes: Option<Vec<f64>>,
}

impl CompiledRule {
    /// Whether the column's value depends on the inputs. A bound only compares them.
    pub(super) fn defines(&self) -> bool {
        matches!(self.kind, RuleKind::Applies | RuleKind::Derived)
    }

    /// Whether the rule holds for one value only, and not for a range.
    pub(super) fn is_equation(&self) -> bool {
        self.kind == RuleKind::Derived && !self.expression.is_truth()
    }
}

/// Rules that are linked by their columns, in the order in which they are applied.
pub(crate) struct RuleGroup {
    pub(super) rules: Vec<CompiledRule>,
    pub(super) columns: Vec<ColumnIndex>,
    /// The columns that no formula gives.
    pub(super) free: Vec<ColumnIndex>,
    /// The columns that decide whether some other column applies.
    pub(super) gates: BTreeSet<ColumnIndex>,
}

/// A schema's rules, compiled and in groups that can be solved apart.
pub(crate) struct RuleSet<'s> {
    pub(super) schema: &'s Schema,
    pub(super) groups: Vec<RuleGroup>,
}

fn compile(
    columns: &PerColumn<Column>,
    resolver: &Resolver,
    (index, rule): (usize, &Rule),
) -> Result<CompiledRule, Error> {
    let (syntax, mut names) = (SyntaxTree::of_rule(rule)?, Vec::new());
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
        Ok(CompiledRule { index, kind: rule.kind, column, inputs, expression, codes })
    };
    resolve().map_err(|fault| fault.error(rule, &rule.text))
}

/// Compiles the `rules`, and keeps their order.
pub(super) fn compile_all<'r>(
    columns: &PerColumn<Column>,
    rules: impl IntoIterator<Item = &'r Rule>,
) -> Result<Vec<CompiledRule>, Error> {
    let mut rules = rules.into_iter().peekable();
    let Some(resolver) = rules.peek().map(|_| Resolver::new(columns)) else { return Ok(Vec::new()) };
    rules.enumerate().map(|numbered| compile(columns, &resolver, numbered)).collect()
}

/// How many definitions lie beneath each defined column. The error holds columns that depend on each other in
/// a circle.
pub(super) fn depths(compiled: &[CompiledRule]) -> Result<BTreeMap<ColumnIndex, usize>, Vec<ColumnIndex>> {
    let (mut waiting, mut depths) = (BTreeMap::<_, Vec<ColumnIndex>>::new(), BTreeMap::new());
    for rule in compiled.iter().filter(|rule| rule.defines()) {
        waiting.entry(rule.column).or_default().extend(&rule.inputs);
    }
    for depth in 0.. {
        let awaited =
            |column: &ColumnIndex| waiting[column].iter().copied().find(|input| waiting.contains_key(input));
        let ready = Vec::from_iter(waiting.keys().copied().filter(|column| awaited(column).is_none()));
        if ready.is_empty() {
            // All that are left wait for another, so after as many steps as they are, a walk is in a circle.
            let mut walk = std::iter::successors(waiting.keys().next().copied(), awaited).skip(waiting.len());
            let Some(first) = walk.next() else { break };
            let mut circle =
                Vec::from_iter([first].into_iter().chain(walk.take_while(|&column| column != first)));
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

/// Compiles the `rules`, checks them as a whole, and sorts them so that each comes after those that it needs.
fn compile_in_order<'r>(
    columns: &PerColumn<Column>,
    rules: impl IntoIterator<Item = &'r Rule>,
) -> Result<Vec<CompiledRule>, Error> {
    let rules = Vec::from_iter(rules);
    if rules.len() > MAX_RULES {
        return Err(Error::Unusable(format!("there are more than {MAX_RULES} rules; remove some")));
    }
    let (mut compiled, mut seen) = (compile_all(columns, rules.iter().copied())?, BTreeSet::new());
    if let Some(twice) = compiled.iter().find(|rule| !seen.insert((rule.column, rule.kind))) {
        return Err(Error::Unusable(format!("{} is given twice; keep one", rules[twice.index])));
    }
    let depths = depths(&compiled).map_err(|circle| {
        let names = Vec::from_iter(circle.iter().chain(&circle[..1]).map(|&column| format!("{:?}", columns[column].name)));
        Error::Unusable(format!(
            "the rules go in a circle: {}. Remove one of them from [derived] or [applies]; a formula holds in both directions anyway",
            names.join(" needs ")
        ))
    })?;
    compiled.sort_by_key(|rule| (if rule.defines() { depths[&rule.column] } else { usize::MAX }, rule.kind));
    Ok(compiled)
}

/// Checks that `rules` compile, that none is given twice, and that they do not go in a circle.
pub(super) fn check(columns: &PerColumn<Column>, rules: &[Rule]) -> Result<(), Error> {
    compile_in_order(columns, rules).map(drop)
}

impl RuleGroup {
    fn new(compiled: Vec<CompiledRule>) -> Self {
        let (mut columns, mut derived, mut gates) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        for rule in compiled.iter().rev() {
            columns.extend(rule.inputs.iter().chain([&rule.column]));
            derived.extend((rule.kind == RuleKind::Derived).then_some(rule.column));
            if rule.kind == RuleKind::Applies || (rule.defines() && gates.contains(&rule.column)) {
                gates.extend(&rule.inputs);
            }
        }
        let free = columns.difference(&derived).copied().collect();
        Self { rules: compiled, columns: columns.into_iter().collect(), free, gates }
    }
}

impl<'s> RuleSet<'s> {
    /// Compiles the schema's rules, and after them `further` ones. A rule is dropped unless `is_usable` holds
    /// for all of its columns.
    pub(crate) fn new(
        schema: &'s Schema,
        further: &[Rule],
        is_usable: impl Fn(&Column) -> bool,
    ) -> Result<Self, Error> {
        let mut compiled = compile_in_order(&schema.columns, schema.rules.iter().chain(further))?;
        compiled.retain(|rule| {
            let mut columns = rule.inputs.iter().chain([&rule.column]).map(|&index| &schema.columns[index]);
            columns.all(|column| is_usable(column) && column.labels() != Some(&[]))
        });
        // Union-find, in which each column leads to a lower one of its group.
        let mut leaders = BTreeMap::new();
        let root = |leaders: &BTreeMap<_, _>, column: ColumnIndex| {
            std::iter::successors(Some(column), |member| leaders.get(member).copied())
                .last()
                .unwrap_or(column)
        };
        for rule in &compiled {
            for &input in &rule.inputs {
                let (column_root, input_root) = (root(&leaders, rule.column), root(&leaders, input));
                if column_root != input_root {
                    leaders.insert(column_root.max(input_root), column_root.min(input_root));
                }
            }
        }
        let mut groups = BTreeMap::<_, Vec<CompiledRule>>::new();
        compiled
            .into_iter()
            .for_each(|rule| groups.entry(root(&leaders, rule.column)).or_default().push(rule));
        Ok(Self { schema, groups: groups.into_values().map(RuleGroup::new).collect() })
    }

    pub(crate) fn groups(&self) -> &[RuleGroup] {
        &self.groups
    }

    /// The `rows` whose recorded cells do not rule out that a `column` applies; `None` if it always does.
    pub(crate) fn rows_that_may_apply(&self, column: ColumnIndex, rows: &Rows) -> Option<RowSet> {
        let mut compiled = self.groups.iter().flat_map(|group| &group.rules);
        let rule = compiled.find(|rule| rule.kind == RuleKind::Applies && rule.column == column)?;
        let (mut values, mut applying) =
            (PerColumn::from(vec![CellValue::Open; rows.width()]), RowSet::with_capacity(rows.len()));
        for (index, row) in rows.each().enumerate() {
            for &input in &rule.inputs {
                values[input] =
                    if row[input].is_nan() { CellValue::Open } else { CellValue::Is(row[input].into()) };
            }
            applying.set(index, rule.expression.value(&values) != CellValue::Is(0.0));
        }
        Some(applying)
    }

    /// Whether the value of `column` decides if some other column applies.
    pub(crate) fn is_gate(&self, column: ColumnIndex) -> bool {
        self.groups.iter().any(|group| group.gates.contains(&column))
    }

    /// Whether changing a value in `column` could break a rule.
    pub(crate) fn binds(&self, column: ColumnIndex) -> bool {
        let mut compiled = self.groups.iter().flat_map(|group| &group.rules);
        compiled.any(|rule| {
            rule.inputs.contains(&column) || (rule.column == column && rule.kind != RuleKind::Applies)
        })
    }

    /// Whether changing a value in one of the two columns could change the other.
    pub(crate) fn links(&self, one: ColumnIndex, other: ColumnIndex) -> bool {
        let has_both = |group: &RuleGroup| group.columns.contains(&one) && group.columns.contains(&other);
        one == other || (self.binds(one) && self.binds(other) && self.groups.iter().any(has_both))
    }

    /// The columns whose values may decide that of a `column`, or whether it applies, through any number of rules.
    pub(crate) fn group_of(&self, column: ColumnIndex) -> &[ColumnIndex] {
        self.groups.iter().find(|group| group.columns.contains(&column)).map_or(&[], |group| &group.columns)
    }

    pub(crate) fn is_derived(&self, column: ColumnIndex) -> bool {
        let mut compiled = self.groups.iter().flat_map(|group| &group.rules);
        compiled.any(|rule| rule.kind == RuleKind::Derived && rule.column == column)
    }
}
