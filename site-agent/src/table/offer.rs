//! The names, types and labels that a site puts forward.

use std::collections::BTreeMap;

use anyhow::Result;
use htree_model::MAX_LABELS;
use htree_proto::names::{label_key, tidy_label};
use htree_proto::wire::Offer;
use htree_proto::wire::offer::Content;
use htree_support::mistake;

use super::profile::LONGEST_LABEL;
use super::{FileColumn, Role, Table};

/// One label, however it is spelled.
pub(super) struct Label {
    /// Its commonest spelling in this file.
    pub(super) spelling: String,
    pub(super) rows: u64,
}

impl FileColumn {
    /// The label in a cell, as the study spells it.
    fn label_of(&self, cell: &str) -> String {
        let (own, key) = (self.plain(cell), label_key(&self.plain(cell)));
        tidy_label(
            self.rule
                .renaming
                .labels
                .iter()
                .find(|(from, _)| label_key(from) == key)
                .map_or(&own, |(_, to)| to),
        )
    }

    /// The key by which the study knows the label in a cell.
    pub(super) fn key_of(&self, cell: &str) -> String {
        label_key(&self.label_of(cell))
    }

    /// The labels that were seen, by key.
    pub(super) fn labels(&self) -> BTreeMap<String, Label> {
        let (mut labels, mut sample) = (BTreeMap::new(), self.profile.sample());
        sample.sort_by_key(|&(text, rows)| (std::cmp::Reverse(rows), text));
        for (text, rows) in sample {
            labels
                .entry(self.key_of(text))
                .or_insert_with(|| Label { spelling: self.plain(text).into_owned(), rows: 0 })
                .rows += rows;
        }
        labels
    }

    /// Whether fewer than `least_rows` rows hold a value, so that nothing about them may be sent.
    pub(crate) fn is_withheld(&self, least_rows: u64) -> bool {
        self.profile.recorded < least_rows
    }
}

impl Table {
    /// No label is named unless `least_rows` rows hold it.
    pub(crate) fn offers(&self, least_rows: u64) -> Result<Vec<Offer>> {
        let mut offers = Vec::new();
        for column in &self.columns {
            let Role::Modelled(content) = column.role else { continue };
            let content = if column.is_withheld(least_rows) { Content::Empty } else { content };
            let mut labels = Vec::new();
            if matches!(content, Content::Codes | Content::Labels) {
                if column.profile.has_more_spellings {
                    let (path, name) = (self.path().display(), column.name());
                    return Err(mistake!(
                        "{path}: column {name:?} has more than {MAX_LABELS} labels, or one longer than {LONGEST_LABEL} bytes; group them, or list it under `skip` or `continuous` in the plan"
                    ));
                }
                labels.extend(
                    column
                        .labels()
                        .into_values()
                        .filter(|label| label.rows >= least_rows)
                        .map(|label| column.label_of(&label.spelling)),
                );
            }
            offers.push(Offer { name: column.name().to_owned(), content: content.into(), labels });
        }
        Ok(offers)
    }
}
