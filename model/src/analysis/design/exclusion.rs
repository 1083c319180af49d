//! Why a row is left out of an analysis.

/// A reason for leaving a row out. A row counts under the first that holds.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Exclusion {
    /// It only says who a patient is.
    Enrolment,
    /// It does not meet `where`.
    Condition,
    /// Whether it meets `where` depends on a value that it lacks.
    UnknownCondition,
    /// A table describes each patient once.
    LaterRow,
    MissingTime,
    RareOutcome,
    NotApplicable,
    /// An expression has no value, as the logarithm of zero has none.
    Undefined,
    OutOfRange,
    NeverAtRisk,
}

impl Exclusion {
    pub(crate) const ALL: [Self; 10] = [
        Self::Enrolment,
        Self::Condition,
        Self::UnknownCondition,
        Self::LaterRow,
        Self::MissingTime,
        Self::RareOutcome,
        Self::NotApplicable,
        Self::Undefined,
        Self::OutOfRange,
        Self::NeverAtRisk,
    ];

    /// Why a row is left out by a condition that `holds` of it, does not, or cannot be judged.
    pub(crate) fn by_condition(holds: Option<bool>) -> Option<Self> {
        holds.map_or(Some(Self::UnknownCondition), |holds| (!holds).then_some(Self::Condition))
    }

    /// The reason, as the flow of patients gives it.
    pub(crate) fn words(self) -> &'static str {
        match self {
            Self::Enrolment => "the row only enrols a patient",
            Self::Condition => "the row does not meet `where`",
            Self::UnknownCondition => "`where` rests on a value that the row lacks",
            Self::LaterRow => "the patient has an earlier row",
            Self::MissingTime => "a time or the event is missing",
            Self::RareOutcome => "the outcome is a category too rare to be named",
            Self::NotApplicable => "a column does not apply",
            Self::Undefined => "an expression has no value, as with the logarithm of zero",
            Self::OutOfRange => "a weight or an exposure is not positive, or a count is negative",
            Self::NeverAtRisk => "the time is not after the entry",
        }
    }
}
