//! A site's rows, as one request divides them.

use crate::data::{Layout, Row, Rows, Subset};
use crate::disclosure::{DisclosureRule, SecretWeights, SiteSecret};
use crate::math::random::Seed;

/// However small a site's share is said to be, it does not cut a sum down to fewer rows than this.
const FEWEST_IN_A_SUM: usize = 5;
const MOST_VALIDATION_ROWS: usize = 50_000;

#[derive(Clone, Copy)]
pub(crate) struct Split<'a> {
    /// Every row, with the held-out ones first.
    pub(crate) all: Subset<'a>,
    pub(crate) held_out: Subset<'a>,
    /// The rows that are not held out. In a refit they are the bootstrap sample, which names some rows several times.
    pub(crate) fitting: Subset<'a>,
    /// The rows that the column statistics are taken over.
    pub(crate) for_statistics: Subset<'a>,
    /// In a refit, how many times the bootstrap sample holds each row.
    pub(crate) bootstrap_copies: Option<&'a [u32]>,
    pub(crate) disclosure: DisclosureRule,
    /// What an analysis derives its own weights from.
    pub(crate) site_secret: SiteSecret,
    /// The weights for this request, if it belongs to training.
    pub(crate) weights: SecretWeights,
    /// This site's share of all sites' rows.
    pub(crate) share: f64,
    /// The seed of the site's random numbers that others may know.
    pub(crate) seed: Seed,
    /// A seed that is derived from the rows, so that nobody else knows it.
    pub(crate) secret: Seed,
}

impl<'a> Split<'a> {
    /// The whole table, in its own order.
    pub(crate) fn rows(&self) -> &'a Rows {
        self.all.rows
    }

    pub(crate) fn row(&self, index: u32) -> &'a Row {
        self.all.rows.row(index)
    }

    pub(crate) fn is_bootstrap(&self) -> bool {
        self.bootstrap_copies.is_some()
    }

    /// How many times a row counts.
    pub(crate) fn copies(&self, row: u32) -> f64 {
        self.bootstrap_copies.map_or(1.0, |copies| copies[row as usize].into())
    }

    /// One row of each of the first patients of `subset`, so many that all sites together use about `pooled_rows`.
    pub(crate) fn at_most(&self, subset: Subset, pooled_rows: usize) -> Vec<u32> {
        let fewest = FEWEST_IN_A_SUM.max(self.disclosure.min_count());
        let patients = ((self.share * pooled_rows as f64).ceil() as usize).max(fewest);
        subset.one_each(|_| true).take(patients).filter(|&row| self.copies(row) > 0.0).collect()
    }

    /// Tells whether a row counts, and has some gold value.
    pub(crate) fn has_gold(&self, layout: &Layout) -> impl Fn(u32) -> bool {
        let golds: Vec<_> = layout.golds().collect();
        move |row| self.copies(row) > 0.0 && golds.iter().any(|gold| !gold.is_missing(self.row(row)))
    }

    /// A row with a gold value for each patient who has one, held-out patients first.
    pub(crate) fn validation_rows(&self, layout: &Layout) -> Vec<u32> {
        self.all.one_each(self.has_gold(layout)).take(MOST_VALIDATION_ROWS).collect()
    }

    /// The part of a pooled sum's noise that this site adds, where each patient's leverage is taken among the site's own.
    pub(crate) fn noise_share(&self) -> f64 {
        self.weights.noise_share.max(self.share)
    }
}
