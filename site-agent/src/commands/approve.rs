//! `site-agent approve`: reading what waits for the site, and deciding on it. It works while the agent runs.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use htree_plan::Plan;
use htree_proto::audit::{AuditEntry, AuditLog};
use htree_proto::digest;
use htree_support::failure::printable;
use htree_support::files::{self, Access};
use htree_support::listing::listing;
use htree_support::mistake;
use serde_json::json;

use crate::privacy::{Policy, Stance, admitted_plan, stance_on};
use crate::state::{Decision, Memory, Proposal, StateFolder};

const NOTHING_WAITS: &str =
    "Nothing waits for approval. A question arrives when the agent runs, so run it first unless it stays up.";

/// A site's proposals, as its agent last stored them.
pub struct Approvals<'a> {
    folder: &'a Path,
    memory: Memory,
    policy: Policy,
    /// By a proposal's name, the digest of the text that a person last saw under it and has not decided on.
    shown: BTreeMap<String, String>,
}

impl<'a> Approvals<'a> {
    /// Reads a state `folder`.
    pub fn open(folder: &'a Path) -> Result<Self> {
        if !StateFolder::exists(folder) {
            return Err(mistake!(
                "{} is no site's state folder; name the one beside the table, such as local.state",
                folder.display()
            ));
        }
        let memory = Memory::read(folder)?;
        let shown = files::read_if_present(&Proposal::shown_path(folder))?;
        let shown = shown.and_then(|bytes| serde_json::from_slice(&bytes).ok()).unwrap_or_default();
        Ok(Self { folder, policy: Policy::remembered(&memory)?.unwrap_or_default(), memory, shown })
    }

    fn save_shown(&self) -> Result<()> {
        files::write(&Proposal::shown_path(self.folder), serde_json::to_vec(&self.shown)?, Access::Owner)
    }

    /// A `proposal` in plain words and in full. It would be answered under this `plan`.
    fn describe(&self, proposal: &Proposal, plan: &Plan) -> String {
        let Proposal { name, text, sites, .. } = proposal;
        let (kind, training, warnings) = match proposal.is_next_study() {
            true => ("A next study", Some(plan.training_in_words()), Vec::new()),
            false => ("A question", None, self.memory.roster_warnings(sites)),
        };
        let asked = format!(
            "The sites asked are {}.",
            Vec::from_iter(sites.iter().map(|site| format!("{site:?}"))).join(", ")
        );
        let warnings = warnings.into_iter().map(|warning| format!("Warning: {warning}"));
        let sentences = training.into_iter().chain(plan.analyses_in_words()).chain([asked]).chain(warnings);
        let sentences =
            String::from_iter(sentences.map(|sentence| format!("  {}\n", sentence.replace('\n', " "))));
        // The margin keeps the coordinator's text from passing for ours.
        let quoted = String::from_iter(text.lines().map(|line| format!("  | {line}\n")));
        printable(&format!("{kind}, {name:?}:\n{sentences}  In full:\n{quoted}"))
    }

    /// Each proposal that waits for a person in full, and a line on each other.
    pub fn list(mut self) -> Result<String> {
        let (mut waiting, mut others) = (Vec::new(), Vec::new());
        for proposal in &self.memory.agenda {
            let (name, made) = (&proposal.name, proposal.decision(self.folder)?);
            match stance_on(proposal, made, &self.memory, &self.policy) {
                Stance::Forbidden(error) => {
                    others.push(printable(&format!("{name:?} cannot be approved: {error:#}")))
                }
                Stance::Decided(Decision::Approved) => others.push(format!("{name:?} is approved.")),
                Stance::Decided(Decision::Refused) => others.push(format!("{name:?} is refused.")),
                Stance::Waiting(plan) => {
                    waiting.push(self.describe(proposal, &plan));
                    self.shown.insert(name.clone(), digest(&proposal.text));
                }
            }
        }
        let advice = match waiting.is_empty() {
            true => NOTHING_WAITS.into(),
            false => {
                self.save_shown()?;
                format!(
                    "Decide with `site-agent approve {} NAME`, and add --refuse to say no.",
                    self.folder.display()
                )
            }
        };
        Ok([waiting, others, vec![advice]].concat().join("\n"))
    }

    /// Approves or refuses the proposal with this `name`, and says what was decided.
    pub fn decide(mut self, name: &str, is_refused: bool) -> Result<String> {
        let agenda = &self.memory.agenda;
        let named = Vec::from_iter(
            agenda.iter().filter(|proposal| proposal.name.to_lowercase() == name.to_lowercase()),
        );
        let [proposal] = named[..] else {
            let names = Vec::from_iter(agenda.iter().map(|proposal| format!("{:?}", proposal.name)));
            let known = if names.is_empty() {
                "run the agent to fetch what is open".into()
            } else {
                format!("choose among {}", listing(&names))
            };
            return Err(mistake!("no single question {name:?} is open at this site; {known}"));
        };
        let (decision, verb, account) = match is_refused {
            true => (Decision::Refused, "refused", String::new()),
            false => (
                Decision::Approved,
                "approved",
                self.describe(proposal, &admitted_plan(proposal, &self.memory, &self.policy)?),
            ),
        };
        if self.shown.remove(&proposal.name).is_some_and(|seen| seen != digest(&proposal.text)) && !is_refused
        {
            return Err(mistake!(
                "{name:?} has changed since it was last shown; read it again with `site-agent approve {}`",
                self.folder.display()
            ));
        }
        let Proposal { id, name, text, .. } = proposal;
        let content = json!({ "id": id, "name": name, "text_digest": digest(text), "decision": decision });
        AuditLog::open(self.folder)?.append(AuditEntry::event("decision", None, content))?;
        proposal.decide(self.folder, decision)?;
        self.save_shown()?;
        Ok(format!(
            "{account}{name:?} is {verb}. An agent that stays acts on that at once; otherwise run the agent again."
        ))
    }
}
