//! What an analysis needs to know of the site at which it is set up.

use crate::data::{ColumnIndex, Rows};
use crate::disclosure::RowSet;
use crate::math::random::Seed;

/// What an analysis is told of the site at which it is set up.
pub(crate) struct SiteContext<'a> {
    pub(crate) rows: &'a Rows,
    /// Whether a rule, or a patient's other rows, decide too much of a column for a chain to redraw it.
    pub(crate) is_constrained: &'a dyn Fn(ColumnIndex) -> bool,
    /// The sets of rows over which the statistics of the given columns were summed.
    pub(crate) summed_row_sets: &'a dyn Fn(&[ColumnIndex]) -> Vec<RowSet>,
    /// The source of the site's randomness, which must stay secret.
    pub(crate) seed: Seed,
}
