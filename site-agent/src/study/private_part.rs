//! A site's side of the sums of a private study. A private question counts as a study of its own.

use anyhow::{Context, Result};
use htree_model::{Evaluation, Privacy, Question, Rows, Spending};
use htree_plan::Plan;
use htree_plan::columns::Offer;
use htree_proto::audit::AuditEntry;
use htree_proto::digest;
use htree_proto::wire::Ask;
use htree_support::mistake;
use htree_table::{Doubt, PrivateTable, TableFile};
use serde_json::json;

use super::columns_digest::columns_digest;
use super::site_model;
use crate::privacy::{Ledger, NoiseRequest, Policy, Refusal};

use crate::state::StateFolder;

/// What a site keeps while it takes part in a private study.
pub(super) struct PrivatePart {
    study: String,
    privacy: Privacy,
    min_sites: Option<usize>,
    plan_digest: String,
    table: PrivateTable,
    loaded: Option<PrivateRows>,
}

/// The rows, in the columns that were last asked about.
struct PrivateRows {
    columns_digest: String,
    rows: Rows,
    table_digest: String,
}

/// Puts what this site has spent by its own records into a study's `evaluation`, whatever the coordinator said there.
pub(super) fn state_spending(
    evaluation: &mut Evaluation,
    study: &str,
    policy: &Policy,
    state: &StateFolder,
) -> Result<()> {
    let ledger = Ledger::read(state.folder(), policy.ledger())?;
    let nothing =
        evaluation.privacy.filter(|_| !state.has_begun(study)).map(|said| Spending::new(said.planned, 0.0));
    evaluation.privacy = ledger.spending(study).or(nothing);
    let total = ledger.total(None);
    if evaluation.privacy.is_some() && total.studies > usize::from(ledger.spending(study).is_some()) {
        evaluation.warnings.push(format!("Private studies add up. In all, this site has spent {total}."));
    }
    Ok(())
}

/// Tells the user what the site's own stage will make of the table. Its failure must not show to the coordinator.
pub(super) fn warn_of_own_stage(input: &TableFile, plan: &Plan, policy: &Policy) {
    let checked = policy.open(input, plan).and_then(|table| {
        let doubts = table.doubts();
        let warnings = doubts.iter().map(Doubt::to_string).chain(policy.warnings(&table));
        warnings.for_each(|warning| tracing::warn!("{warning}"));
        site_model::check(&table, plan)
    });
    if let Err(error) = checked {
        tracing::warn!(
            "this site takes part, but cannot complete its table until this is mended and the agent is run again after the study: {error:#}"
        );
    }
}

impl PrivatePart {
    /// Gives `None` if the `plan` has no `[privacy]`. Fails if the policy has no room for the study, or if that began under another plan.
    pub(super) fn new(
        study: &str,
        plan: &Plan,
        text: &str,
        input: &TableFile,
        policy: &Policy,
        state: &StateFolder,
    ) -> Result<Option<Self>> {
        let (ledger, plan_digest) = (Ledger::read(state.folder(), policy.ledger())?, digest(text));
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
        let table = PrivateTable::open(input, &policy.spec(plan), plan)?;
        table.warnings().iter().for_each(|warning| tracing::warn!("{warning}"));
        policy.admit_patients(table.patient_count(), table.has_patient_column())?;
        let min_sites = plan.federation.min_sites;
        Ok(Some(Self { study: study.to_owned(), privacy, min_sites, plan_digest, table, loaded: None }))
    }

    pub(super) fn offers(&self) -> Vec<Offer> {
        self.table.offers()
    }

    /// The noisy answer, and the audit log's entry on what is spent with it.
    pub(super) fn answer(
        &mut self,
        (ask, question): (&Ask, &Question),
        policy: &Policy,
        state: &StateFolder,
    ) -> Result<(Vec<f64>, AuditEntry)> {
        let columns_digest = columns_digest(question.schema())?;
        let loaded = match self.loaded.take().filter(|loaded| loaded.columns_digest == columns_digest) {
            Some(known) => known,
            None => {
                let (rows, table_digest) = self.table.rows(question.schema())?;
                PrivateRows { columns_digest, rows, table_digest }
            }
        };
        let PrivateRows { rows, table_digest, .. } = self.loaded.insert(loaded);
        let (study, privacy) = (&self.study, self.privacy);
        let sum = &question.clipped_sum(rows)?;
        let cost = question.cost().context("the question has no cost")?;
        let sharers = policy.noise_sharers(ask, self.min_sites);
        // Another agent may have spent the room since this one joined.
        let mut locked = Ledger::lock(state.folder(), policy.ledger())?;
        policy.admit_spending(locked.ledger.total(Some((study, privacy))))?;
        let values = locked.answer(&NoiseRequest {
            study,
            privacy,
            plan: &self.plan_digest,
            table: table_digest,
            question: &ask.question,
            cost,
            sum,
            sharers,
        })?;
        let content = json!({
            "study": study,
            "spending": locked.ledger.spending(study),
            "share_of_noise": values.last(),
            "all_studies": locked.ledger.total(None),
        });
        Ok((values, AuditEntry::event("privacy", None, content)))
    }
}
