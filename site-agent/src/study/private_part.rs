//! A site's side of a private study's sums.

use anyhow::{Context, Result};
use htree_model::{Privacy, Question, Rows, Spending};
use htree_plan::Plan;
use htree_proto::audit::AuditEntry;
use htree_proto::digest;
use htree_proto::wire::Ask;
use htree_support::mistake;
use htree_table::{Table, TableFile};
use serde_json::json;

use super::columns_digest::columns_digest;
use crate::privacy::{Ledger, NoiseRequest, Policy, Refusal};

use crate::state::StateFolder;

/// What a site keeps while it takes part in a private study.
pub(super) struct PrivatePart {
    study: String,
    privacy: Privacy,
    plan: Plan,
    plan_digest: String,
    ledger: Ledger,
    loaded: Option<PrivateRows>,
}

/// The rows, in the columns that were last asked about.
struct PrivateRows {
    columns_digest: String,
    rows: Rows,
    table_digest: String,
}

/// What this site has spent on a study by its own records, whatever the coordinator has `said`.
pub(super) fn spending(study: &str, said: Option<Spending>, state: &StateFolder) -> Result<Option<Spending>> {
    let nothing = said.filter(|_| !state.has_begun(study)).map(|said| Spending::new(said.planned, 0.0));
    Ok(Ledger::load(state.folder())?.spending(study).or(nothing))
}

impl PrivatePart {
    /// Gives `None` if the `plan` has no `[privacy]`. Fails if the policy has no room for the study, or if that began under another plan.
    pub(super) fn new(
        study: &str,
        plan: &Plan,
        text: &str,
        policy: &Policy,
        state: &StateFolder,
    ) -> Result<Option<Self>> {
        let (ledger, plan_digest) = (Ledger::load(state.folder())?, digest(text));
        policy.admit_privacy(plan.privacy.is_some())?;
        // Under another plan the same question has another answer, and a refusal would say so.
        let is_same = ledger
            .plan_of(study)
            .map_or(plan.privacy.is_none() || !state.has_begun(study), |first| first == plan_digest);
        if !is_same {
            let advice = mistake!("ask the operator to start a new study with `coordinator next`");
            return Err(advice.context(Refusal("the study's plan has changed since it began".into())));
        }
        let Some(privacy) = plan.privacy else { return Ok(None) };
        policy.admit_spending(ledger.total(Some((study, privacy))))?;
        Ok(Some(Self {
            study: study.to_owned(),
            privacy,
            plan: plan.clone(),
            plan_digest,
            ledger,
            loaded: None,
        }))
    }

    /// The noisy answer, and the audit log's entry on what is spent with it.
    pub(super) fn answer(
        &mut self,
        (ask, question): (&Ask, &Question),
        (table, input): (&Table, &TableFile),
        policy: &Policy,
        state: &StateFolder,
    ) -> Result<(Vec<f64>, AuditEntry)> {
        let columns_digest = columns_digest(question.schema())?;
        let loaded = match self.loaded.take().filter(|loaded| loaded.columns_digest == columns_digest) {
            Some(known) => known,
            None => {
                let (rows, table_digest) =
                    table.private_rows(question.schema(), self.plan.patient.as_deref(), input)?;
                PrivateRows { columns_digest, rows, table_digest }
            }
        };
        let PrivateRows { rows, table_digest, .. } = self.loaded.insert(loaded);
        let (study, privacy) = (&self.study, self.privacy);
        let sum = &question.clipped_sum(rows)?;
        let cost = question.cost().context("the question has no cost")?;
        let sharers = policy.noise_sharers(ask, self.plan.federation.min_sites);
        let values = self.ledger.answer(&NoiseRequest {
            study,
            privacy,
            plan: &self.plan_digest,
            table: table_digest,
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
        Ok((values, AuditEntry::event("privacy", None, content)))
    }
}
