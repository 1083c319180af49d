//! One column in memory.

use super::datum::Datum;

/// The values of one column. `None` is a missing value; so is a NaN, and so is an empty text.
///
/// It has no `Debug`, so that no value can reach a log.
#[derive(Clone, PartialEq)]
pub enum Series {
    /// Floating-point numbers.
    Numbers(Vec<Option<f64>>),
    /// Whole numbers.
    Integers(Vec<Option<i64>>),
    /// Truth values, which are the categories `TRUE` and `FALSE`.
    Booleans(Vec<Option<bool>>),
    /// Texts, each of which is read as a cell of a CSV file is: `NA` is missing, and `<5` is a censored number.
    Text(Vec<Option<String>>),
}

/// Which variant a [`Series`] is.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SeriesType {
    Numbers,
    Integers,
    Booleans,
    Text,
}

impl Series {
    /// The number of rows.
    pub fn len(&self) -> usize {
        match self {
            Self::Numbers(numbers) => numbers.len(),
            Self::Integers(integers) => integers.len(),
            Self::Booleans(truths) => truths.len(),
            Self::Text(texts) => texts.len(),
        }
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(crate) fn empty(r#type: SeriesType) -> Self {
        match r#type {
            SeriesType::Numbers => Self::Numbers(Vec::new()),
            SeriesType::Integers => Self::Integers(Vec::new()),
            SeriesType::Booleans => Self::Booleans(Vec::new()),
            SeriesType::Text => Self::Text(Vec::new()),
        }
    }

    pub(crate) fn r#type(&self) -> SeriesType {
        match self {
            Self::Numbers(_) => SeriesType::Numbers,
            Self::Integers(_) => SeriesType::Integers,
            Self::Booleans(_) => SeriesType::Booleans,
            Self::Text(_) => SeriesType::Text,
        }
    }

    pub(super) fn get(&self, row: usize) -> Datum<'_> {
        let datum = match self {
            Self::Numbers(numbers) => numbers[row].map(Datum::Double),
            Self::Integers(integers) => integers[row].map(|integer| Datum::Whole(integer.into())),
            Self::Booleans(truths) => truths[row].map(Datum::Boolean),
            Self::Text(texts) => texts[row].as_deref().map(Datum::Text),
        };
        datum.unwrap_or(Datum::Missing)
    }
}
