//! What a site has spent of its patients' privacy, in this study and in all before it.
//!
//! An answer is entered, and on the disk, before it can leave. A state folder keeps its own studies, with their secrets,
//! and enters them in the [shared ledger](super::shared_ledger) if it has one.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use htree_model::{ClippedSum, Privacy, Spending};
use htree_support::files::{self, Access};
use htree_support::mistake;
use serde::{Deserialize, Serialize};

use super::refusal::Refusal;
use super::shared_ledger::{self, AnswerRecord, Answers, Entry, SharedLedger};

const FORMAT: u32 = 1;
const ACCOUNTS: &str = "privacy.json";

/// What one study has spent. It has no `Debug`, because it holds a secret.
#[derive(Clone, Serialize, Deserialize)]
struct Account {
    privacy: Privacy,
    /// Digests of the plan and of the table.
    plan: String,
    table: String,
    /// All of the study's noise derives from it.
    secret: [u8; 32],
    answers: Answers,
}

/// A state folder's `privacy.json`.
#[derive(Serialize, Deserialize)]
struct FolderAccounts {
    format: u32,
    studies: BTreeMap<String, Account>,
    /// The shared ledgers that the folder has used. The last holds until the policy names another.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    ledgers: Vec<PathBuf>,
}

/// The privacy accounts of all of a site's private studies, as they stood when it was read.
pub(crate) struct Ledger {
    folder: PathBuf,
    accounts: FolderAccounts,
    /// The folder's studies and all others. It is only in memory if the folder has no shared ledger.
    shared: SharedLedger,
    /// Whether the policy names the shared ledger.
    is_named: bool,
}

/// A ledger that no other agent can change until this is dropped.
pub(crate) struct LockedLedger {
    pub(crate) ledger: Ledger,
    _lock: Option<File>,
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
    fn open(request: &NoiseRequest) -> Result<Self> {
        Ok(Self {
            privacy: request.privacy,
            plan: request.plan.to_owned(),
            table: request.table.to_owned(),
            secret: htree_proto::random()?,
            answers: Answers::new(),
        })
    }

    fn cost(&self) -> f64 {
        self.answers.values().map(|answer| answer.cost).sum()
    }

    fn keyed(&self, parts: &[&[u8]]) -> [u8; 32] {
        let mut hash = blake3::Hasher::new_keyed(&self.secret);
        *parts.iter().fold(&mut hash, |hash, part| hash.update(part)).finalize().as_bytes()
    }

    /// Its name in a shared ledger. It rests on the secret, since a coordinator could repeat another's `study` id.
    fn id(&self, study: &str) -> String {
        hex::encode(self.keyed(&[b"account", study.as_bytes()]))
    }

    fn answer(&mut self, request: &NoiseRequest) -> Result<Vec<f64>> {
        let &NoiseRequest { table, question, cost, sum, sharers, .. } = request;
        let (question, exact) = (blake3::hash(question), Vec::from_iter(sum.exact()));
        let sum_digest = self.keyed(&[b"sum", bytemuck::cast_slice(&exact)]);
        let (new, known) = (
            AnswerRecord { cost, sharers, sum: hex::encode(sum_digest) },
            self.answers.get(&question.to_string()),
        );
        if self.table != table || known.is_some_and(|earlier| earlier.sum != new.sum) {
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
        if known.is_none() && self.cost() + cost > self.privacy.budget() {
            return Err(refuse(
                "it was asked more than the study's epsilon pays for",
                "tell the study's operator",
            ));
        }
        let sharers = known.map_or(sharers, |earlier| earlier.sharers);
        let key = self.keyed(&[b"noise", question.as_bytes(), &sum_digest, &(sharers as u64).to_le_bytes()]);
        self.answers.entry(question.to_string()).or_insert(new);
        sum.with_noise(key, sharers).context("cannot add noise")
    }
}

impl FolderAccounts {
    /// Reads those of a state folder, or starts without any.
    fn load(folder: &Path) -> Result<Self> {
        let path = folder.join(ACCOUNTS);
        let none = Self { format: FORMAT, studies: BTreeMap::new(), ledgers: Vec::new() };
        let accounts =
            files::read_if_present(&path)?.map_or(Ok(none), |bytes| serde_json::from_slice(&bytes));
        // The parser's message could quote a secret.
        accounts.ok().filter(|accounts| accounts.format == FORMAT).ok_or_else(|| mistake!(
            "{} is damaged, or from a newer release; restore it, because without it this site cannot tell what it has spent", path.display()
        ))
    }

    fn save(&self, folder: &Path) -> Result<()> {
        files::write(&folder.join(ACCOUNTS), serde_json::to_vec_pretty(self)?, Access::Owner)
    }

