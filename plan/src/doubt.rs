//! The kinds of doubt that a site can have about what its cells mean.

/// What a doubt is about. The most harmful kinds come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DoubtKind {
    /// A number may be a code for a missing value.
    MissingCode,
    /// Some survival times are negative.
    NegativeTime,
    /// Most values lie outside the plan's bounds.
    Bounds,
    /// The values may be in another unit than the other sites'.
    Unit,
    /// The categories may be spelt otherwise than the other sites'.
    Spelling,
    /// The values lie far from the other sites'.
    Far,
    /// A workbook's formulas have no stored values.
    Formulas,
    /// The values may be in two units.
    TwoUnits,
    /// One column holds the results of several tests, and the model cannot tell them apart.
    Quantities,
    /// There is one value, and blanks that may mean "no".
    Flag,
    /// A few values lie very far from all others.
    Stray,
    /// A cell lists several ticked answers.
    Answers,
    /// The column's name suggests that its numbers are codes.
    Codes,
    /// Categories differ only in zeros at their end.
    Zeros,
    /// The numbers look like dates.
    Dates,
    /// The column is recorded only under a condition that the plan does not state.
    Applies,
    /// The column follows a formula that the plan does not state.
    Derived,
    /// The values behave like the identifier of a patient.
    Key,
    /// Rows or columns were left out, or the file may have been misread.
    Layout,
}

impl DoubtKind {
    /// Its name in JSON.
    pub fn key(self) -> &'static str {
        match self {
            Self::MissingCode => "missing_code",
            Self::NegativeTime => "negative_time",
            Self::Bounds => "bounds",
            Self::Unit => "unit",
            Self::Spelling => "spelling",
            Self::Far => "far",
            Self::Formulas => "formulas",
            Self::TwoUnits => "two_units",
            Self::Quantities => "quantities",
            Self::Flag => "flag",
            Self::Stray => "stray",
            Self::Answers => "answers",
            Self::Codes => "codes",
            Self::Zeros => "zeros",
            Self::Dates => "dates",
            Self::Applies => "applies",
            Self::Derived => "derived",
            Self::Key => "key",
            Self::Layout => "layout",
        }
    }

    /// A few words for a report's table of columns.
    pub fn title(self) -> &'static str {
        match self {
            Self::MissingCode => "a code for missing?",
            Self::NegativeTime => "negative times",
            Self::Bounds => "mostly out of bounds",
            Self::Unit => "another unit?",
            Self::Spelling => "spelt otherwise?",
            Self::Far => "far from the other sites",
            Self::Formulas => "formulas without values",
            Self::TwoUnits => "two units?",
            Self::Quantities => "several quantities?",
            Self::Flag => "one value and blanks",
            Self::Stray => "stray values",
            Self::Answers => "several answers",
            Self::Codes => "codes?",
            Self::Zeros => "labels differ in zeros",
            Self::Dates => "dates?",
            Self::Applies => "skip logic",
            Self::Derived => "follows a formula",
            Self::Key => "a patient's key?",
            Self::Layout => "see the warnings",
        }
    }
}

/// As much of a doubt as may leave a site. It names no value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ColumnDoubt {
    /// The column's name in the study.
    pub column: String,
    /// What is in doubt.
    pub kind: DoubtKind,
}
