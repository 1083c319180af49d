//! What a site is willing to do. The coordinator never sees this, and cannot loosen it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use htree_model::{Learner, Question, Rows, Schema};
use htree_plan::Plan;
use htree_plan::settings_file;
use htree_proto::fixed_point::MAX_SITES;
use htree_proto::identity::{Holder, SiteName};
use htree_proto::wire::Ask;
use htree_proto::wire::ask::Masks;
use htree_proto::{digest, is_digest};
use htree_support::{files, mistake};
use htree_table::{Table, TableFile, TableSpec};
use serde::{Deserialize, Serialize};

use super::ledger::TotalSpent;
use super::refusal::Refusal;
use crate::state::Memory;

/// The slack in comparing a total with its limit, since ten times 1e-6 is not quite 1e-5.
const ROUNDING: f64 = 1.0 + 1e-12;

/// Which questions and next studies a person at the site must approve.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Approve {
    /// Each waits for `site-agent approve`.
    Each,
    /// Any is answered at once, within the rest of the policy.
    Any,
}

/// The file that `--policy` names. Every key is optional.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Policy {
    never_use: Vec<String>,
    min_rows: usize,
    /// No category is named, and nobody sees a sum of values, unless this many patients stand behind it.
    pub(crate) min_count: u64,
    /// Whether sums leave without secret weights.
    exact: bool,
    require_secure_aggregation: bool,
    allow_regressions: bool,
    approve: Approve,
    /// The most different analyses that the site answers, because many could average its secret weights away.
    max_analyses: usize,
    min_peers: usize,
    max_weights: usize,
    max_rows_per_round: u64,
    max_sums: u64,
    /// The most that all of the site's private studies may spend together.
    max_epsilon: Option<f64>,
    max_delta: f64,
    /// The file in which all of the site's state folders enter what they spend.
    ledger: Option<PathBuf>,
    approved_plan: Option<String>,
    /// Each peer's key fingerprint. With any, no other peer is accepted.
    peers: BTreeMap<SiteName, String>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            never_use: Vec::new(),
            min_rows: 20,
            min_count: 5,
            exact: false,
            require_secure_aggregation: true,
            allow_regressions: true,
            approve: Approve::Each,
            max_analyses: 500,
            min_peers: 1,
            max_weights: 4_000_000,
            max_rows_per_round: 10_000_000,
            max_sums: 100_000,
            max_epsilon: None,
            max_delta: 1e-5,
            ledger: None,
            approved_plan: None,
            peers: BTreeMap::new(),
        }
    }
}

/// Refuses, in the name of `rule`, unless it `holds`. The coordinator hears the problem but not the remedy.
fn require(holds: bool, rule: &str, problem: impl FnOnce() -> String, remedy: &str) -> Result<()> {
    if holds {
        return Ok(());
    }
    let advice = mistake!("{remedy}, or change `{rule}` in the file that --policy names");
    Err(advice.context(Refusal(format!("the site's policy (`{rule}`) forbids this: {}", problem()))))
}

