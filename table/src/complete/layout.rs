//! Which columns a completed table has.

use std::borrow::Cow;
use std::collections::HashSet;

use anyhow::Result;
use htree_model::Column;
use htree_support::mistake;

use super::options::CompletionOptions;
use super::sink::Text;
use crate::encode::{Binding, SchemaIndex};
use crate::profile::FORM_STATUS;
use crate::read::TableIndex;

/// Where the values of a column of the completed table come from.
#[derive(Clone, Copy)]
pub(super) enum ValueSource {
    Passed(TableIndex),
    Imputed(TableIndex, SchemaIndex),
    /// A gold column that the table lacks, or the true value behind repeated readings.
    Appended(SchemaIndex),
}

impl ValueSource {
    pub(super) fn in_table(self) -> Option<TableIndex> {
        match self {
            Self::Passed(column) | Self::Imputed(column, _) => Some(column),
            Self::Appended(_) => None,
        }
    }

    pub(super) fn in_schema(self) -> Option<SchemaIndex> {
        match self {
            Self::Imputed(_, column) | Self::Appended(column) => Some(column),
            Self::Passed(_) => None,
        }
    }
}

/// A column of values, and the columns that describe its imputed ones.
pub(super) struct ColumnGroup {
    pub(super) origin: ValueSource,
    /// The suffixes of the columns that hold the spread of its imputed values.
    pub(super) spread: &'static [&'static str],
    /// Whether a column of marks follows those.
    pub(super) is_marked: bool,
}

/// What one column of the completed table holds.
#[derive(Clone, Copy)]
pub(super) enum OutputColumn {
    /// The numbers of the draws, the rows or the subgroups, under this heading.
    Index(&'static str),
    Values(ValueSource),
    /// One measure of the spread of the values before it, with this suffix.
    Spread(&'static str),
    ImputedFlag,
}

/// The columns of a completed table.
pub(super) struct OutputLayout<'a> {
    pub(super) binding: Binding<'a>,
    pub(super) groups: Vec<ColumnGroup>,
    pub(super) options: CompletionOptions,
}

impl<'a> OutputLayout<'a> {
    pub(super) fn new(binding: Binding<'a>, options: CompletionOptions) -> Self {
        let table = binding.table;
        let passed = |(in_table, _)| ColumnGroup {
            origin: ValueSource::Passed(in_table),
            spread: &[],
            is_marked: false,
        };
        let mut groups = Vec::from_iter(table.indexed_columns().map(passed));
        let is_imputed = |(column, known): &(SchemaIndex, &Column)| {
            known.is_recorded() || binding.schema.is_true_value(column.0)
        };
        for (in_schema, known) in binding.known_columns().filter(is_imputed) {
            let spread: &[&str] = match known.labels() {
                _ if !options.spread => &[],
                Some(_) => &["prob"],
                None => &["sd", "lo90", "hi90"],
            };
            if let Some(bound) = binding.bound(in_schema) {
                if binding.leaves_blanks(bound) {
                    continue;
                }
                let has_missing = bound.column.missing_count() > 0;
                groups[bound.in_table.0] = ColumnGroup {
                    origin: ValueSource::Imputed(bound.in_table, in_schema),
                    spread: if has_missing { spread } else { &[] },
                    is_marked: options.mark
                        && (has_missing || options.draws.is_some() && bound.column.has_limits()),
                };
            } else if (binding.is_gold(in_schema) || binding.schema.is_true_value(in_schema.0))
                && !table.has_column(known.name())
            {
                groups.push(ColumnGroup {
                    origin: ValueSource::Appended(in_schema),
                    spread,
                    is_marked: options.mark,
                });
            }
        }
        Self { binding, groups, options }
    }

    /// All columns, in the order of a row's cells.
    pub(super) fn columns(&self) -> Vec<OutputColumn> {
        let indices = self.options.draws.iter().flat_map(|_| [".imp", ".id"]);
        let mut columns = Vec::from_iter(indices.map(OutputColumn::Index));
        for group in &self.groups {
            columns.push(OutputColumn::Values(group.origin));
            columns.extend(group.spread.iter().copied().map(OutputColumn::Spread));
            columns.extend(group.is_marked.then_some(OutputColumn::ImputedFlag));
        }
        columns.extend(self.options.subgroups.then_some(OutputColumn::Index(".subgroup")));
        columns
    }

    /// Each column's heading, as a sink would `spell` it. Fails if the table already has one that would be added.
    pub(super) fn headings(&self, spell: impl Fn(Text) -> Cow<str>) -> Result<Vec<String>> {
        let table = self.binding.table;
        let name = |origin| match origin {
            ValueSource::Passed(column) | ValueSource::Imputed(column, _) => {
                Text::FromTable(&table.column(column).heading)
            }
            ValueSource::Appended(column) => Text::FromModel(self.binding.known(column).name()),
        };
        let mut stem = Cow::Borrowed("");
        let heading = |column| match column {
            OutputColumn::Index(heading) => heading.to_owned(),
            OutputColumn::Values(origin) => {
                stem = spell(name(origin));
                stem.to_string()
            }
            OutputColumn::Spread(suffix) => format!("{}.{suffix}", stem.trim()),
            OutputColumn::ImputedFlag => format!("{}.filled", stem.trim()),
        };
        let headings = Vec::from_iter(self.columns().into_iter().map(heading));
        let mut seen = HashSet::new();
        if let Some(twice) = headings
            .iter()
            .find(|heading| !["", FORM_STATUS].contains(&heading.trim()) && !seen.insert(heading.trim()))
        {
            return Err(mistake!(
                "{} already has a column {twice:?}, which would be added; remove or rename it",
                table.name()
            ));
        }
        Ok(headings)
    }
}
