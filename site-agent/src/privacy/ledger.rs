//! What a site has spent of its patients' privacy, in this study and in all before it.
//!
//! An answer is entered, and on the disk, before it can leave.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use htree_model::{ClippedSum, Privacy, Spending};
use htree_support::files::{self, Access};
use htree_support::mistake;
use serde::{Deserialize, Serialize};

use super::refusal::Refusal;

const FORMAT: u32 = 1;
const LEDGER: &str = "privacy.json";

/// What was answered to one question.
#[derive(Clone, Serialize, Deserialize)]
struct AnswerRecord {
    cost: f64,
    /// The sites that share the noise.
    sharers: usize,
    /// A digest of the exact sum, under the account's secret.
    sum: String,
}

/// What one study has spent. It has no `Debug`, because it holds a secret.
#[derive(Clone, Serialize, Deserialize)]
struct Account {
    privacy: Privacy,
    /// Digests of the plan and of the table.
    plan: String,
    table: String,
    /// All of the study's noise derives from it.
    secret: [u8; 32],
    /// What was answered, by the digest of the question.
    answers: BTreeMap<String, AnswerRecord>,
}

/// The privacy accounts of all of a site's private studies.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Ledger {
    format: u32,
    studies: BTreeMap<String, Account>,
}

/// What all of a site's private studies add up to. Each counts in full from its first answer on.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct TotalSpent {
    pub(crate) studies: usize,
    pub(crate) epsilon: f64,
    pub(crate) delta: f64,
}

/// A question of a study, and the site's exact answer.
pub(crate) struct NoiseRequest<'a> {
    pub(crate) study: &'a str,
    pub(crate) privacy: Privacy,
    pub(crate) plan: &'a str,
    pub(crate) table: &'a str,
    pub(crate) question: &'a [u8],
    pub(crate) cost: f64,
    pub(crate) sum: &'a ClippedSum,
    /// The most sites among which the noise may be shared now.
    pub(crate) sharers: usize,
}

fn refuse(problem: &str, remedy: &str) -> anyhow::Error {
    mistake!("{remedy}, or ask the operator to start a new study with `coordinator next`")
        .context(Refusal(problem.to_owned()))
}

impl Account {
    fn cost(&self) -> f64 {
        self.answers.values().map(|answer| answer.cost).sum()
    }
}

impl Default for Ledger {
    fn default() -> Self {
        Self { format: FORMAT, studies: BTreeMap::new() }
    }
}

impl Ledger {
    /// Reads the ledger of a state folder, or starts an empty one if it has none.
    pub(crate) fn load(folder: &Path) -> Result<Self> {
        let path = folder.join(LEDGER);
        let ledger = files::read_if_present(&path)?
            .map_or(Ok(Self::default()), |bytes| serde_json::from_slice(&bytes));
        // The parser's message could quote a secret.
        ledger.ok().filter(|ledger| ledger.format == FORMAT).ok_or_else(|| mistake!(
            "{} is damaged, or from a newer release; restore it, because without it this site cannot tell what it has spent", path.display()
        ))
    }

    pub(crate) fn save(&self, folder: &Path) -> Result<()> {
        files::write(&folder.join(LEDGER), serde_json::to_vec_pretty(self)?, Access::Owner)
    }

    /// What all studies add up to, with the `further` one unless that is counted already.
    pub(crate) fn total(&self, further: Option<(&str, Privacy)>) -> TotalSpent {
        let further =
            further.filter(|(study, _)| !self.studies.contains_key(*study)).map(|(_, privacy)| privacy);
        self.studies.values().map(|account| account.privacy).chain(further).fold(
            TotalSpent::default(),
            |sum, privacy| TotalSpent {
                studies: sum.studies + 1,
                epsilon: sum.epsilon + privacy.epsilon,
                delta: sum.delta + privacy.delta,
            },
        )
    }

    /// The digest of the plan under which a study was first answered.
    pub(crate) fn plan_of(&self, study: &str) -> Option<&str> {
        self.studies.get(study).map(|account| &*account.plan)
    }

    pub(crate) fn spending(&self, study: &str) -> Option<Spending> {
        self.studies.get(study).map(|account| Spending::new(account.privacy, account.cost()))
    }

