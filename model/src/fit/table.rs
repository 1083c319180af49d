//! The rows that a learner holds, and which of them it holds out.

use rand::seq::SliceRandom;

use super::censoring::draw_beyond_limits;
use super::local::Local;
use crate::data::{ABSENT, Rows, Rulebook, Subset, Value, Worksheet};
use crate::error::{Error, well_formed};
use crate::impute::{Holdout, Model};
use crate::math::random::Seed;
use crate::settings::HELD_OUT;
use crate::sums::Rule;

/// Over all sites. A large study needs no more to tell models apart.
pub(super) const MOST_HELD_OUT: f64 = 8000.0;
const HELD_OUT_SHARE: f64 = 0.1;
/// A study of fewer rows must hold out a larger share.
const FEW_ROWS: u64 = 3000;
const HELD_OUT_SHARE_OF_FEW: f64 = 0.15;

/// A site's rows, and what sets its random numbers apart.
pub(super) struct Table {
    pub(super) rows: Rows,
    name: String,
    /// Of all cells.
    digest: Seed,
    /// The rows, with the patients in random order, and the seed that gave it. The held-out rows come first.
    order: (Option<u64>, Vec<u32>),
    is_ready: bool,
}

impl Table {
    pub(super) fn new(rows: Rows, name: &str) -> Self {
        Self {
            digest: rows.iter().fold(Seed(0), Seed::of_cells),
            rows,
            name: name.to_owned(),
            order: (None, Vec::new()),
            is_ready: false,
        }
    }

    /// Marks the cells that do not apply, and gives the censored ones a value. All of a study's models agree on those.
    pub(super) fn make_ready(&mut self, model: &Model) -> Result<(), Error> {
        if self.is_ready {
            return Ok(());
        }
        let book = Rulebook::new(&model.schema, &[], |_| true)?;
        for row in (0..self.rows.len() as u32).filter(|_| !book.groups().is_empty()) {
            let mut sheet = Worksheet::new(&book, &self.rows, row);
            sheet.work_out();
            let cells = self.rows.row_mut(row).iter_mut_enumerated();
            cells.filter(|own| sheet.value(own.0) == Value::Absent).for_each(|own| *own.1 = ABSENT);
        }
        if model.knows_limits {
            draw_beyond_limits(&model.schema, &mut self.rows, self.digest.named("limits"));
        }
        self.is_ready = true;
        Ok(())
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
            let mut patients = Vec::from_iter(0..self.rows.patient_count() as u32);
            patients.shuffle(&mut seed.named("split").stream());
            self.order = (
                Some(holdout.seed),
                patients.into_iter().flat_map(|own| self.rows.patients.rows_of(own)).collect(),
            );
        }
        let (order, subset) = (&self.order.1[..], |indices| Subset { rows: &self.rows, indices });
        let patients = order.chunk_by(|&a, &b| self.rows.patients.of(a) == self.rows.patients.of(b));
        let held_out = held_out_count(self.rows.patient_count(), holdout.rows, holdout.share, rule);
        let (held_out, fitting) = order.split_at(patients.take(held_out).map(<[u32]>::len).sum());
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

/// How many of its `own` patients a site holds out, where all sites have `pooled` rows. If it can, it leaves enough on
/// both sides for their sums to be sent.
fn held_out_count(own: usize, pooled: u64, given_share: Option<f64>, rule: Rule) -> usize {
    let usual = if pooled < FEW_ROWS { HELD_OUT_SHARE_OF_FEW } else { HELD_OUT_SHARE };
    let share = given_share.unwrap_or(usual.min(MOST_HELD_OUT / pooled as f64));
    let wanted = ((share * own as f64).ceil() as usize).max(rule.min_count().min(own / 2));
    wanted.min(own.saturating_sub(rule.min_count().max(1)))
}