    /// The shared ledger that the policy has `named`, or else the one that the `folder` used last.
    fn current_ledger(&self, folder: &Path, named: Option<&Path>) -> Result<Option<PathBuf>> {
        let named = named.map(|named| shared_ledger::resolve(named, folder)).transpose()?;
        Ok(named.or_else(|| self.ledgers.last().cloned()))
    }
}

impl Ledger {
    /// Reads the accounts of a state `folder`, and the shared ledger that the policy has `named`. It changes no file.
    pub(crate) fn read(folder: &Path, named: Option<&Path>) -> Result<Self> {
        let accounts = FolderAccounts::load(folder)?;
        let current = accounts.current_ledger(folder, named)?;
        Self::gather(folder, accounts, current, named.is_some())
    }

    /// Reads like [`Ledger::read`], once no other agent uses the shared ledger. The caller must hold the state folder.
    pub(crate) fn lock(folder: &Path, named: Option<&Path>) -> Result<LockedLedger> {
        let accounts = FolderAccounts::load(folder)?;
        let current = accounts.current_ledger(folder, named)?;
        let lock = current.as_deref().map(shared_ledger::lock).transpose()?;
        Ok(LockedLedger { ledger: Self::gather(folder, accounts, current, named.is_some())?, _lock: lock })
    }

    fn gather(
        folder: &Path,
        mut accounts: FolderAccounts,
        current: Option<PathBuf>,
        is_named: bool,
    ) -> Result<Self> {
        let mut shared = SharedLedger::default();
        if let Some(current) = current {
            shared = SharedLedger::gather(&current, &accounts.ledgers)?;
            accounts.ledgers.retain(|path| *path != current);
            accounts.ledgers.push(current);
        }
        let mut ledger = Self { folder: folder.to_owned(), accounts, shared, is_named };
        ledger.merge();
        Ok(ledger)
    }

    /// Gives the folder's accounts and their shared entries the same answers. An account without any has cost nothing.
    fn merge(&mut self) {
        self.accounts.studies.retain(|study, account| {
            let entry =
                Entry { study: study.clone(), privacy: account.privacy, answers: account.answers.clone() };
            account.answers = self.shared.enter(account.id(study), entry);
            !account.answers.is_empty()
        });
    }

    /// Where the shared ledger is kept, if there is one.
    pub(crate) fn shared_path(&self) -> Option<&Path> {
        self.accounts.ledgers.last().map(PathBuf::as_path)
    }

    /// A warning if the shared ledger may not be the one that the user means.
    pub(crate) fn warning(&self) -> Option<String> {
        let path = self.shared_path()?.display();
        if !self.is_named {
            return Some(format!(
                "No `ledger` is named, so this state folder keeps to the one that it had, {path}."
            ));
        }
        self.shared.is_new().then(|| format!(
            "The ledger {path} is new. If this site has had private studies in other state folders, run the agent once with each of them and this policy, so that they count."
        ))
    }

    /// What all studies add up to, with the `further` one unless this state folder has answered it already.
    pub(crate) fn total(&self, further: Option<(&str, Privacy)>) -> TotalSpent {
        let further = further
            .filter(|(study, _)| !self.accounts.studies.contains_key(*study))
            .map(|(_, privacy)| privacy);
        self.shared.guarantees().chain(further).fold(TotalSpent::default(), |sum, privacy| TotalSpent {
            studies: sum.studies + 1,
            epsilon: sum.epsilon + privacy.epsilon,
            delta: sum.delta + privacy.delta,
        })
    }

    /// The digest of the plan under which a study was first answered.
    pub(crate) fn plan_of(&self, study: &str) -> Option<&str> {
        self.accounts.studies.get(study).map(|account| &*account.plan)
    }

    /// The digest of the table with which a study was first answered.
    pub(crate) fn table_of(&self, study: &str) -> Option<&str> {
        self.accounts.studies.get(study).map(|account| &*account.table)
    }

    pub(crate) fn spending(&self, study: &str) -> Option<Spending> {
        self.accounts.studies.get(study).map(|account| Spending::new(account.privacy, account.cost()))
    }
}

impl LockedLedger {
    /// Enters what the state folder has spent in the shared ledger, if there is one.
    pub(crate) fn carry_over(&mut self) -> Result<()> {
        if self.ledger.shared_path().is_some() { self.save() } else { Ok(()) }
    }

    /// The shared ledger goes first, because the folder takes back from it whatever a kill left out.
    fn save(&mut self) -> Result<()> {
        self.ledger.merge();
        let Ledger { folder, accounts, shared, .. } = &mut self.ledger;
        accounts.ledgers.last().map_or(Ok(()), |path| shared.save(path))?;
        accounts.save(folder)
    }

