//! The side of a fit that holds rows.

use rand::RngExt;
use rand::seq::SliceRandom;

use super::analysing::Analyst;
use super::error_sums::Scores;
use super::held_out_loss::held_out_loss;
use super::local::{Local, held_out_share};
use super::local_training::Trainer;
use super::scaling::{Counts, Moments};
use super::{Question, Task, calibrating, refitting, subgrouping};
use crate::data::{Rows, Subset};
use crate::error::{Error, well_formed};
use crate::math::random::Seed;
use crate::settings::HELD_OUT;
use crate::sums::Sum;

/// Answers questions about one site's rows.
///
/// An answer is a function of the rows, the site's name, the variation and the question. What is kept
/// between questions only saves time.
pub struct Learner {
    rows: Rows,
    name: String,
    /// The rows in random order, and the seed that gave it. The held-out rows come first.
    order: (Option<u64>, Vec<u32>),
    variation: u64,
    least_rows: u64,
    trainer: Trainer,
    analyst: Analyst,
}

impl Learner {
    /// `name` sets this site's random numbers apart from the others'.
    pub fn new(rows: Rows, name: &str) -> Self {
        Self {
            rows,
            name: name.to_owned(),
            order: (None, Vec::new()),
            variation: 0,
            least_rows: 0,
            trainer: Trainer::default(),
            analyst: Analyst::default(),
        }
    }

    /// Adds nothing to a regression for which fewer than `least_rows` rows are complete.
    #[must_use]
    pub fn withholding_below(self, least_rows: u64) -> Self {
        Self { least_rows, ..self }
    }

    /// Sets apart the random numbers of training, so that a round that is asked for again among other
    /// sites gets another answer. It is zero at first.
    pub fn vary(&mut self, variation: u64) {
        if std::mem::replace(&mut self.variation, variation) != variation {
            self.trainer.forget();
        }
    }

    /// This site's part of the sums that `question` asks for.
    pub fn answer(&mut self, question: &Question) -> Result<Vec<f64>, Error> {
        let Question { seed, rows: total, held_out: given_share, sample, draft, task } = question;
        draft.schema.check()?;
        well_formed(self.rows.width() == draft.schema.columns.len(), "columns")?;
        let is_refit = matches!(task, Task::Train(_) | Task::Expect { .. } | Task::Chain);
        well_formed(sample.is_none() || is_refit, "samples")?;
        well_formed(given_share.is_none_or(|share| HELD_OUT.contains(&share)), "held-out rows")?;
        if self.rows.is_empty() || self.rows.len() > u32::MAX as usize {
            return Err(Error::Unusable(
                "the table has no rows to learn from; add some below its header".into(),
            ));
        }
        let (count, own_seed) = (self.rows.len(), Seed(*seed).named(&self.name));
        if self.order.0 != Some(*seed) {
            self.order = (Some(*seed), (0..count as u32).collect());
            self.order.1.shuffle(&mut own_seed.named("split").stream());
        }
        let share = given_share.unwrap_or_else(|| held_out_share(*total));
        let held_out = ((share * count as f64).ceil() as usize).min(count - 1);
        let subset = |indices| Subset { rows: &self.rows, indices };
        let mut local = Local {
            all: subset(&self.order.1[..]),
            held_out: subset(&self.order.1[..held_out]),
            fitting: subset(&self.order.1[held_out..]),
            share: count as f64 / (*total as f64).max(count as f64),
            seed: match question.topic() {
                None if self.variation != 0 => own_seed.named("variation").at(self.variation),
                _ => own_seed,
            },
        };
        let sampled: Vec<u32>;
        if let Some(sample) = sample {
            // Seeded by the rows, because whoever knew many samples' weights could solve their sums for single rows.
            local.seed = self.rows.iter().fold(own_seed, Seed::of_cells).at(*sample as u64);
            let mut random = local.seed.named("sample").stream();
            sampled = (0..count).map(|_| random.random_range(0..count as u32)).collect();
            (local.all, local.fitting) = (subset(&sampled), subset(&sampled));
            self.trainer.forget();
        }
        // Unless it is given, the share to hold out depends on a count that has yet to be made.
        let scaled: Vec<u32> = match task {
            Task::Count | Task::Moments if given_share.is_none() => (0..count as u32).collect(),
            _ => Vec::new(),
        };
        let scaled = if given_share.is_some() { local.fitting } else { subset(&scaled) };
        Ok(match task {
            Task::Count => Counts::of(&draft.schema, scaled).flatten(),
            Task::Moments => Moments::of(&draft.schema, scaled).flatten(),
            Task::Train(round) => self.trainer.update(&draft.prepare()?, round, local)?.flatten(),
            Task::Loss => held_out_loss(&draft.prepare()?, local).flatten(),
            Task::Expect { is_refining } => {
                subgrouping::sums(&draft.prepare()?, local, *is_refining).flatten()
            }
            Task::Calibrate => calibrating::sums(&draft.prepare()?, local).flatten(),
            Task::Chain => refitting::gold_sums(draft.prepare()?, local).flatten(),
            Task::Analyse(all) => self.analyst.sums(draft, all, &self.rows, self.least_rows)?.flatten(),
            Task::Score => Scores::of(&draft.prepare()?, local).flatten(),
        })
    }
}
