//! A site's side of a private study's sums.

use anyhow::{Context, Result};
use htree_model::{Privacy, Question, Rows};
use htree_proto::audit::Entry;
use htree_proto::wire::Ask;
use serde_json::json;

use crate::privacy::{Ledger, Policy, Request};
use crate::read::Input;
use crate::state::State;
use crate::table::Table;

pub(super) struct PrivatePart {
    study: String,
    privacy: Privacy,
    min_sites: Option<usize>,
    ledger: Ledger,
    /// The columns that were last asked about, the rows in them, and the table's digest.
    loaded: Option<(String, Rows, String)>,
}

impl PrivatePart {
    /// Fails if the policy has no room for the study.
    pub(super) fn new(
        study: &str,
        privacy: Privacy,
        min_sites: Option<usize>,
        policy: &Policy,
        state: &State,
    ) -> Result<Self> {
        let ledger = Ledger::load(state.folder())?;
        policy.admit_spending(ledger.total(Some((study, privacy))))?;
        Ok(Self { study: study.to_owned(), privacy, min_sites, ledger, loaded: None })
    }

    /// The noisy answer, and the audit log's entry on what is spent with it.
    pub(super) fn answer(
        &mut self,
        (ask, question): (&Ask, &Question),
        (table, input): (&Table, &Input),
        policy: &Policy,
        state: &State,
    ) -> Result<(Vec<f64>, Entry)> {
        let columns = super::columns_digest(question.schema())?;
        let (_, rows, digest) = match self.loaded.take().filter(|own| own.0 == columns) {
            Some(known) => self.loaded.insert(known),
            None => {
                let (rows, digest) = table.private_rows(question.schema(), input)?;
                self.loaded.insert((columns, rows, digest))
            }
        };
        let (study, privacy, sum) = (&self.study, self.privacy, &question.clipped_sum(rows)?);
        let (cost, sharers) =
            (question.cost().context("the question has no cost")?, policy.noise_sharers(ask, self.min_sites));
        let values = self.ledger.answer(&Request {
            study,
            privacy,
            table: digest,
            question: &ask.question,
            cost,
            sum,
            sharers,
        })?;
        self.ledger.save(state.folder())?;
        let content = json!({
            "study": study,
            "spending": self.ledger.spending(study),
            "share_of_noise": values.last(),
            "all_studies": self.ledger.total(None),
        });
        Ok((values, Entry::event("privacy", None, content)))
    }
}
