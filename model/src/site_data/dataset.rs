//! The rows that a site holds, and which of them it holds out.

use rand::seq::SliceRandom;

use super::split::Split;
use super::tobit::draw_beyond_limits;
use crate::data::{ABSENT, Rows, Schema, Subset};
use crate::disclosure::{DisclosureRule, SecretWeights, SiteSecret};
use crate::error::{Error, well_formed};
use crate::math::random::Seed;
use crate::roles::Holdout;
use crate::rules::{CellValue, ConstrainedRow, RuleSet};
use crate::settings::HELD_OUT;

/// The most rows that all sites together hold out by default. A large study needs no more to tell models apart.
pub(crate) const MOST_HELD_OUT: f64 = 8000.0;
const HELD_OUT_SHARE: f64 = 0.1;
/// A study with fewer rows must hold out a larger share.
const FEW_ROWS: u64 = 3000;
const HELD_OUT_SHARE_OF_FEW: f64 = 0.15;

/// A site's rows, and what sets its random numbers apart from the other sites'.
pub(crate) struct Dataset {
    rows: Rows,
    site_name: String,
    /// A digest of all cells, which nobody else can know.
    digest: Seed,
    /// A digest that also covers the remarks and the patients, once the rows are preprocessed. The secret weights come from it.
    full_digest: Option<Seed>,
    /// The row numbers, with the patients in random order. The held-out rows come first.
    shuffled: Vec<u32>,
    /// The study's seed that gave that order.
    shuffled_by: Option<u64>,
}

impl Dataset {
    pub(crate) fn new(rows: Rows, site_name: &str) -> Self {
        Self {
            digest: rows.iter().fold(Seed(0), Seed::of_cells),
            rows,
            site_name: site_name.to_owned(),
            shuffled: Vec::new(),
            shuffled_by: None,
            full_digest: None,
        }
    }

    pub(crate) fn rows(&self) -> &Rows {
        &self.rows
    }

    /// Marks the cells that do not apply, and gives the censored ones a value. All of a study's models agree on those, so it is
    /// done once.
    pub(crate) fn preprocess(&mut self, schema: &Schema, censors_at_limits: bool) -> Result<(), Error> {
        if self.full_digest.is_some() {
            return Ok(());
        }
        let rules = RuleSet::new(schema, &[], |_| true)?;
        for row in (0..self.rows.len() as u32).filter(|_| !rules.groups().is_empty()) {
            let mut sheet = ConstrainedRow::new(&rules, &self.rows, row);
            sheet.evaluate();
            for (column, cell) in self.rows.row_mut(row).iter_mut_enumerated() {
                if sheet.value(column) == CellValue::Absent {
                    *cell = ABSENT;
                }
            }
        }
        if censors_at_limits {
            draw_beyond_limits(schema, &mut self.rows, self.digest.named("limits"));
        }
        self.full_digest = Some(self.rows.digest());
        Ok(())
    }

    /// Divides the patients into those who are held out and the rest.
    pub(crate) fn split(&mut self, holdout: Holdout, disclosure: DisclosureRule) -> Result<Split<'_>, Error> {
        well_formed(holdout.share.is_none_or(|share| HELD_OUT.contains(&share)), "held-out rows")?;
        if self.rows.is_empty() || self.rows.len() > u32::MAX as usize {
            return Err(Error::Unusable(
                "the table has no rows to learn from; add some below its header".into(),
            ));
        }
        let (rows, seed) = (&self.rows, Seed(holdout.seed).named(&self.site_name));
        if self.shuffled_by != Some(holdout.seed) {
            let mut patients = Vec::from_iter(0..rows.patient_count() as u32);
            patients.shuffle(&mut seed.named("split").stream());
            self.shuffled = patients.into_iter().flat_map(|patient| rows.patients.rows_of(patient)).collect();
            self.shuffled_by = Some(holdout.seed);
        }
        let (all, subset) = (&self.shuffled[..], |indices| Subset { rows, indices });
        let patients = all.chunk_by(|&row, &next| rows.patients.of(row) == rows.patients.of(next));
        let held_out_patients = patients.take(held_out_count(rows.patient_count(), holdout, disclosure));
        let (held_out, fitting) = all.split_at(held_out_patients.map(<[u32]>::len).sum());
        Ok(Split {
            all: subset(all),
            held_out: subset(held_out),
            fitting: subset(fitting),
            // Unless the plan sets it, the share to hold out depends on a count that has yet to be made.
            for_statistics: subset(if holdout.share.is_some() { fitting } else { all }),
            bootstrap_copies: None,
            disclosure,
            site_secret: SiteSecret::new(disclosure, self.full_digest.unwrap_or(self.digest)),
            weights: SecretWeights::default(),
            share: rows.len() as f64 / (holdout.rows as f64).max(rows.len() as f64),
            seed,
            secret: seed.at(self.digest.0),
        })
    }
}

/// How many of its `patients` a site holds out. If it can, it leaves enough on both sides for their sums to be sent.
fn held_out_count(patients: usize, holdout: Holdout, disclosure: DisclosureRule) -> usize {
    let usual = if holdout.rows < FEW_ROWS { HELD_OUT_SHARE_OF_FEW } else { HELD_OUT_SHARE };
    let share = holdout.share.unwrap_or(usual.min(MOST_HELD_OUT / holdout.rows as f64));
    let wanted = ((share * patients as f64).ceil() as usize).max(disclosure.min_count().min(patients / 2));
    wanted.min(patients.saturating_sub(disclosure.min_count().max(1)))
}
