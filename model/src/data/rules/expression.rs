//! An expression over a schema's columns, and its value in a row. Truth is 1, and falsehood 0.

use crate::data::{ColumnIndex, PerColumn};

/// The shortfall of a condition that a cell which does not apply makes false. No change of a number mends that.
pub(super) const HOPELESS: f64 = 1e9;
/// That of a strict comparison between equals.
pub(super) const BARELY: f64 = 1e-9;

/// What a cell or an expression holds. It has no `Debug`, so that no value can reach a log.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Value {
    /// A number, or a label's index.
    Is(f64),
    /// A label that the schema lacks, with its number or NaN.
    Other(f64),
    /// A gap.
    Open,
    /// Whether it applies depends on a gap.
    Undecided,
    /// It does not apply.
    Absent,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Function {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Negate,
    Log,
    Exp,
    Sqrt,
    Abs,
    Min,
    Max,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Comparison {
    Equal,
    Unequal,
    Less,
    AtMost,
    Greater,
    AtLeast,
}

#[derive(Clone)]
pub(super) enum Expression {
    Number(f64),
    Truth(bool),
    /// A continuous column.
    Column(ColumnIndex),
    /// A number for each of a column's labels.
    Coded(ColumnIndex, Vec<f64>),
    /// Whether a column holds one of the marked labels.
    Among(ColumnIndex, Vec<bool>),
    Apply(Function, Vec<Expression>),
    Compare(Comparison, Box<[Expression; 2]>),
    All(Vec<Expression>),
    Any(Vec<Expression>),
    Not(Box<Expression>),
}

impl Function {
    /// A function of one number takes `next`. The others join it to what they have `so_far`.
    fn fold(self, so_far: Option<f64>, next: f64) -> f64 {
        match (self, so_far) {
            (Self::Negate, _) => -next,
            (Self::Log, _) => next.ln(),
            (Self::Exp, _) => next.exp(),
            (Self::Sqrt, _) => next.sqrt(),
            (Self::Abs, _) => next.abs(),
            (_, None) => next,
            (Self::Add, Some(first)) => first + next,
            (Self::Subtract, Some(first)) => first - next,
            (Self::Multiply, Some(first)) => first * next,
            (Self::Divide, Some(first)) => first / next,
            (Self::Power, Some(first)) => first.powf(next),
            (Self::Min, Some(first)) => first.min(next),
            (Self::Max, Some(first)) => first.max(next),
        }
    }
}

impl Comparison {
    /// At the precision of a cell, so that a recorded 0.1 equals a written one.
    pub(super) fn holds(self, left: f64, right: f64) -> bool {
        let (left, right) = (left as f32, right as f32);
        match self {
            Self::Equal => left == right,
            Self::Unequal => left != right,
            Self::Less => left < right,
            Self::AtMost => left <= right,
            Self::Greater => left > right,
            Self::AtLeast => left >= right,
        }
    }
}

impl Value {
    fn of_truth(holds: bool) -> Self {
        Self::Is(holds.into())
    }

    /// What has no finite value, such as a division by zero, does not apply.
    fn of_number(number: f64) -> Self {
        if number.is_finite() { Self::Is(number) } else { Self::Absent }
    }

    /// Combines two results. What rests on a cell that does not apply never does, whatever the gaps hold.
    fn with(self, other: Self, join: impl FnOnce(f64, f64) -> Self) -> Self {
        match (self, other) {
            (Self::Is(own), Self::Is(other)) => join(own, other),
            (Self::Absent, _) | (_, Self::Absent) => Self::Absent,
            _ => Self::Open,
        }
    }

    fn map(self, change: impl FnOnce(f64) -> Self) -> Self {
        self.with(self, |own, _| change(own))
    }

    /// As a number, where labels have these `codes`.
    pub(super) fn decoded(self, codes: &[f64]) -> Self {
        match self {
            Self::Other(number) => Self::of_number(number),
            _ => self.map(|label| codes.get(label as usize).map_or(Self::Absent, |&code| Self::Is(code))),
        }
    }
}

impl Expression {
    pub(super) fn is_truth(&self) -> bool {
        !matches!(self, Self::Number(_) | Self::Column(_) | Self::Coded(..) | Self::Apply(..))
    }

    /// [`Value::Is`], [`Value::Open`] or [`Value::Absent`].
    pub(super) fn value(&self, row: &PerColumn<Value>) -> Value {
        match self {
            Self::Number(number) => Value::Is(*number),
            Self::Truth(holds) => Value::of_truth(*holds),
            Self::Column(column) => row[*column].map(Value::Is),
            Self::Coded(column, codes) => row[*column].decoded(codes),
            Self::Among(column, _) if matches!(row[*column], Value::Other(_)) => Value::of_truth(false),
            Self::Among(column, marks) => {
                row[*column].map(|label| Value::of_truth(marks.get(label as usize) == Some(&true)))
            }
            Self::Apply(function, operands) => {
                let step = |so_far: Option<Value>, next: Value| {
                    let join = |first, next| Value::of_number(function.fold(so_far.map(|_| first), next));
                    Some(so_far.unwrap_or(next).with(next, join))
                };
                operands.iter().map(|own| own.value(row)).fold(None, step).unwrap_or(Value::Absent)
            }
            Self::Compare(comparison, sides) => sides[0]
                .value(row)
                .with(sides[1].value(row), |left, right| Value::of_truth(comparison.holds(left, right))),
            Self::All(parts) => joined(parts, row, false),
            Self::Any(parts) => joined(parts, row, true),
            Self::Not(inner) => inner.value(row).map(|own| Value::of_truth(own == 0.0)),
        }
    }

    /// How far a condition is from being as `wanted`; zero if it is, or if gaps may still make it so. It leads a search to
    /// values that meet it (the branch distance of Korel, 1990).
    pub(super) fn shortfall(&self, wanted: bool, row: &PerColumn<Value>) -> f64 {
        match (self, self.value(row)) {
            (_, value) if value == Value::Open || value == Value::of_truth(wanted) => 0.0,
            (Self::Not(inner), _) => inner.shortfall(!wanted, row),
            (Self::All(parts) | Self::Any(parts), _) => {
                let each = parts.iter().map(|part| part.shortfall(wanted, row));
                let needs_all = matches!(self, Self::All(_)) == wanted;
                if needs_all { each.sum() } else { each.fold(f64::MAX, f64::min) }
            }
            (_, Value::Absent) => HOPELESS,
            (Self::Compare(_, sides), _) => match sides.each_ref().map(|side| side.value(row)) {
                [Value::Is(left), Value::Is(right)] => (left - right).abs().max(BARELY),
                _ => HOPELESS,
            },
            _ => 1.0,
        }
    }
}

/// One part that is `decisive` settles it.
fn joined(parts: &[Expression], row: &PerColumn<Value>, decisive: bool) -> Value {
    let mut result = Value::of_truth(!decisive);
    for value in parts.iter().map(|part| part.value(row)) {
        match value {
            _ if value == Value::of_truth(decisive) => return value,
            Value::Open => result = value,
            Value::Absent if result != Value::Open => result = value,
            _ => {}
        }
    }
    result
}
