//! What a caller gets for a row, and how it asks for one multiple imputation.

/// The best guess for one cell, and how sure it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Guess {
    /// A continuous cell.
    #[non_exhaustive]
    Number {
        /// The predictive mean, at the column's precision and within its bounds.
        value: f64,
        /// The predictive standard deviation.
        sd: f64,
        /// The ends of a 90% interval.
        interval: (f64, f64),
    },
    /// A categorical cell.
    #[non_exhaustive]
    Label {
        /// An index into the column's labels.
        label: usize,
        /// That label's probability.
        probability: f64,
    },
}

impl Guess {
    /// The value, or the label's index, as a cell of [`Rows`](crate::Rows) would hold it.
    pub fn cell(self) -> f64 {
        match self {
            Self::Number { value, .. } => value,
            Self::Label { label, .. } => label as f64,
        }
    }

    pub(crate) fn certain_number(value: f64) -> Self {
        Self::Number { value, sd: 0.0, interval: (value, value) }
    }

    pub(super) fn certain_category(category: usize) -> Self {
        Self::Label { label: category, probability: 1.0 }
    }
}

/// What the model adds to one row.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Completion {
    /// Column and guess for each missing value, in column order. A column that was never recorded has none, and nor has
    /// a cell that does not apply.
    pub guesses: Vec<(usize, Guess)>,
    /// The row's subgroup, counted from 1.
    pub subgroup: usize,
    /// The rules that the row's recorded cells break, by their places among [`Model::rules`](crate::Model::rules).
    pub broken: Vec<usize>,
    /// The missing values that have no guess because they repeat the patient's other rows, whose cells have a
    /// [`Remark`](crate::Remark).
    pub repeats: Vec<usize>,
}

/// Which draw is made, and of which rows. The same place, row and model give the same draw.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    /// The draw, counted from 0.
    pub draw: usize,
    /// The number in its table of the first of the rows, counted from 0.
    pub first_row: usize,
    /// The rows of the whole table, which set its draws apart from another table's.
    pub table_rows: usize,
}
