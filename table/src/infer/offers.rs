//! The names, types and categories that a site puts forward.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use htree_model::MAX_LABELS;
use htree_plan::columns::{Content, Offer};
use htree_plan::names::{label_key, name_key};
use htree_support::mistake;

use super::column::TableColumn;
use super::role::ColumnRole;
use super::table::Table;
use crate::profile::{Holders, LONGEST_LABEL};
use crate::read::{Cell, ValueLabel};

/// One category, however it is spelled.
pub(crate) struct Category {
    /// Its commonest spelling in this file.
    pub(crate) spelling: String,
    pub(crate) rows: u64,
    /// The first few patients who have it, where a patient may have several rows.
    patients: BTreeSet<u32>,
}

impl TableColumn {
    /// The category in a cell, as it is offered to the study.
    pub(crate) fn category_of(&self, cell: &str) -> String {
        let plain = self.plain(Cell::of_text(cell));
        let renamed = self.spec.settings.labels.iter().find(|(from, _)| self.key(from) == self.key(&plain));
        renamed.map_or(&*plain, |(_, to)| to).trim().to_owned()
    }

    fn key(&self, category: &str) -> String {
        if self.has_telling_zeros { name_key(category) } else { label_key(category) }
    }

    /// The categories that were seen, by key.
    pub(crate) fn categories(&self) -> BTreeMap<String, Category> {
        let (mut categories, mut sample) = (BTreeMap::new(), self.profile.sample());
        sample.sort_by_key(|&(text, rows)| (std::cmp::Reverse(rows), text));
        for (text, rows) in sample {
            let category = categories.entry(self.key(&self.category_of(text))).or_insert_with(|| Category {
                spelling: self.plain(Cell::of_text(text)).into_owned(),
                rows: 0,
                patients: BTreeSet::new(),
            });
            category.rows += rows;
            let rank = self.profile.spellings[text].1;
            category.patients.extend(self.holders.iter().flat_map(|holders| holders.of_spelling(rank)));
        }
        categories
    }

    /// The patients who have a `category`, as far as they were counted.
    pub(crate) fn holder_count(&self, category: &Category) -> u64 {
        if self.holders.is_some() { category.patients.len() as u64 } else { category.rows }
    }

    /// The place of each of the `labels` among the file's `value_labels`. It is empty unless all have one.
    fn ranks(&self, labels: &[String], value_labels: &[ValueLabel]) -> Vec<u32> {
        let keys = value_labels
            .iter()
            .map(|named| self.key(&self.category_of(named.label.as_ref().unwrap_or(&named.code))));
        let ranks = BTreeMap::from_iter(keys.enumerate().rev().map(|(rank, key)| (key, rank as u32)));
        labels
            .iter()
            .map(|label| ranks.get(&self.key(label)).copied())
            .collect::<Option<_>>()
            .unwrap_or_default()
    }

    /// Whether fewer than `min_count` patients hold a value, so that nothing about them may be sent.
    pub(crate) fn is_withheld(&self, min_count: u64) -> bool {
        self.holders.as_ref().map_or(self.profile.recorded, Holders::count) < min_count
    }
}

impl Table {
    /// The modelled columns, as they are put forward for a study. No category is named unless `min_count` patients hold it,
    /// which must be no more than the table's [`TableSpec::counting_to`](crate::TableSpec::counting_to).
    pub fn offers(&self, min_count: u64) -> Result<Vec<Offer>> {
        let mut offers = Vec::new();
        for (index, column) in self.indexed_columns() {
            let ColumnRole::Modelled(content) = column.role else { continue };
            let content = if column.is_withheld(min_count) { Content::Empty } else { content };
            let mut labels = Vec::new();
            if matches!(content, Content::Codes | Content::Labels) && !column.spec.is_listed {
                if column.profile.has_more_spellings {
                    let (path, name) = (self.name(), column.name());
                    return Err(mistake!(
                        "{path}: column {name:?} has more than {MAX_LABELS} labels, or one longer than {LONGEST_LABEL} bytes; group them, or list it under `skip` or `continuous` in the plan"
                    ));
                }
                let common = column
                    .categories()
                    .into_values()
                    .filter(|category| column.holder_count(category) >= min_count);
                labels.extend(common.map(|category| column.category_of(&category.spelling)));
                // A rule on a flag asks whether it is set, so its blanks are an answer.
                labels.extend((column.spec.is_an_input && column.is_flag()).then(String::new));
            }
            let ranks = column.ranks(&labels, self.reader.outline().labels_of(index));
            offers.push(Offer { name: column.name().to_owned(), content, labels, ranks });
        }
        Ok(offers)
    }
}
