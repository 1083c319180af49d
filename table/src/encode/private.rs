//! A table as a private study reads it: each cell by itself.
//!
//! What is otherwise inferred from a whole column, one patient could change for every row. None of it is used.

use anyhow::Result;
use foldhash::HashMap;
use htree_model::{Column, Rows, Schema};
use htree_plan::Declared;
use htree_plan::columns::Offer;
use htree_plan::names::{label_key, name_key};
use htree_support::mistake;

use crate::infer::{Table, TableColumn};
use crate::profile::column_names;
use crate::read::{self, Cell, CellType, DecimalMark, Reader, TableFile, TableIndex};

/// A schema's categories, by their text and by their key.
type CategoryLookup = [HashMap<String, f32>; 2];

fn labels(column: &Column) -> Option<CategoryLookup> {
    let keyed = |key: fn(&str) -> String| {
        Some(
            column
                .labels()?
                .iter()
                .enumerate()
                .rev()
                .map(|(index, label)| (key(label), index as f32))
                .collect(),
        )
    };
    Some([keyed(name_key)?, keyed(label_key)?])
}

impl TableColumn {
    /// Whether a private study may use the column, judged by the plan, the policy and its name alone.
    fn is_public(&self) -> bool {
        let is_open = !(column_names::is_of_an_id(self.name()) || column_names::is_of_a_date(self.name()));
        !self.name().is_empty()
            && self.spec.is_unique
            && self
                .spec
                .declared
                .map_or(is_open || self.spec.is_paired, |declared| declared != Declared::Skip)
    }

    /// A cell as the model's number. It is `None` for a missing value, and for anything that the study has no place for.
    fn read_alone(&self, cell: Cell, labels: Option<&CategoryLookup>, mark: DecimalMark) -> Option<f32> {
        let (cell, settings) = (cell.trim(), &self.spec.settings);
        // A statistical file may give a number a value label, and the plan may name either.
        let number = if let CellType::Number(value) = cell.r#type { Some(value.to_string()) } else { None };
        let texts = || [cell.text].into_iter().chain(number.as_deref());
        if texts().any(|text| self.spec.missing_codes.contains(text)) {
            return None;
        }
        let Some([by_text, by_key]) = labels else {
            let number = [mark, DecimalMark::Point, DecimalMark::Comma]
                .into_iter()
                .find_map(|mark| cell.number(mark))?;
            return Some((number * settings.factor + settings.offset) as f32);
        };
        texts().find_map(|text| {
            let text = settings
                .labels
                .iter()
                .find(|(from, _)| label_key(from) == label_key(text))
                .map_or(text, |(_, to)| to);
            by_text.get(&name_key(text)).or_else(|| by_key.get(&label_key(text))).copied()
        })
    }
}

impl Table {
    fn public_columns(&self) -> impl Iterator<Item = (TableIndex, &TableColumn)> {
        self.indexed_columns().filter(|(_, column)| column.is_public())
    }

    /// What a private study is offered: the names in the header, and nothing of what stands below them. Fails if a cell's meaning rests on other rows.
    #[doc(hidden)]
    pub fn private_offers(&self, input: &TableFile) -> Result<Vec<Offer>> {
        let outline = self.reader.outline();
        if outline.is_encoding_guessed {
            return Err(mistake!(
                "{}: a private study reads each cell by itself, and cannot guess the encoding from all rows; save the file as UTF-8, or confirm the guess with --encoding {}",
                self.name(),
                outline.form.encoding
            ));
        }
        let is_unclear = |TableColumn { profile, mark, .. }: &TableColumn| {
            *mark != input.decimal.unwrap_or(DecimalMark::Point)
                && (profile.unclear_points.any() || profile.unclear_commas.any())
        };
        if let Some((_, column)) = self.public_columns().find(|(_, column)| is_unclear(column)) {
            return Err(mistake!(
                "{}: a private study reads each cell by itself, and in column {:?} a number like 1,234 may be a fraction or thousands; give --decimal with that column's mark",
                self.name(),
                column.name()
            ));
        }
        Ok(self
            .public_columns()
            .map(|(_, column)| Offer { name: column.name().to_owned(), ..Offer::default() })
            .collect())
    }

    /// The rows in the columns of a private study's `schema`; and a digest of all that any schema could be given. Rows with
    /// the same text in the `patient` column are one patient's, even if that is blank.
    #[doc(hidden)]
    pub fn private_rows(
        &self,
        schema: &Schema,
        patient: Option<&str>,
        input: &TableFile,
    ) -> Result<(Rows, String)> {
        let (public, key) = (
            Vec::from_iter(self.public_columns().map(|(index, _)| index)),
            patient.and_then(|name| self.find(name)),
        );
        let bind = |known: &Column| {
            Some((self.find(known.name()).filter(|index| public.contains(index))?, labels(known)))
        };
        let (bound, mark) =
            (Vec::from_iter(schema.columns().iter().map(bind)), input.decimal.unwrap_or(DecimalMark::Point));
        let load = |reader: Reader| {
            if reader.headings() != self.reader.headings() {
                return Err(self.changed_meanwhile());
            }
            let (mut cells, mut digest, mut owners, mut keys) =
                (Vec::new(), blake3::Hasher::new(), Vec::new(), HashMap::default());
            cells.try_reserve_exact(self.rows * bound.len()).map_err(|_| {
                mistake!("{} rows of {} columns do not fit in memory; train on fewer", self.rows, bound.len())
            })?;
            reader.scan(|batch| {
                for row in 0..batch.lines.len() {
                    let read = |(column, labels): &(TableIndex, Option<CategoryLookup>)| {
                        self.column(*column).read_alone(batch.cell(row, *column), labels.as_ref(), mark)
                    };
                    cells.extend(
                        bound.iter().map(|column| column.as_ref().and_then(read).unwrap_or(f32::NAN)),
                    );
                    let next = keys.len() as u32;
                    owners.extend(
                        key.map(|key| {
                            *keys.entry(batch.cell(row, key).trim().text.to_owned()).or_insert(next)
                        }),
                    );
                    // No text holds this byte.
                    public.iter().chain(&key).for_each(|&column| {
                        _ = digest.update(batch.cell(row, column).text.as_bytes()).update(&[0xff])
                    });
                }
                Ok(())
            })?;
            let rows = Rows::new(bound.len(), cells);
            Ok((
                if key.is_some() { rows.of_patients(owners, Vec::new()) } else { rows },
                digest.finalize().to_string(),
            ))
        };
        let mut cellwise = input.clone();
        cellwise.is_cellwise = true;
        read::open(&cellwise, load)
    }
}
