//! The formula of one derived column, for a caller that changes its inputs and holds only some of a row's columns.

use super::expression::{CellValue, Expression};
use super::parser::SyntaxTree;
use super::resolver::Resolver;
use super::rule_set::{CompiledRule, RuleSet};
use crate::data::{ColumnIndex, PerColumn, RuleKind, Schema};

/// A derived column, and the columns that its formula reads.
pub(crate) struct Derivation {
    pub(crate) column: ColumnIndex,
    pub(crate) inputs: Vec<ColumnIndex>,
    /// The expression's column indices count among `inputs`, and not among the schema's.
    expression: Expression,
    /// For a categorical column, the number that each category stands for.
    codes: Option<Vec<f64>>,
}

impl Derivation {
    fn new(schema: &Schema, rule: &CompiledRule) -> Option<Self> {
        let mut inputs = rule.inputs.clone();
        inputs.sort_unstable();
        inputs.dedup();
        let used = inputs.iter().map(|&column| schema.columns[column].clone()).collect();
        let syntax = SyntaxTree::of_rule(schema.rules.get(rule.index)?).ok()?;
        let expression = Resolver::new(&used).number(&syntax).ok()?;
        Some(Self { column: rule.column, inputs, expression, codes: rule.codes.clone() })
    }

    /// The column's cell, given one for each of the inputs. It is NaN if the formula has no value there.
    pub(crate) fn cell(&self, inputs: impl Iterator<Item = f32>) -> f32 {
        let value = |cell: f32| if cell.is_finite() { CellValue::Is(cell.into()) } else { CellValue::Open };
        let CellValue::Is(result) = self.expression.value(&PerColumn::from_iter(inputs.map(value))) else {
            return f32::NAN;
        };
        let Some(codes) = &self.codes else { return result as f32 };
        let distance = |category: &usize| (codes[*category] - result).abs();
        (0..codes.len()).min_by(|a, b| distance(a).total_cmp(&distance(b))).map_or(f32::NAN, |at| at as f32)
    }
}

impl RuleSet<'_> {
    /// The plan's formulas that lead to these `columns`, each after those that it needs. A gold column has an equation of its own, and
    /// so counts as not derived.
    pub(crate) fn derivations(&self, columns: &[ColumnIndex]) -> Vec<Derivation> {
        let (mut wanted, mut derivations) = (columns.to_vec(), Vec::new());
        for rule in self.groups.iter().flat_map(|group| &group.rules).rev() {
            if self.is_passive(rule) && wanted.contains(&rule.column) {
                wanted.extend(&rule.inputs);
                derivations.extend(Derivation::new(self.schema, rule));
            }
        }
        derivations.reverse();
        derivations
    }

    /// Whether the `rule` is a formula that all sites know, and whose column simply follows its inputs.
    fn is_passive(&self, rule: &CompiledRule) -> bool {
        rule.kind == RuleKind::Derived
            && rule.index < self.schema.rules.len()
            && self.schema.surrogate_of(rule.column).is_none()
    }

    /// Whether a formula leads from the column `input` to the column `result`, in one step or in several.
    pub(crate) fn leads(&self, input: ColumnIndex, result: ColumnIndex) -> bool {
        let mut reached = vec![input];
        for rule in self.groups.iter().flat_map(|group| &group.rules) {
            if rule.kind == RuleKind::Derived && rule.inputs.iter().any(|input| reached.contains(input)) {
                reached.push(rule.column);
            }
        }
        reached[1..].contains(&result)
    }

    /// Whether the rules tie a missing value in `column` to the rest of its row, in which some cells are recorded. They do not if only
    /// [derivations](Self::derivations) depend on it, and their results are missing too.
    pub(crate) fn pins(&self, column: ColumnIndex, is_recorded: &impl Fn(ColumnIndex) -> bool) -> bool {
        self.groups.iter().flat_map(|group| &group.rules).any(|rule| match rule.kind {
            _ if rule.inputs.contains(&column) => {
                !self.is_passive(rule) || is_recorded(rule.column) || self.pins(rule.column, is_recorded)
            }
            _ if rule.column != column || self.is_passive(rule) => false,
            RuleKind::Applies => false,
            RuleKind::Derived if self.schema.surrogate_of(column).is_some() => {
                rule.inputs.iter().all(|&input| is_recorded(input))
            }
            _ => true,
        })
    }
}
