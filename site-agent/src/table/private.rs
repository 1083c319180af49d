//! A table as a private study reads it: each cell by itself.
//!
//! What the other files here infer from a whole column, one patient could change for every row. None of it is used.

use anyhow::Result;
use foldhash::HashMap;
use htree_model::{Column, Rows, Schema};
use htree_proto::names::{label_key, name_key};
use htree_proto::plan::Declared;
use htree_proto::wire::Offer;
use htree_support::mistake;

use super::{FileColumn, Table, naming};
use crate::read::number::DecimalMark;
use crate::read::{Cell, FileIndex, Input};

/// A schema's labels, by their text and by their key.
type Labels = [HashMap<String, f32>; 2];

fn labels(column: &Column) -> Option<Labels> {
    let keyed = |key: fn(&str) -> String| {
        Some(column.labels()?.iter().enumerate().rev().map(|(index, own)| (key(own), index as f32)).collect())
    };
    Some([keyed(name_key)?, keyed(label_key)?])
}

impl FileColumn {
    /// By the plan, the policy and its name alone.
    fn is_public(&self) -> bool {
        let is_open = !(naming::is_of_an_id(self.name()) || naming::is_of_a_date(self.name()));
        !self.name().is_empty()
            && self.rule.is_unique
            && self.rule.declared.map_or(is_open || self.rule.is_paired, |own| own != Declared::Skip)
    }

    /// `None` for a gap, and for anything that the study has no place for.
    fn read_alone(&self, cell: Cell, labels: Option<&Labels>, mark: DecimalMark) -> Option<f32> {
        let (cell, renaming) =
            (Some(cell.trim()).filter(|own| !self.rule.gaps.contains(own.text))?, &self.rule.renaming);
        let Some([by_text, by_key]) = labels else {
            let number = [mark, DecimalMark::Point, DecimalMark::Comma]
                .into_iter()
                .find_map(|mark| cell.number(mark))?;
            return Some((number * renaming.factor + renaming.offset) as f32);
        };
        let renamed = renaming.labels.iter().find(|(from, _)| label_key(from) == label_key(cell.text));
        let text = renamed.map_or(cell.text, |(_, to)| to);
        by_text.get(&name_key(text)).or_else(|| by_key.get(&label_key(text))).copied()
    }
}

impl Table {
    fn public_columns(&self) -> impl Iterator<Item = (FileIndex, &FileColumn)> {
        self.indexed_columns().filter(|(_, column)| column.is_public())
    }

    /// The names in the header, and nothing of what stands below them. Fails if a number's meaning rests on other rows.
    pub(crate) fn private_offers(&self, input: &Input) -> Result<Vec<Offer>> {
        let is_unclear = |FileColumn { profile, mark, .. }: &FileColumn| {
            *mark != input.decimal.unwrap_or(DecimalMark::Point)
                && (profile.unclear_points.any() || profile.unclear_commas.any())
        };
        if let Some((_, column)) = self.public_columns().find(|own| is_unclear(own.1)) {
            return Err(mistake!(
                "{}: a private study reads each cell by itself, and in column {:?} a number like 1,234 may be a fraction or thousands; give --decimal with that column's mark",
                self.path().display(),
                column.name()
            ));
        }
        Ok(self
            .public_columns()
            .map(|(_, column)| Offer { name: column.name().to_owned(), ..Offer::default() })
            .collect())
    }

    /// The rows in the columns of a private study's `schema`; and a digest of all that any schema could be given.
    pub(crate) fn private_rows(&self, schema: &Schema, input: &Input) -> Result<(Rows, String)> {
        let public = Vec::from_iter(self.public_columns());
        let bind = |known: &Column| {
            Some((self.find(known.name()).filter(|&own| self[own].is_public())?, labels(known)))
        };
        let (bound, mark) =
            (Vec::from_iter(schema.columns().iter().map(bind)), input.decimal.unwrap_or(DecimalMark::Point));
        let (mut cells, mut digest) = (Vec::new(), blake3::Hasher::new());
        cells.try_reserve_exact(self.rows * bound.len()).map_err(|_| {
            mistake!("{} rows of {} columns do not fit in memory; train on fewer", self.rows, bound.len())
        })?;
        self.reader.scan(|batch| {
            for row in 0..batch.lines.len() {
                let read = |(column, labels): &(FileIndex, Option<Labels>)| {
                    self[*column].read_alone(batch.cell(row, *column), labels.as_ref(), mark)
                };
                cells.extend(bound.iter().map(|own| own.as_ref().and_then(read).unwrap_or(f32::NAN)));
                // No text holds this byte.
                public.iter().for_each(|own| {
                    _ = digest.update(batch.cell(row, own.0).text.as_bytes()).update(&[0xff])
                });
            }
            Ok(())
        })?;
        if cells.len() != self.rows * bound.len() {
            return Err(mistake!("{} changed while it was read; run this again", self.path().display()));
        }
        let mut rows = Rows::new(bound.len(), cells);
        if let Some(patients) = &self.patients {
            digest.update(bytemuck::cast_slice(&patients.owners));
            rows = rows.of_patients(patients.owners.clone(), Vec::new());
        }
        Ok((rows, digest.finalize().to_string()))
    }
}
