//! What a whole log amounts to.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use htree_model::Spending;
use serde::{Deserialize, Serialize};

use super::line::LogLine;
use crate::identity::SiteName;

/// What the `audit` commands print.
#[derive(Default, Serialize)]
pub(super) struct AuditSummary {
    entries: u64,
    /// The time of the first line.
    first: String,
    /// The time of the last line.
    last: String,
    /// The hash of the last line.
    head: String,
    kinds: BTreeMap<String, Tally>,
    sites: BTreeSet<SiteName>,
    /// The columns that a site has named, each with its categories.
    named: BTreeMap<String, BTreeSet<String>>,
    /// The privacy budget that each private study has spent, by its identifier.
    spent: BTreeMap<String, Spending>,
}

/// How many entries of one kind there are, and the size of their messages.
#[derive(Default, Serialize)]
struct Tally {
    entries: u64,
    bytes: u64,
}

impl AuditSummary {
    /// Adds the next line of the log.
    pub(super) fn count(&mut self, LogLine { time, entry, .. }: LogLine) {
        if self.entries == 0 {
            self.first.clone_from(&time);
        }
        (self.entries, self.last) = (self.entries + 1, time);
        let tally = self.kinds.entry(entry.kind).or_default();
        tally.entries += 1;
        tally.bytes = tally.bytes.saturating_add(entry.bytes.unwrap_or(0));
        self.sites.extend(entry.site);
        if let Some(study) = entry.content["study"].as_str()
            && let Ok(spending) = Spending::deserialize(&entry.content["spending"])
        {
            self.spent.insert(study.to_owned(), spending);
        }
        for column in entry.content["columns"].as_array().into_iter().flatten() {
            let categories = column["labels"].as_array().into_iter().flatten();
            let named = self.named.entry(column["name"].as_str().unwrap_or_default().to_owned()).or_default();
            named.extend(categories.filter_map(|category| category.as_str().map(String::from)));
        }
    }

    pub(super) fn ending_in(self, head: String) -> Self {
        Self { head, ..self }
    }
}

impl fmt::Display for AuditSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { entries, first, last, head, kinds, sites, named, spent } = self;
        writeln!(
            f,
            "The hash chain is whole: {entries} entries, from {first} to {last}.\nLast hash: {head}\n"
        )?;
        writeln!(f, "  {:14} {:>8} {:>14}", "kind", "entries", "bytes")?;
        for (kind, Tally { entries, bytes }) in kinds {
            writeln!(f, "  {kind:14} {entries:>8} {bytes:>14}")?;
        }
        if !sites.is_empty() {
            writeln!(f, "\nSites: {}", sites.iter().map(SiteName::as_str).collect::<Vec<_>>().join(", "))?;
        }
        spent
            .iter()
            .try_for_each(|(study, spending)| writeln!(f, "\nPrivate study {study:?}: {spending}."))?;
        if !named.is_empty() {
            let unmasked = kinds.get("share").map_or(0, |tally| tally.entries);
            writeln!(f, "\nShares sent without masks: {unmasked}\nColumns and labels named in the clear:")?;
        }
        named.iter().try_for_each(|(column, categories)| match categories.is_empty() {
            true => writeln!(f, "  {column:?}"),
            false => writeln!(f, "  {column:?}: {:?}", Vec::from_iter(categories)),
        })
    }
}
