//! The side of a fit that holds rows.

use rand::RngExt;
use rand::seq::SliceRandom;

use super::analysing::Analyst;
use super::error_sums::Scores;
use super::held_out_loss::held_out_loss;
use super::local::{Local, held_out_count};
use super::local_training::Trainer;
use super::scaling::{Counts, Moments};
use super::subgrouping::Subgrouper;
use super::{Question, Task, calibrating, refitting};
use crate::data::{Rows, Subset};
use crate::error::{Error, well_formed};
use crate::math::random::Seed;
use crate::settings::HELD_OUT;
use crate::sums::{Released, Rule};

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
    rule: Rule,
    /// Of all cells.
    digest: Seed,
    subgrouper: Subgrouper,
    trainer: Trainer,
    analyst: Analyst,
}

impl Learner {
    /// `name` sets this site's random numbers apart from the others'.
    pub fn new(rows: Rows, name: &str) -> Self {
        Self {
            digest: rows.iter().fold(Seed(0), Seed::of_cells),
            rows,
            name: name.to_owned(),
            order: (None, Vec::new()),
            variation: 0,
            rule: Rule::default(),
            subgrouper: Subgrouper::default(),
            trainer: Trainer::default(),
            analyst: Analyst::default(),
        }
    }

    /// Lets out no sum of values that rests on fewer than `least_rows` rows, or that one row dominates.
    /// Without this, or below 2, nothing is withheld.
    #[must_use]
    pub fn withholding_below(self, least_rows: u64) -> Self {
        Self { rule: Rule::new(least_rows), variation: self.variation, ..Self::new(self.rows, &self.name) }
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
        let is_refit = matches!(task, Task::Train(_) | Task::Expect { .. } | Task::Chain(_));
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
        let (rule, order) = (self.rule, &self.order.1[..]);
        let held_out = held_out_count(count, *total, *given_share, rule);
        let subset = |indices| Subset { rows: &self.rows, indices };
        let mut local = Local {
            all: subset(order),
            held_out: subset(&order[..held_out]),
            fitting: subset(&order[held_out..]),
            // Unless it is given, the share to hold out depends on a count that has yet to be made.
            scaled: subset(if given_share.is_some() { &order[held_out..] } else { order }),
            sample: None,
            rule,
            share: count as f64 / (*total as f64).max(count as f64),
            seed: match question.topic() {
                None if self.variation != 0 => own_seed.named("variation").at(self.variation),
                _ => own_seed,
            },
            secret: own_seed.at(self.digest.0),
        };
        let (sampled, mut copies): (Vec<u32>, Vec<u32>);
        if let Some(sample) = sample {
            // Secret, because whoever knew many samples' weights could solve their sums for single rows.
            local.seed = local.secret.at(*sample as u64);
            let mut random = local.seed.named("sample").stream();
            (sampled, copies) =
                ((0..count).map(|_| random.random_range(0..count as u32)).collect(), vec![0; count]);
            sampled.iter().for_each(|&row| copies[row as usize] += 1);
            (local.fitting, local.sample, local.secret) = (subset(&sampled), Some(&copies[..]), local.seed);
            self.trainer.forget();
        }
        let released: Released = match task {
            Task::Count => rule.release(Counts::of(&draft.schema, local.scaled)),
            Task::Moments => rule.release(Moments::of(&draft.schema, local)),
            Task::Train(round) => rule.release(self.trainer.update(&draft.prepare()?, round, local)?),
            Task::Loss => rule.release(held_out_loss(&draft.prepare()?, local)),
            Task::Expect { is_refining } => {
                rule.release(self.subgrouper.sums(&draft.prepare()?, local, *is_refining))
            }
            Task::Calibrate => rule.release(calibrating::sums(&draft.prepare()?, local)),
            Task::Chain(drawn_by) => rule.release(refitting::gold_sums(draft, drawn_by, local)?),
            Task::Analyse(all) => rule.release(self.analyst.sums(draft, all, local)?),
            Task::Score => rule.release(Scores::of(&draft.prepare()?, local)),
        };
        Ok(released.into())
    }
}
