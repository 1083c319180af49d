//! What an analysis needs to know of the site at which it is set up.

use crate::data::{ColumnIndex, Rows};
use crate::math::random::Seed;
use crate::sums::RowSet;

/// What a site knows, besides its rows, when it sets up an analysis.
pub(crate) struct Home<'a> {
    pub(crate) rows: &'a Rows,
    /// Whether a rule, or a patient's other rows, decide too much of a column for a chain to redraw it.
    pub(crate) is_bound: &'a dyn Fn(ColumnIndex) -> bool,
    /// The sets of rows over which the statistics of some columns were summed.
    pub(crate) measured: &'a dyn Fn(&[ColumnIndex]) -> Vec<RowSet>,
    /// Must be secret.
    pub(crate) seed: Seed,
}