    /// Enters the request, and gives the answer with its noise. A question that was answered before costs nothing, and gets the same.
    pub(crate) fn answer(&mut self, request: &NoiseRequest) -> Result<Vec<f64>> {
        let &NoiseRequest { study, privacy, plan, table, question, cost, sum, sharers } = request;
        let fresh = Account {
            privacy,
            plan: plan.to_owned(),
            table: table.to_owned(),
            secret: htree_proto::random()?,
            answers: BTreeMap::new(),
        };
        let account = self.studies.entry(study.to_owned()).or_insert(fresh);
        let keyed = |parts: &[&[u8]]| {
            *parts
                .iter()
                .fold(&mut blake3::Hasher::new_keyed(&account.secret), |hash, part| hash.update(part))
                .finalize()
                .as_bytes()
        };
        let (question, exact) = (blake3::hash(question), Vec::from_iter(sum.exact()));
        let sum_digest = keyed(&[b"sum", bytemuck::cast_slice(&exact)]);
        let (new, known) = (
            AnswerRecord { cost, sharers, sum: hex::encode(sum_digest) },
            account.answers.get(&question.to_string()),
        );
        if account.table != table || known.is_some_and(|earlier| earlier.sum != new.sum) {
            return Err(refuse(
                "its data has changed since the study began",
                "put back the table, the settings and the release that the study began with",
            ));
        }
        if known.is_some_and(|earlier| earlier.sharers > sharers) {
            return Err(refuse(
                "it has answered this question with noise that is shared among more sites",
                "put back the pins and the sites that the study began with",
            ));
        }
        if known.is_none() && account.cost() + cost > account.privacy.budget() {
            return Err(refuse(
                "it was asked more than the study's epsilon pays for",
                "tell the study's operator",
            ));
        }
        let sharers = known.map_or(sharers, |earlier| earlier.sharers);
        let key = keyed(&[b"noise", question.as_bytes(), &sum_digest, &(sharers as u64).to_le_bytes()]);
        account.answers.entry(question.to_string()).or_insert(new);
        sum.with_noise(key, sharers).context("cannot add noise")
    }
}

impl std::fmt::Display for TotalSpent {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { studies, epsilon, delta } = self;
        write!(
            f,
            "epsilon {} and delta {delta:.1e} in {studies} private {}",
            (epsilon * 1e6).round() / 1e6,
            if *studies == 1 { "study" } else { "studies" }
        )
    }
}

#[cfg(test)]
mod tests {
    use htree_model::{Column, Fit, Rows, Schema, Settings};

    use super::*;

    fn sum(cell: f32) -> ClippedSum {
        let mut settings = Settings::default();
        settings.privacy = Some(Privacy::new(1.0));
        let fit =
            Fit::new(Schema::new(vec![Column::continuous("x")], Vec::new()).unwrap(), settings, 1).unwrap();
        fit.question().unwrap().clipped_sum(&Rows::new(1, vec![cell])).unwrap()
    }

    fn request(sum: &ClippedSum) -> NoiseRequest<'_> {
        let privacy = Privacy::new(1.0);
        NoiseRequest {
            study: "a",
            privacy,
            plan: "plan",
            table: "rows",
            question: b"first",
            cost: 0.4 * privacy.budget(),
            sum,
            sharers: 3,
        }
    }

    fn refusal(ledger: &mut Ledger, request: NoiseRequest) -> String {
        ledger.answer(&request).unwrap_err().downcast::<Refusal>().unwrap().0
    }

    #[test]
    fn a_question_gets_the_same_noise_after_a_restart_and_other_noise_in_another_study() {
        let (folder, sum, mut ledger) = (tempfile::tempdir().unwrap(), sum(1.0), Ledger::default());
        let first = ledger.answer(&request(&sum)).unwrap();
        ledger.save(folder.path()).unwrap();
        let mut ledger = Ledger::load(folder.path()).unwrap();
        assert_ne!(ledger.answer(&NoiseRequest { study: "b", ..request(&sum) }).unwrap()[0], first[0]);
        for sharers in [3, 3, 3, 9] {
            assert_eq!(ledger.answer(&NoiseRequest { sharers, ..request(&sum) }).unwrap(), first);
        }
        assert_ne!(
            ledger.answer(&NoiseRequest { question: b"second", ..request(&sum) }).unwrap()[0],
            first[0]
        );
        assert_eq!(
            ledger.total(Some(("b", Privacy::new(5.0)))).to_string(),
            "epsilon 2 and delta 2.0e-6 in 2 private studies"
        );
    }

    #[test]
    fn overspending_and_any_change_are_refused() {
        let (sum, other, mut ledger) = (sum(1.0), sum(9.0), Ledger::default());
        for question in [&b"first"[..], b"second"] {
            ledger.answer(&NoiseRequest { question, ..request(&sum) }).unwrap();
        }
        assert!(
            refusal(&mut ledger, NoiseRequest { question: b"third", ..request(&sum) }).contains("pays for")
        );
        assert!(
            refusal(&mut ledger, NoiseRequest { table: "edited", ..request(&sum) })
                .contains("data has changed")
        );
        assert!(refusal(&mut ledger, request(&other)).contains("data has changed"));
        assert!(refusal(&mut ledger, NoiseRequest { sharers: 2, ..request(&sum) }).contains("more sites"));
        assert!(ledger.spending("a").is_some_and(|spending| (0.85..0.9).contains(&spending.epsilon)));
    }
}
