//! A site's rows, as one question divides them.

use rand::seq::SliceRandom;

use crate::data::{Layout, Row, Rows, Subset};
use crate::error::{Error, well_formed};
use crate::impute::Holdout;
use crate::math::random::Seed;
use crate::settings::HELD_OUT;
use crate::sums::{Ledger, Rule};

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

/// A site's rows, and what sets its random numbers apart.
pub(super) struct Table {
    pub(super) rows: Rows,
    name: String,
    /// Of all cells.
    digest: Seed,
    /// The rows in random order, and the seed that gave it. The held-out rows come first.
    order: (Option<u64>, Vec<u32>),
}

impl Table {
    pub(super) fn new(rows: Rows, name: &str) -> Self {
        Self {
            digest: rows.iter().fold(Seed(0), Seed::of_cells),
            rows,
            name: name.to_owned(),
            order: (None, Vec::new()),
        }
    }

    pub(super) fn divide(&mut self, holdout: Holdout, rule: Rule) -> Result<Local<'_>, Error> {
        well_formed(holdout.share.is_none_or(|share| HELD_OUT.contains(&share)), "held-out rows")?;
        if self.rows.is_empty() || self.rows.len() > u32::MAX as usize {
            return Err(Error::Unusable(
                "the table has no rows to learn from; add some below its header".into(),
            ));
        }
        let (count, seed) = (self.rows.len(), Seed(holdout.seed).named(&self.name));
        if self.order.0 != Some(holdout.seed) {
            self.order = (Some(holdout.seed), (0..count as u32).collect());
            self.order.1.shuffle(&mut seed.named("split").stream());
        }
        let (order, subset) = (&self.order.1[..], |indices| Subset { rows: &self.rows, indices });
        let (held_out, fitting) = order.split_at(held_out_count(count, holdout.rows, holdout.share, rule));
        Ok(Local {
            all: subset(order),
            held_out: subset(held_out),
            fitting: subset(fitting),
            // Unless it is given, the share to hold out depends on a count that has yet to be made.
            scaled: subset(if holdout.share.is_some() { fitting } else { order }),
            sample: None,
            rule,
            share: count as f64 / (holdout.rows as f64).max(count as f64),
            seed,
            secret: seed.at(self.digest.0),
        })
    }
}

/// How many of its `own` rows a site holds out, where all sites have `pooled`. If it can, it leaves enough on
/// both sides for their sums to be sent.
fn held_out_count(own: usize, pooled: u64, given_share: Option<f64>, rule: Rule) -> usize {
    let usual = if pooled < FEW_ROWS { HELD_OUT_SHARE_OF_FEW } else { HELD_OUT_SHARE };
    let share = given_share.unwrap_or(usual.min(MOST_HELD_OUT / pooled as f64));
    let wanted = ((share * own as f64).ceil() as usize).max(rule.min_count().min(own / 2));
    wanted.min(own.saturating_sub(rule.min_count().max(1)))
}

impl<'a> Local<'a> {
    pub(super) fn row(&self, index: u32) -> &'a Row {
        self.all.rows.row(index)
    }

    /// How many times a row counts.
    pub(super) fn copies(&self, row: u32) -> f64 {
        self.sample.map_or(1.0, |copies| copies[row as usize].into())
    }

    /// The first of `subset`, so many that all sites together use about `pooled` rows. Each is named once.
    pub(super) fn at_most(&self, subset: Subset, pooled: usize) -> Vec<u32> {
        let own =
            ((self.share * pooled as f64).ceil() as usize).max(FEWEST_IN_A_SUM.max(self.rule.min_count()));
        subset.indices.iter().copied().take(own).filter(|&row| self.copies(row) > 0.0).collect()
    }

    /// The rows with a gold value, held-out ones first. Each is named once.
    pub(super) fn validation_rows(&self, layout: &Layout) -> Vec<u32> {
        let golds: Vec<_> = layout.golds().collect();
        let is_validated =
            |&row: &u32| self.copies(row) > 0.0 && golds.iter().any(|gold| !gold.is_gap(self.row(row)));
        self.all.indices.iter().copied().filter(is_validated).take(MOST_VALIDATION_ROWS).collect()
    }

    pub(super) fn ledger(&self, stage: &str) -> Ledger<'a> {
        Ledger::new(self.rule, self.secret.named(stage), self.sample)
    }
}
