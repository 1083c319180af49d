//! The names, types and labels that a site puts forward.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use htree_model::MAX_LABELS;
use htree_plan::columns::{Content, Offer};
use htree_plan::names::{label_key, name_key};
use htree_support::mistake;

use super::patients::Holders;
use super::profile::LONGEST_LABEL;
use super::{FileColumn, Role, Table};
use crate::read::Cell;

/// One label, however it is spelled.
pub(super) struct Label {
    /// Its commonest spelling in this file.
    pub(super) spelling: String,
    pub(super) rows: u64,
    /// The first few who have it, where a patient may have several rows.
    patients: BTreeSet<u32>,
}

pub(crate) fn is_offered(offers: &[Offer], name: &str) -> bool {
    let key = name_key(name);
    offers.iter().any(|offer| name_key(&offer.name) == key)
}

impl FileColumn {
    /// The label in a cell, as it is offered to the study.
    pub(super) fn label_of(&self, cell: &str) -> String {
        let own = self.plain(Cell::of_text(cell));
        let renamed = self.spec.renaming.labels.iter().find(|(from, _)| self.key(from) == self.key(&own));
        renamed.map_or(&*own, |(_, to)| to).trim().to_owned()
    }

    fn key(&self, label: &str) -> String {
        if self.has_telling_zeros { name_key(label) } else { label_key(label) }
    }

    /// The labels that were seen, by key.
    pub(super) fn labels(&self) -> BTreeMap<String, Label> {
        let (mut labels, mut sample) = (BTreeMap::new(), self.profile.sample());
        sample.sort_by_key(|&(text, rows)| (std::cmp::Reverse(rows), text));
        for (text, rows) in sample {
            let label = labels.entry(self.key(&self.label_of(text))).or_insert_with(|| Label {
                spelling: self.plain(Cell::of_text(text)).into_owned(),
                rows: 0,
                patients: BTreeSet::new(),
            });
            label.rows += rows;
            label
                .patients
                .extend(self.holders.iter().flat_map(|own| own.of_spelling(self.profile.spellings[text].1)));
        }
        labels
    }

    /// Whether fewer than `least` patients hold a value, so that nothing about them may be sent.
    pub(crate) fn is_withheld(&self, least: u64) -> bool {
        self.holders.as_ref().map_or(self.profile.recorded, Holders::count) < least
    }
}

impl Table {
    /// No label is named unless `least` patients hold it.
    pub(crate) fn offers(&self, least: u64) -> Result<Vec<Offer>> {
        let mut offers = Vec::new();
        for column in &self.columns {
            let Role::Modelled(content) = column.role else { continue };
            let content = if column.is_withheld(least) { Content::Empty } else { content };
            let mut labels = Vec::new();
            if matches!(content, Content::Codes | Content::Labels) && !column.spec.is_listed {
                if column.profile.has_more_spellings {
                    let (path, name) = (self.path().display(), column.name());
                    return Err(mistake!(
                        "{path}: column {name:?} has more than {MAX_LABELS} labels, or one longer than {LONGEST_LABEL} bytes; group them, or list it under `skip` or `continuous` in the plan"
                    ));
                }
                let holders = |label: &Label| match column.holders {
                    Some(_) => label.patients.len() as u64,
                    None => label.rows,
                };
                let common = column.labels().into_values().filter(|label| holders(label) >= least);
                labels.extend(common.map(|label| column.label_of(&label.spelling)));
                // A rule on a flag asks whether it is set, so its blanks are an answer.
                labels.extend((column.spec.is_an_input && column.is_flag()).then(String::new));
            }
            offers.push(Offer { name: column.name().to_owned(), content, labels });
        }
        Ok(offers)
    }
}
