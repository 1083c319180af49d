//! A file's columns matched to a schema's, and its cells as the model's numbers.

use anyhow::Result;
use foldhash::HashMap;
use htree_model::{Column, Limit, Remark, Schema};
use htree_plan::names::{label_key, name_key};
use htree_support::mistake;
use rayon::prelude::*;

use super::disguise::is_tick;
use super::offer::Label;
use super::{FileColumn, Role, Table};
use crate::read::number::split_limit;
use crate::read::{Batch, Cell, FileIndex};

const FEWEST_ROWS_PER_TASK: usize = 64;

/// A column's place in the schema, and so in a row of encoded cells.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SchemaIndex(pub(crate) usize);

/// What the model makes of one cell.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Encoded {
    Gap,
    Value(f32),
    /// A result such as `<5`.
    Censored(Limit),
    /// A label that the model does not know, as a number or NaN. It is kept as written.
    Unknown(f32),
}

impl Encoded {
    pub(crate) fn number(self) -> f32 {
        if let Self::Value(value) | Self::Censored(Limit { value, .. }) = self { value } else { f32::NAN }
    }

    pub(super) fn remark(self) -> Option<Remark> {
        match self {
            Self::Censored(limit) => Some(Remark::Limit(limit)),
            Self::Unknown(number) => Some(Remark::OtherLabel(number)),
            Self::Gap | Self::Value(_) => None,
        }
    }
}

enum Kind<'t> {
    Numbers,
    Labels(Labels<'t>),
}

/// A schema's labels, as one file has them.
struct Labels<'t> {
    /// A model can have labels that share a key, such as 250.1 and 250.10, so their text is tried first.
    by_text: HashMap<String, f32>,
    by_key: HashMap<String, f32>,
    /// Saves working out the key of each cell.
    by_spelling: HashMap<&'t str, Encoded>,
    /// How the file spells each label, if it has it.
    own_spellings: Vec<Option<String>>,
    /// Whether the labels are a blank, and a tick.
    is_flag: bool,
}

impl<'t> Labels<'t> {
    fn new(column: &'t FileColumn, known: &[String]) -> Self {
        let keyed = |key: fn(&str) -> String| {
            (0..known.len()).rev().map(|index| (key(&known[index]), index as f32)).collect()
        };
        let (by_text, by_key) = (keyed(htree_model::name_key), keyed(label_key));
        let mut labels = Self {
            by_text,
            by_key,
            by_spelling: HashMap::default(),
            own_spellings: vec![None; known.len()],
            is_flag: matches!(known, [blank, _] if blank.is_empty()),
        };
        let mut own = Vec::from_iter(column.labels().into_values());
        own.sort_by_key(|label| label.rows);
        for Label { spelling, .. } in own {
            if let Encoded::Value(index) = labels.encode(column, &spelling) {
                labels.own_spellings[index as usize] = Some(spelling);
            }
        }
        let spellings = column.profile.spellings.keys();
        Self { by_spelling: spellings.map(|text| (&**text, labels.encode(column, text))).collect(), ..labels }
    }

    #[inline]
    fn encode(&self, column: &FileColumn, text: &str) -> Encoded {
        self.by_spelling.get(text).copied().unwrap_or_else(|| {
            let label = column.label_of(text);
            let found = self
                .by_text
                .get(&htree_model::name_key(&label))
                .or_else(|| self.by_key.get(&label_key(&label)));
            found.copied().map_or_else(|| Encoded::Unknown(label.parse().unwrap_or(f32::NAN)), Encoded::Value)
        })
    }
}

/// A column of the file that the schema has too.
pub(crate) struct Bound<'t> {
    pub(crate) column: &'t FileColumn,
    pub(crate) in_file: FileIndex,
    pub(super) in_schema: SchemaIndex,
    kind: Kind<'t>,
}

