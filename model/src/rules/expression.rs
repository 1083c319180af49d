//! An expression over a schema's columns, and its value in a row. Truth is 1, and falsehood 0.

use crate::data::{ColumnIndex, PerColumn};

/// The shortfall of a condition that is false because a cell does not apply. No change of a number mends
/// that.
pub(super) const HOPELESS: f64 = 1e9;
/// The shortfall of a strict comparison between equal numbers.
pub(super) const BARELY: f64 = 1e-9;

/// What a cell or an expression holds. It has no `Debug`, so that no value can reach a log.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum CellValue {
    /// A number, or a category's index.
    Is(f64),
    /// A category that the schema lacks, with its label as a number, or NaN.
    Other(f64),
    /// A missing value.
    Open,
    /// Whether the cell applies depends on a missing value.
    Undecided,
    /// The cell does not apply.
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
    /// A number for each of a column's categories.
    Coded(ColumnIndex, Vec<f64>),
    /// Whether a column holds one of the marked categories.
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
    /// Compares at the precision of a cell, so that a recorded 0.1 equals a written one.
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

impl CellValue {
    fn of_truth(holds: bool) -> Self {
        Self::Is(holds.into())
    }

    /// What has no finite value, such as a division by zero, does not apply.
    fn of_number(number: f64) -> Self {
        if number.is_finite() { Self::Is(number) } else { Self::Absent }
    }

    /// Combines two results. What rests on a cell that does not apply never does, whatever is missing.
    fn with(self, other: Self, join: impl FnOnce(f64, f64) -> Self) -> Self {
        match (self, other) {
            (Self::Is(left), Self::Is(right)) => join(left, right),
            (Self::Absent, _) | (_, Self::Absent) => Self::Absent,
            _ => Self::Open,
        }
    }

    fn map(self, change: impl FnOnce(f64) -> Self) -> Self {
        self.with(self, |number, _| change(number))
    }

    /// A categorical value as a number, where the categories have these `codes`.
    pub(super) fn decoded(self, codes: &[f64]) -> Self {
        match self {
            Self::Other(number) => Self::of_number(number),
            _ => {
                self.map(|category| codes.get(category as usize).map_or(Self::Absent, |&code| Self::Is(code)))
            }
        }
    }
}

impl Expression {
    /// Whether the expression is a condition, and not a number.
    pub(super) fn is_truth(&self) -> bool {
        !matches!(self, Self::Number(_) | Self::Column(_) | Self::Coded(..) | Self::Apply(..))
    }

    /// The expression's value in `row`, which is [`CellValue::Is`], [`CellValue::Open`] or
    /// [`CellValue::Absent`].
    pub(super) fn value(&self, row: &PerColumn<CellValue>) -> CellValue {
        match self {
            Self::Number(number) => CellValue::Is(*number),
            Self::Truth(holds) => CellValue::of_truth(*holds),
            Self::Column(column) => row[*column].map(CellValue::Is),
            Self::Coded(column, codes) => row[*column].decoded(codes),
            Self::Among(column, _) if matches!(row[*column], CellValue::Other(_)) => {
                CellValue::of_truth(false)
            }
            Self::Among(column, marks) => {
                row[*column].map(|category| CellValue::of_truth(marks.get(category as usize) == Some(&true)))
            }
            Self::Apply(function, operands) => {
                let step = |so_far: Option<CellValue>, next: CellValue| {
                    let join = |first, next| CellValue::of_number(function.fold(so_far.map(|_| first), next));
                    Some(so_far.unwrap_or(next).with(next, join))
                };
                operands
                    .iter()
                    .map(|operand| operand.value(row))
                    .fold(None, step)
                    .unwrap_or(CellValue::Absent)
            }
            Self::Compare(comparison, sides) => sides[0]
                .value(row)
                .with(sides[1].value(row), |left, right| CellValue::of_truth(comparison.holds(left, right))),
            Self::All(parts) => joined(parts, row, false),
            Self::Any(parts) => joined(parts, row, true),
            Self::Not(inner) => inner.value(row).map(|truth| CellValue::of_truth(truth == 0.0)),
        }
    }

    /// How far a condition is from being as `wanted`; zero if it is, or if missing values may still make it
    /// so. It leads a search to values that meet it (the branch distance of Korel, 1990).
    pub(super) fn shortfall(&self, wanted: bool, row: &PerColumn<CellValue>) -> f64 {
        match (self, self.value(row)) {
            (_, value) if value == CellValue::Open || value == CellValue::of_truth(wanted) => 0.0,
            (Self::Not(inner), _) => inner.shortfall(!wanted, row),
            (Self::All(parts) | Self::Any(parts), _) => {
                let shortfalls = parts.iter().map(|part| part.shortfall(wanted, row));
                let needs_all = matches!(self, Self::All(_)) == wanted;
                if needs_all { shortfalls.sum() } else { shortfalls.fold(f64::MAX, f64::min) }
            }
            (_, CellValue::Absent) => HOPELESS,
            (Self::Compare(_, sides), _) => match sides.each_ref().map(|side| side.value(row)) {
                [CellValue::Is(left), CellValue::Is(right)] => (left - right).abs().max(BARELY),
                _ => HOPELESS,
            },
            _ => 1.0,
        }
    }
}

/// The `and` or the `or` of some conditions. One part whose truth is `decisive` settles it.
fn joined(parts: &[Expression], row: &PerColumn<CellValue>, decisive: bool) -> CellValue {
    let mut result = CellValue::of_truth(!decisive);
    for value in parts.iter().map(|part| part.value(row)) {
        match value {
            _ if value == CellValue::of_truth(decisive) => return value,
            CellValue::Open => result = value,
            CellValue::Absent if result != CellValue::Open => result = value,
            _ => {}
        }
    }
    result
}