    /// Enters the request on the disk, and gives the answer with its noise. A question that was answered before costs
    /// nothing, and gets the same.
    pub(crate) fn answer(&mut self, request: &NoiseRequest) -> Result<Vec<f64>> {
        let Ledger { folder, accounts, .. } = &mut self.ledger;
        let mut account = match accounts.studies.get(request.study) {
            Some(known) => known.clone(),
            None => {
                let fresh = Account::open(request)?;
                // The secret is stored before the shared ledger counts its account, or a kill could make the study pay twice.
                accounts.studies.insert(request.study.to_owned(), fresh.clone());
                accounts.save(folder)?;
                fresh
            }
        };
        let values = account.answer(request)?;
        accounts.studies.insert(request.study.to_owned(), account);
        self.save().map(|()| values)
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
    use tempfile::TempDir;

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

    fn refusal(ledger: &mut LockedLedger, request: NoiseRequest) -> String {
        ledger.answer(&request).unwrap_err().downcast::<Refusal>().unwrap().0
    }

    #[test]
    fn a_question_gets_the_same_noise_after_a_restart_and_other_noise_in_another_study() {
        let (folder, sum) = (tempfile::tempdir().unwrap(), sum(1.0));
        let first = Ledger::lock(folder.path(), None).unwrap().answer(&request(&sum)).unwrap();
        let mut ledger = Ledger::lock(folder.path(), None).unwrap();
        assert_ne!(ledger.answer(&NoiseRequest { study: "b", ..request(&sum) }).unwrap()[0], first[0]);
        for sharers in [3, 3, 3, 9] {
            assert_eq!(ledger.answer(&NoiseRequest { sharers, ..request(&sum) }).unwrap(), first);
        }
        assert_ne!(
            ledger.answer(&NoiseRequest { question: b"second", ..request(&sum) }).unwrap()[0],
            first[0]
        );
        assert_eq!(
            ledger.ledger.total(Some(("b", Privacy::new(5.0)))).to_string(),
            "epsilon 2 and delta 2.0e-6 in 2 private studies"
        );
    }

    #[test]
    fn overspending_and_any_change_are_refused() {
        let (folder, sum, other) = (tempfile::tempdir().unwrap(), sum(1.0), sum(9.0));
        let mut ledger = Ledger::lock(folder.path(), None).unwrap();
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
        assert!(ledger.ledger.spending("a").is_some_and(|spending| (0.85..0.9).contains(&spending.epsilon)));
    }

    /// Some state folders, and the path of their shared ledger.
    fn site<const FOLDERS: usize>() -> ([TempDir; FOLDERS], PathBuf, TempDir) {
        let parent = tempfile::tempdir().unwrap();
        ([(); FOLDERS].map(|()| tempfile::tempdir().unwrap()), parent.path().join("ledger.json"), parent)
    }

    #[test]
    fn studies_of_one_id_that_begin_at_once_all_count_and_see_each_other() {
        let ((folders, shared, _parent), sum) = (site::<8>(), sum(1.0));
        let begin = |folder: &TempDir| {
            let mut locked = Ledger::lock(folder.path(), Some(&shared)).unwrap();
            let total = locked.ledger.total(Some(("a", Privacy::new(1.0))));
            locked.answer(&request(&sum)).unwrap();
            total.studies
        };
        let mut seen = std::thread::scope(|scope| {
            folders.each_ref().map(|folder| scope.spawn(|| begin(folder))).map(|agent| agent.join().unwrap())
        });
        seen.sort_unstable();
        assert_eq!(seen, [1, 2, 3, 4, 5, 6, 7, 8]);
    }

    #[test]
    fn a_kill_between_the_writes_of_a_first_answer_pays_at_most_once() {
        let (([folder], shared, _parent), sum) = (site(), sum(1.0));
        let lock = || Ledger::lock(folder.path(), Some(&shared)).unwrap();
        lock().carry_over().unwrap();
        let blank = files::read(&shared).unwrap();
        let first = lock().answer(&request(&sum)).unwrap();
        let keep_only_the_secret = || {
            let mut accounts = FolderAccounts::load(folder.path()).unwrap();
            accounts.studies.values_mut().for_each(|account| account.answers.clear());
            accounts.save(folder.path()).unwrap();
        };
        keep_only_the_secret();
        assert_eq!(lock().answer(&request(&sum)).unwrap(), first);
        assert_eq!(lock().ledger.total(None).studies, 1);

        keep_only_the_secret();
        files::write(&shared, blank, Access::Owner).unwrap();
        assert_eq!(lock().ledger.total(None).studies, 0);
    }

    #[test]
    fn a_copy_of_a_state_folder_shares_the_budget_of_its_study() {
        let (([folder, copy], shared, _parent), sum) = (site(), sum(1.0));
        let lock = |folder: &TempDir| Ledger::lock(folder.path(), Some(&shared)).unwrap();
        lock(&folder).answer(&request(&sum)).unwrap();
        std::fs::copy(folder.path().join(ACCOUNTS), copy.path().join(ACCOUNTS)).unwrap();
        lock(&folder).answer(&NoiseRequest { question: b"second", ..request(&sum) }).unwrap();
        let third = NoiseRequest { question: b"third", ..request(&sum) };
        assert!(refusal(&mut lock(&copy), third).contains("pays for"));
    }
}
