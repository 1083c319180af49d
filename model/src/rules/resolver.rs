//! From a syntax tree to an expression: finding columns and categories, and checking that each is used as
//! what it is.

use std::collections::HashMap;

use super::expression::{Comparison, Expression};
use super::fault::{AS_A_WHOLE, Fault, fault};
use super::parser::{Node, SyntaxTree, written_label, written_name};
use crate::data::{Column, ColumnIndex, PerColumn, name_key};

/// The labels that count as 1.
const YES: [&str; 4] = ["yes", "y", "true", "checked"];
/// The labels that count as 0. A blank is one, because beside a tick it says no.
const NO: [&str; 5] = ["no", "n", "false", "unchecked", ""];

/// The number that a label stands for, if it is a number or says yes or no.
fn code(label: &str) -> Option<f64> {
    let key = name_key(label);
    let answer = [(&YES[..], 1.0), (&NO[..], 0.0)].into_iter().find(|(words, _)| words.contains(&&*key));
    answer.map(|(_, number)| number).or_else(|| key.parse().ok().filter(|number: &f64| number.is_finite()))
}

/// Each label as a number, if all are numbers or say yes and no.
pub(super) fn codes(labels: &[String]) -> Option<Vec<f64>> {
    labels.iter().map(|label| code(label)).collect()
}

/// The candidate that is spelled most like `word`, by the Jaro-Winkler similarity.
fn nearest<'c>(word: &str, candidates: impl Iterator<Item = &'c str>) -> Option<&'c str> {
    let likeness = |candidate: &&str| strsim::jaro_winkler(&name_key(word), &name_key(candidate));
    candidates.max_by(|left, right| likeness(left).total_cmp(&likeness(right)))
}

/// A categorical column that has at least one category.
#[derive(Clone, Copy)]
struct Categorical<'c> {
    index: ColumnIndex,
    column: &'c Column,
    labels: &'c [String],
}

impl Categorical<'_> {
    fn check_order(&self, at: usize, comparison: Comparison) -> Result<(), Fault> {
        if self.column.is_ordered || matches!(comparison, Comparison::Equal | Comparison::Unequal) {
            return Ok(());
        }
        let name = &self.column.name;
        fault(
            at,
            format!("the labels of {name:?} have no order; give one under [ordinal], or use == or `in`"),
        )
    }
}

/// Turns syntax trees into expressions over some columns.
pub(super) struct Resolver<'c> {
    columns: &'c PerColumn<Column>,
    by_name_key: HashMap<String, ColumnIndex>,
}

impl<'c> Resolver<'c> {
    pub(super) fn new(columns: &'c PerColumn<Column>) -> Self {
        Self {
            columns,
            by_name_key: columns
                .iter_enumerated()
                .map(|(index, column)| (name_key(&column.name), index))
                .collect(),
        }
    }

    pub(super) fn find(&self, at: usize, name: &str) -> Result<ColumnIndex, Fault> {
        self.by_name_key.get(&name_key(name)).copied().ok_or_else(|| {
            let likeliest = nearest(name, self.columns.iter().map(|column| &*column.name)).unwrap_or_default();
            Fault {
                at,
                problem: format!("no modelled column is called {name:?}; the nearest is {likeliest:?}. If it is passed through, or only other sites have it, list it under `continuous` or `categorical`"),
            }
        })
    }