impl Bound<'_> {
    /// How this file spells one of the schema's labels, if it has it.
    pub(crate) fn own_spelling(&self, label: usize) -> Option<&str> {
        match &self.kind {
            Kind::Numbers => None,
            Kind::Labels(labels) => labels.own_spellings[label].as_deref(),
        }
    }

    /// `None` for text in a column of numbers.
    #[inline]
    fn encode(&self, cell: Cell) -> Option<Encoded> {
        let (cell, FileColumn { spec, mark, profile, .. }) = (cell.trim(), self.column);
        if spec.gaps.contains(cell.text) {
            let is_unticked =
                matches!(&self.kind, Kind::Labels(labels) if labels.is_flag && cell.text.is_empty());
            return Some(if is_unticked { Encoded::Value(0.0) } else { Encoded::Gap });
        }
        Some(match &self.kind {
            Kind::Numbers => {
                let value = (cell.number(*mark)? * spec.renaming.factor + spec.renaming.offset) as f32;
                match if profile.limits > 0 { split_limit(cell.text).0.trim() } else { "" } {
                    "" => Encoded::Value(value),
                    sign => Encoded::Censored(Limit {
                        value,
                        is_below: sign.starts_with(['<', '≤']),
                        is_strict: ["<", ">"].contains(&sign),
                    }),
                }
            }
            Kind::Labels(labels) => labels.encode(self.column, cell.text),
        })
    }
}

pub(crate) struct Binding<'t> {
    pub(crate) table: &'t Table,
    pub(crate) schema: &'t Schema,
    /// One for each of the schema's columns.
    columns: Vec<Option<Bound<'t>>>,
}

impl<'t> Binding<'t> {
    /// Leaves out the columns in which fewer than `least` patients hold a value.
    pub(crate) fn new(table: &'t Table, schema: &'t Schema, least: u64) -> Self {
        let usable = table
            .indexed_columns()
            .filter(|(_, column)| matches!(column.role, Role::Modelled(_)) && !column.is_withheld(least));
        let by_name: HashMap<String, FileIndex> =
            usable.map(|(in_file, column)| (name_key(column.name()), in_file)).collect();
        let bind = |(in_schema, known): (SchemaIndex, &Column)| {
            let in_file = *by_name.get(&name_key(known.name()))?;
            let column = &table[in_file];
            let kind =
                known.labels().map_or(Kind::Numbers, |labels| Kind::Labels(Labels::new(column, labels)));
            Some(Bound { column, in_file, in_schema, kind })
        };
        Self { table, schema, columns: indexed(schema).map(bind).collect() }
    }

    pub(crate) fn known(&self, column: SchemaIndex) -> &'t Column {
        &self.schema.columns()[column.0]
    }

    pub(crate) fn known_columns(&self) -> impl Iterator<Item = (SchemaIndex, &'t Column)> {
        indexed(self.schema)
    }

    pub(crate) fn is_gold(&self, column: SchemaIndex) -> bool {
        self.schema.pair_of(column.0).is_some()
    }

    /// The file's column for one of the schema's, if it has one.
    pub(crate) fn bound(&self, column: SchemaIndex) -> Option<&Bound<'t>> {
        self.columns[column.0].as_ref()
    }

    pub(crate) fn bound_columns(&self) -> impl Iterator<Item = &Bound<'t>> {
        self.columns.iter().flatten()
    }

    /// Whether the model knows just one label, which blanks may well deny. Filling them would give it to every patient.
    pub(crate) fn leaves_blanks(&self, Bound { column, in_schema, .. }: &Bound) -> bool {
        let Some([only]) = self.known(*in_schema).labels() else { return false };
        column.gaps() > 0
            && !column.spec.gaps.decides("")
            && !self.is_gold(*in_schema)
            && (is_tick(only) || column.is_flag())
    }

    /// A batch's cells, row by row in the schema's order.
    pub(crate) fn encode(&self, batch: &Batch) -> Result<Vec<Encoded>> {
        let mut cells = vec![Encoded::Gap; batch.lines.len() * self.columns.len()];
        let encode_row = |(row, cells): (usize, &mut [Encoded])| {
            for (cell, bound) in cells.iter_mut().zip(&self.columns) {
                let Some(bound) = bound else { continue };
                match bound.encode(batch.cell(row, bound.in_file)) {
                    Some(encoded) => *cell = encoded,
                    None => return Some((row, bound.in_file)),
                }
            }
            None
        };
        let rows = cells.par_chunks_mut(self.columns.len()).enumerate().with_min_len(FEWEST_ROWS_PER_TASK);
        let Some((row, column)) = rows.filter_map(encode_row).min() else { return Ok(cells) };
        let place = self.table.reader.place(batch.lines[row], column);
        Err(mistake!("{place}: the study has numbers in this column, but this cell is text; correct it"))
    }
}

fn indexed(schema: &Schema) -> impl Iterator<Item = (SchemaIndex, &Column)> {
    (0..).map(SchemaIndex).zip(schema.columns())
}