impl Policy {
    /// Reads a policy file; without one, the defaults.
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        let origin = path.display().to_string();
        let mut policy: Self = settings_file::parse(&files::read_text(path)?, &origin)?;
        if let Some(ledger) = policy.ledger.as_mut().filter(|ledger| ledger.is_relative()) {
            // Every link to one policy leads to one ledger.
            let file = path.canonicalize().map_err(|error| files::explain("find", path, &error))?;
            *ledger = file.with_file_name(&ledger);
        }
        let limits = [("max_epsilon", policy.max_epsilon), ("max_delta", Some(policy.max_delta))];
        if let Some((key, _)) =
            limits.iter().find(|(_, limit)| limit.is_some_and(|limit| !(0.0..f64::INFINITY).contains(&limit)))
        {
            return Err(mistake!("{origin}: `{key}` is out of range; give a number that is not negative"));
        }
        let plan = policy.approved_plan.iter().map(|hash| ("approved_plan", hash));
        let mut hashes = plan.chain(policy.peers.iter().map(|(site, hash)| (site.as_str(), hash)));
        match hashes.find(|(_, hash)| !is_digest(hash)) {
            Some((key, _)) => {
                Err(mistake!("{origin}: `{key}` is no SHA-256 hash; give all 64 hexadecimal digits"))
            }
            None => Ok(policy),
        }
    }

    /// The policy of the site's last run that was given one.
    pub(crate) fn remembered(memory: &Memory) -> Result<Option<Self>> {
        let load = |path| {
            Self::load(Some(path))
                .context("an earlier run had a policy; put it back, or name another with --policy")
        };
        memory.policy.as_deref().map(load).transpose()
    }

    /// A learner for a `site`'s `rows`, which keeps to this policy.
    pub fn learner(&self, rows: Rows, site: &str) -> Learner {
        Learner::new(rows, site).withholding_below(self.min_count).exact(self.exact)
    }

    /// Whether sums leave without secret weights, as they also do without a threshold.
    pub(crate) fn is_exact(&self) -> bool {
        self.exact || self.min_count < 2
    }

    /// The fewest patients with which the site takes part.
    pub fn min_rows(&self) -> usize {
        self.min_rows
    }

    pub(crate) fn ledger(&self) -> Option<&Path> {
        self.ledger.as_deref()
    }

    /// A warning if each state folder would have `max_epsilon` to itself.
    pub(crate) fn budget_warning(&self) -> Option<String> {
        (self.max_epsilon.is_some() && self.ledger.is_none()).then(|| {
            "The policy has `max_epsilon` but no `ledger`, so a new state folder starts with a fresh budget. Add `ledger = \"ledger.json\"` to the policy, and use that policy for all of this site's studies.".to_owned()
        })
    }

    /// The defaults, for a simulated study that has only one site.
    pub fn without_peers() -> Self {
        Self { min_peers: 0, ..Self::default() }
    }

    /// Reads a table for a study, with the columns that are never used passed through.
    pub(crate) fn open(&self, input: &TableFile, plan: &Plan) -> Result<Table> {
        let open = if plan.privacy.is_some() { Table::open_leniently } else { Table::open };
        open(input, &self.spec(plan))
    }

    pub(crate) fn spec<'a>(&'a self, plan: &'a Plan) -> TableSpec<'a> {
        self.spec_alone(plan).counting_to(self.min_count)
    }

    /// How to read a table for training that sends nothing, so that only `never_use` applies.
    pub(crate) fn spec_alone<'a>(&'a self, plan: &'a Plan) -> TableSpec<'a> {
        TableSpec::of_plan(plan).never_using(&self.never_use)
    }

    pub(crate) fn spec_of_model<'a>(&'a self, schema: &'a Schema) -> TableSpec<'a> {
        TableSpec::of_model(schema).never_using(&self.never_use)
    }

    /// Warnings of `never_use` names that the table lacks.
    pub(crate) fn misspelt(&self, table: &Table) -> impl Iterator<Item = String> {
        let absent =
            self.never_use.iter().filter(|name| !table.columns().iter().any(|column| column.is_called(name)));
        absent.map(|name| {
            format!("The policy's `never_use` names {name:?}, which this file lacks; check its spelling.")
        })
    }

    /// Warnings of columns that would be in use unnoticed.
    pub(crate) fn warnings(&self, table: &Table) -> impl Iterator<Item = String> {
        self.misspelt(table).chain(table.columns().iter().filter_map(|column| {
            let (name, reason) = (column.name(), column.would_be_passed()?);
            Some(format!("The plan has the column {name:?} modelled, though it looks like a column to keep back ({reason}); list it under `never_use` in a --policy file if so."))
        }))
    }

    pub(crate) fn admit_plan(&self, text: &str) -> Result<()> {
        let hash = digest(text);
        let is_approved =
            self.approved_plan.as_ref().is_none_or(|approved| approved.eq_ignore_ascii_case(&hash));
        let problem = || format!("the study's plan has the hash {hash}, and another was approved");
        require(is_approved, "approved_plan", problem, "have the operator run the approved plan")
    }

    /// Whether a question needs no person's approval. `approved_plan` covers the plan alone.
    pub(crate) fn approves_questions(&self) -> bool {
        self.approve == Approve::Any && self.approved_plan.is_none()
    }

    /// Whether a next study needs no person's approval, if its plan is [admitted](Self::admit_plan).
    pub(crate) fn approves_studies(&self) -> bool {
        self.approve == Approve::Any || self.approved_plan.is_some()
    }

    /// All of the policy that bears on how a table is read.
    pub(crate) fn way_of_reading(&self) -> impl Serialize {
        (&self.never_use, self.min_count)
    }

    /// Fails if the site may not have answered so many different analyses.
    pub(crate) fn admit_analyses(&self, count: usize) -> Result<()> {
        let problem =
            || format!("the table would have answered more than {} different analyses", self.max_analyses);
        require(count <= self.max_analyses, "max_analyses", problem, "have the operator ask for fewer")
    }

    pub(crate) fn admit_privacy(&self, is_private: bool) -> Result<()> {
        let problem = || "the study's plan has no [privacy]".to_owned();
        require(is_private || self.max_epsilon.is_none(), "max_epsilon", problem, "have the operator add it")
    }

    /// Fails if the `total`, which includes the study that asks, is more than the site allows.
    pub(crate) fn admit_spending(&self, total: TotalSpent) -> Result<()> {
        for (rule, spent, most) in [
            ("max_epsilon", total.epsilon, self.max_epsilon),
            ("max_delta", total.delta, Some(self.max_delta)),
        ] {
            let problem = || {
                format!(
                    "with this study the site would have spent {total}, and it allows {}",
                    most.unwrap_or_default()
                )
            };
            require(
                most.is_none_or(|most| spent <= most * ROUNDING),
                rule,
                problem,
                "have the operator lower it under [privacy]",
            )?;
        }
        Ok(())
    }

    /// The most sites that may share the noise of one sum. Only pinned peers are known to be there.
    pub(crate) fn noise_sharers(&self, ask: &Ask, min_sites: Option<usize>) -> usize {
        let is_shared = ask.masks() != Masks::None && !self.peers.is_empty();
        if is_shared { min_sites.unwrap_or(usize::MAX).min(ask.roster.len()).max(1) } else { 1 }
    }

    pub(crate) fn admit_regressions(&self, are_asked_for: bool) -> Result<()> {
        let problem = || "the study fits regressions or other analyses".to_owned();
        require(
            self.allow_regressions || !are_asked_for,
            "allow_regressions",
            problem,
            "have the operator remove them",
        )
    }

    pub(crate) fn admit_patients(&self, count: usize, has_patient_column: bool) -> Result<()> {
        let counted = if has_patient_column { "patients" } else { "rows" };
        let problem = || format!("the table has fewer than {} {counted}", self.min_rows);
        require(count >= self.min_rows, "min_rows", problem, &format!("add {counted}"))
    }

    pub(crate) fn admit_roster(&self, sites: usize) -> Result<()> {
        if sites > MAX_SITES {
            return Err(Refusal(format!("a sum would have more than {MAX_SITES} sites")).into());
        }
        let peers = sites.saturating_sub(1);
        let few = || format!("a sum would have {peers} other sites, and it needs {}", self.min_peers);
        require(peers >= self.min_peers, "min_peers", few, "run the agent again when more sites take part")
    }

    /// Fails if the site may not take part in this sum. `done` counts the sums of this study or question that this run has taken part in.
    pub(crate) fn admit_sum(&self, ask: &Ask, done: u64) -> Result<()> {
        let is_masked = ask.masks() != Masks::None;
        let (unmasked, remedy) =
            (|| "the study does not use secure aggregation".to_owned(), "have the operator turn it on");
        require(
            is_masked || !self.require_secure_aggregation,
            "require_secure_aggregation",
            unmasked,
            remedy,
        )?;
        // Without keys there is nothing to hold against the pins.
        require(is_masked || self.peers.is_empty(), "peers", unmasked, remedy)?;
        self.admit_roster(ask.roster.len())?;
        let many = || format!("the study asks for more than {} sums", self.max_sums);
        require(done.max(ask.step) < self.max_sums, "max_sums", many, "have the operator lower `rounds`")
    }

    pub(crate) fn admit_peer(&self, Holder { site, fingerprint, .. }: &Holder) -> Result<()> {
        let is_pinned = self.peers.get(site).is_some_and(|pin| pin.eq_ignore_ascii_case(fingerprint));
        let problem = || format!("{site} takes part with a key that is not pinned ({fingerprint})");
        require(is_pinned || self.peers.is_empty(), "peers", problem, "ask that site itself about its key")
    }

    pub(crate) fn admit_work(&self, question: &Question) -> Result<()> {
        let (weights, rows) = (question.weight_count(), question.training_rows());
        let large = || format!("the network has {weights} weights, and it allows {}", self.max_weights);
        require(weights <= self.max_weights, "max_weights", large, "have the operator lower `width`")?;
        let long = || format!("a round trains on {rows} rows, and it allows {}", self.max_rows_per_round);
        let remedy = "have the operator lower `local_steps` or `batch`";
        require(rows <= self.max_rows_per_round, "max_rows_per_round", long, remedy)
    }
}