    fn categorical(&self, syntax: &SyntaxTree) -> Result<Option<Categorical<'c>>, Fault> {
        let Node::Name(name) = &syntax.node else { return Ok(None) };
        let index = self.find(syntax.at, name)?;
        let column = &self.columns[index];
        Ok(column.labels().filter(|labels| !labels.is_empty()).map(|labels| Categorical {
            index,
            column,
            labels,
        }))
    }

    /// Whether `syntax` names a categorical column without categories. Nothing is known of such a column, so
    /// it passes for whatever it is used as.
    fn is_unknown(&self, syntax: &SyntaxTree) -> bool {
        let Node::Name(name) = &syntax.node else { return false };
        self.find(AS_A_WHOLE, name).is_ok_and(|column| self.columns[column].labels() == Some(&[]))
    }

    /// Resolves `syntax` as a number. A condition counts as 1 or 0.
    pub(super) fn number(&self, syntax: &SyntaxTree) -> Result<Expression, Fault> {
        let conditions =
            |parts: &[SyntaxTree]| parts.iter().map(|part| self.condition(part)).collect::<Result<_, _>>();
        Ok(match (&syntax.node, self.categorical(syntax)?) {
            (_, Some(Categorical { index, column, labels })) => match codes(labels) {
                Some(codes) => Expression::Coded(index, codes),
                None => {
                    let example = format!("{} == {}", written_name(&column.name), written_label(&labels[0]));
                    return fault(
                        syntax.at,
                        format!("{:?} holds labels; compare it, as in {example}", column.name),
                    );
                }
            },
            (Node::Name(name), None) => Expression::Column(self.find(syntax.at, name)?),
            (&Node::Number(number), _) => Expression::Number(number),
            (&Node::Truth(holds), _) => Expression::Truth(holds),
            (Node::Label(label), _) => match label.trim().parse() {
                Ok(number) if f64::is_finite(number) => Expression::Number(number),
                _ => return fault(syntax.at, "a 'label' can only be compared with a column of labels"),
            },
            (Node::Apply(function, operands), _) => Expression::Apply(
                *function,
                operands.iter().map(|operand| self.number(operand)).collect::<Result<_, _>>()?,
            ),
            (Node::Compare(comparison, sides), _) => self.comparison(syntax.at, *comparison, sides)?,
            (Node::All(parts), _) => Expression::All(conditions(parts)?),
            (Node::Any(parts), _) => Expression::Any(conditions(parts)?),
            (Node::Not(inner), _) => Expression::Not(self.condition(inner)?.into()),
        })
    }

    /// Resolves `syntax` as a condition. A column of zeros and ones, or of yes and no, is one too.
    pub(super) fn condition(&self, syntax: &SyntaxTree) -> Result<Expression, Fault> {
        match self.number(syntax)? {
            expression if expression.is_truth() => Ok(expression),
            Expression::Coded(column, codes) if codes.iter().all(|code| [0.0, 1.0].contains(code)) => {
                Ok(Expression::Among(column, codes.iter().map(|&code| code == 1.0).collect()))
            }
            Expression::Column(column) if self.is_unknown(syntax) => {
                Ok(Expression::Among(column, Vec::new()))
            }
            _ => fault(syntax.at, "this is a number, where a condition is needed; compare it, as in x > 0"),
        }
    }

    fn comparison(
        &self,
        at: usize,
        comparison: Comparison,
        sides: &[SyntaxTree; 2],
    ) -> Result<Expression, Fault> {
        let categorical = [self.categorical(&sides[0])?, self.categorical(&sides[1])?];
        let is_text = |operand: &Categorical| codes(operand.labels).is_none();
        if sides.iter().any(|side| self.is_unknown(side)) {
            sides
                .iter()
                .filter(|side| !matches!(side.node, Node::Label(_) | Node::Name(_)))
                .try_for_each(|side| self.number(side).map(drop))?;
            return Ok(Expression::Truth(true));
        }
        for (side, operand) in
            categorical.iter().enumerate().filter_map(|(side, operand)| Some((side, operand.as_ref()?)))
        {
            let label = match &sides[1 - side].node {
                Node::Label(label) => label.clone(),
                Node::Number(number) if is_text(operand) => number.to_string(),
                _ => continue,
            };
            if operand.column.is_ordered
                || is_text(operand)
                || code(&label).is_none()
                || YES.iter().chain(&NO).any(|word| *word == name_key(&label))
            {
                return Self::with_label(operand, (sides[1 - side].at, &label), comparison, side == 0);
            }
        }
        let sides = match categorical {
            [Some(left), Some(right)] if is_text(&left) || is_text(&right) => {
                left.check_order(at, comparison)?;
                let place = |label: &String| left.column.place_of(label).map_or(-1.0, |place| place as f64);
                [left, right].map(|operand| {
                    Expression::Coded(operand.index, operand.labels.iter().map(place).collect())
                })
            }
            _ => [self.number(&sides[0])?, self.number(&sides[1])?],
        };
        Ok(Expression::Compare(comparison, sides.into()))
    }

    /// Resolves the comparison of a categorical column with one `label`.
    fn with_label(
        operand: &Categorical,
        (at, label): (usize, &str),
        comparison: Comparison,
        is_column_first: bool,
    ) -> Result<Expression, Fault> {
        operand.check_order(at, comparison)?;
        let Some(place) = operand.column.place_of(label) else {
            let likeliest =
                written_label(nearest(label, operand.labels.iter().map(String::as_str)).unwrap_or_default());
            let (name, label) = (&operand.column.name, written_label(label));
            return fault(
                at,
                format!(
                    "{name:?} has no label {label} that is common enough to be modelled; the nearest is {likeliest}. If it is rare, rule out the others with != or `not in`"
                ),
            );
        };
        let marks = |comparison: Comparison| {
            let holds = |other: usize| match is_column_first {
                true => comparison.holds(other as f64, place as f64),
                false => comparison.holds(place as f64, other as f64),
            };
            Expression::Among(operand.index, (0..operand.labels.len()).map(holds).collect())
        };
        // A category that the schema lacks differs from all.
        Ok(if comparison == Comparison::Unequal {
            Expression::Not(marks(Comparison::Equal).into())
        } else {
            marks(comparison)
        })
    }
}
