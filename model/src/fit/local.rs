//! A site's rows, as one question divides them.

use crate::data::{Layout, Row, Subset};
use crate::math::random::Seed;
use crate::sums::{Ledger, Rule};

/// However small a site's share is said to be, it does not cut a sum down to single rows.
const FEWEST_IN_A_SUM: usize = 5;
const MOST_VALIDATION_ROWS: usize = 50_000;

#[derive(Clone, Copy)]
pub(super) struct Local<'a> {
    /// The held-out rows come first.
    pub(super) all: Subset<'a>,
    pub(super) held_out: Subset<'a>,
    /// In a refit, the bootstrap sample, which names some rows several times.
    pub(super) fitting: Subset<'a>,
    /// The rows of the column statistics.
    pub(super) scaled: Subset<'a>,
    /// In a refit, how many times the sample holds each row.
    pub(super) sample: Option<&'a [u32]>,
    pub(super) rule: Rule,
    /// This site's share of all sites' rows.
    pub(super) share: f64,
    pub(super) seed: Seed,
    /// Derived from the rows, so that nobody else knows it.
    pub(super) secret: Seed,
}

impl<'a> Local<'a> {
    pub(super) fn row(&self, index: u32) -> &'a Row {
        self.all.rows.row(index)
    }

    /// How many times a row counts.
    pub(super) fn copies(&self, row: u32) -> f64 {
        self.sample.map_or(1.0, |copies| copies[row as usize].into())
    }

    /// This site's part of so many rows over all sites.
    fn part_of(&self, pooled: usize) -> usize {
        ((self.share * pooled as f64).ceil() as usize).max(FEWEST_IN_A_SUM.max(self.rule.min_count()))
    }

    /// A row of each of the first patients of `subset`, so many that all sites together use about `pooled`.
    pub(super) fn at_most(&self, subset: Subset, pooled: usize) -> Vec<u32> {
        subset.one_each(|_| true).take(self.part_of(pooled)).filter(|&row| self.copies(row) > 0.0).collect()
    }

    pub(super) fn is_validated(&self, layout: &Layout) -> impl Fn(u32) -> bool {
        let golds: Vec<_> = layout.golds().collect();
        move |row| self.copies(row) > 0.0 && golds.iter().any(|gold| !gold.is_gap(self.row(row)))
    }

    /// A row with a gold value for each patient who has one, held-out ones first.
    pub(super) fn validation_rows(&self, layout: &Layout) -> Vec<u32> {
        self.all.one_each(self.is_validated(layout)).take(MOST_VALIDATION_ROWS).collect()
    }

    pub(super) fn ledger(&self, stage: &str) -> Ledger<'a> {
        Ledger::new(self.rule, self.secret.named(stage), self.sample)
            .of_patients(self.all.rows.patients.clone())
    }
}
