//! A site's rows, as one question divides them.

use crate::data::{Layout, Row, Subset};
use crate::math::random::Seed;

/// Over all sites. A large study needs no more to tell models apart.
pub(super) const MOST_HELD_OUT: f64 = 8000.0;
const HELD_OUT_SHARE: f64 = 0.1;
/// A study of fewer rows must hold out a larger share.
const FEW_ROWS: u64 = 3000;
const HELD_OUT_SHARE_OF_FEW: f64 = 0.15;
/// However small a site's share is said to be, it does not cut a sum down to single rows.
const FEWEST_IN_A_SUM: usize = 5;
const MOST_VALIDATION_ROWS: usize = 50_000;

#[derive(Clone, Copy)]
pub(super) struct Local<'a> {
    /// The held-out rows come first.
    pub(super) all: Subset<'a>,
    pub(super) held_out: Subset<'a>,
    pub(super) fitting: Subset<'a>,
    /// This site's share of all sites' rows.
    pub(super) share: f64,
    pub(super) seed: Seed,
}

/// The share of its rows that each site holds out, where all sites have so many.
pub(super) fn held_out_share(rows: u64) -> f64 {
    (MOST_HELD_OUT / rows as f64).min(if rows < FEW_ROWS { HELD_OUT_SHARE_OF_FEW } else { HELD_OUT_SHARE })
}

impl<'a> Local<'a> {
    pub(super) fn row(&self, index: u32) -> &'a Row {
        self.all.rows.row(index)
    }

    /// The first of `subset`, so many that all sites together use about `pooled` rows.
    pub(super) fn at_most<'s>(&self, subset: Subset<'s>, pooled: usize) -> &'s [u32] {
        let own = ((self.share * pooled as f64).ceil() as usize).max(FEWEST_IN_A_SUM);
        &subset.indices[..subset.indices.len().min(own)]
    }

    /// The rows with a gold value, held-out ones first.
    pub(super) fn validation_rows(&self, layout: &Layout) -> Vec<u32> {
        let golds: Vec<_> = layout.golds().collect();
        let is_validated = |&row: &u32| golds.iter().any(|gold| !gold.is_gap(self.row(row)));
        self.all.indices.iter().copied().filter(is_validated).take(MOST_VALIDATION_ROWS).collect()
    }
}
