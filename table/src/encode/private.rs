//! A table as a private study reads it: each cell by itself.
//!
//! What is otherwise inferred from a whole column, one patient could change for every row. None of it is used, and no
//! cell is a reason to fail, because the coordinator would see that.

use anyhow::Result;
use foldhash::{HashMap, HashSet};
use htree_model::{Column, Rows, Schema};
use htree_plan::columns::Offer;
use htree_plan::names::name_key;
use htree_plan::{Declared, Plan};
use htree_support::mistake;

use super::private_cell::{CategoryLookup, NumberForm, PrivateCell, patient_key};
use crate::infer::places_by_name;
use crate::profile::{ColumnSpec, Occurrences, TableSpec, column_names};
use crate::read::{self, Reader, TableFile, TableIndex};

/// A plan's list of labels does not suit a column if it lacks this share of the recorded cells. Fewer are slips in the table.
const UNLISTED_SHARE: f64 = 0.1;

/// The table behind what a site sends in a private study.
#[doc(hidden)]
pub struct PrivateTable {
    input: TableFile,
    headings: Vec<String>,
    specs: Vec<ColumnSpec>,
    /// The columns that the study may use.
    public: Vec<TableIndex>,
    /// The column that says whose each row is.
    key: Option<TableIndex>,
    form: NumberForm,
    rows: usize,
    patients: usize,
    warnings: Vec<String>,
    /// The columns that the plan's lists of labels do not suit.
    mismatched: Vec<String>,
}

/// How the cells of one column were read.
#[derive(Clone, Copy, Default)]
struct ColumnCounts {
    values: u64,
    unreadable: Occurrences,
    ambiguous: Occurrences,
    not_utf8: Occurrences,
}

/// Whether a private study may use a column, judged by the plan, the policy and its name alone.
fn is_public(spec: &ColumnSpec) -> bool {
    let is_open = !(column_names::is_of_an_id(&spec.name) || column_names::is_of_a_date(&spec.name));
    !spec.name.is_empty()
        && spec.is_unique
        && spec.declared.map_or(is_open || spec.is_paired, |declared| declared != Declared::Skip)
}

impl ColumnCounts {
    /// The cells to warn of, each kind with its consequence and remedy.
    fn findings(self, spec: &ColumnSpec) -> [(Occurrences, &'static str); 3] {
        // A column of words that the plan does not list is the site's own affair.
        let is_shared = spec.declared.is_some() || self.values > self.unreadable.count;
        [
            (
                if is_shared { self.unreadable } else { Occurrences::default() },
                "cannot be read as the study's numbers or labels, and count as missing in what is sent; correct them before the study, or map them in a --settings file",
            ),
            (
                self.ambiguous,
                "hold a number like 1,234, which may be a fraction or thousands. A private study reads each cell by itself, so they count as missing in what is sent; give --decimal before the study",
            ),
            (
                self.not_utf8,
                "are not UTF-8, and count as missing in what is sent; name the file's encoding with --encoding before the study",
            ),
        ]
    }
}

impl PrivateTable {
    /// Reads the whole file once. `spec` must be that of the `plan`.
    pub fn open(input: &TableFile, spec: &TableSpec, plan: &Plan) -> Result<Self> {
        let input = TableFile { is_cellwise: true, is_lenient: true, ..input.clone() };
        read::open(&input, |reader| {
            let mut table = Self::of_header(&reader, &input, spec)?;
            table.survey(&reader, plan).map(|()| table)
        })
    }

    /// All that follows from the header, which is public.
    fn of_header(reader: &Reader, input: &TableFile, spec: &TableSpec) -> Result<Self> {
        let (headings, form) = (reader.headings().to_vec(), &reader.outline().form);
        let is_garbled = |heading: &String| heading.contains(char::REPLACEMENT_CHARACTER);
        if form.is_text() && input.encoding.is_none() && headings.iter().any(is_garbled) {
            return Err(mistake!(
                "{}: the header is not UTF-8, and a private study cannot guess the encoding from the rows; save the file as UTF-8, or name its encoding with --encoding",
                reader.name()
            ));
        }
        let specs = spec.columns(reader, input.settings.as_deref())?;
        Ok(Self {
            input: input.clone(),
            headings,
            public: (0..specs.len()).filter(|&column| is_public(&specs[column])).map(TableIndex).collect(),
            key: spec.patient_among(&places_by_name(reader, &specs)?, &specs, reader.name())?,
            specs,
            form: NumberForm { given: input.decimal, separator: form.separator },
            rows: 0,
            patients: 0,
            warnings: Vec::new(),
            mismatched: Vec::new(),
        })
    }

    /// Counts the patients, and finds the cells that the study will go without.
    fn survey(&mut self, reader: &Reader, plan: &Plan) -> Result<()> {
        let shared = self.public.iter().filter_map(|&column| {
            let spec = &self.specs[column.0];
            let labels = plan.listed_labels(&spec.name).map(|labels| CategoryLookup::new(&labels));
            (labels.is_some() || spec.declared != Some(Declared::Categorical)).then_some((column, labels))
        });
        let shared = Vec::from_iter(shared);
        let mut counts = vec![ColumnCounts::default(); self.specs.len()];
        let (mut rows, mut keys, mut keyless) = (0, HashSet::default(), Occurrences::default());
        let broken = reader.scan_for_broken_rows(|batch| {
            rows += batch.lines.len();
            for (row, &line) in batch.lines.iter().enumerate() {
                for (column, labels) in &shared {
                    let (cell, counts) = (batch.cell(row, *column), &mut counts[column.0]);
                    match PrivateCell::read(cell, &self.specs[column.0], labels.as_ref(), self.form) {
                        PrivateCell::Value(_) => counts.values += 1,
                        PrivateCell::Missing => {}
                        PrivateCell::Ambiguous => counts.ambiguous.note(line),
                        PrivateCell::Unreadable if cell.is_garbled() => counts.not_utf8.note(line),
                        PrivateCell::Unreadable => counts.unreadable.note(line),
                    }
                }
                match self.key.map(|key| patient_key(batch.cell(row, key), &self.specs[key.0])) {
                    Some(Some(key)) => _ = keys.insert(key.to_owned()),
                    Some(None) => keyless.note(line),
                    None => {}
                }
            }
            Ok(())
        })?;
        self.rows = rows;
        // A row that is left out still counts, so that a slip in one cell cannot take a site below `min_rows`.
        self.patients = broken.len() + self.key.map_or(rows, |_| keys.len() + keyless.count as usize);

        let is_mismatched = |ColumnCounts { values, unreadable, .. }: ColumnCounts| {
            unreadable.count as f64 > UNLISTED_SHARE * (values + unreadable.count) as f64
        };
        let listed =
            shared.iter().filter(|(column, labels)| labels.is_some() && is_mismatched(counts[column.0]));
        self.mismatched = listed.map(|(column, _)| self.specs[column.0].name.clone()).collect();

        let findings = shared.iter().flat_map(|&(column, _)| {
            counts[column.0].findings(&self.specs[column.0]).map(|(cells, text)| (column, cells, text))
        });
        let text =
            "name no patient, so their rows add nothing to what is sent; fill them in before the study";
        let findings = findings.chain(self.key.map(|key| (key, keyless, text)));
        self.warnings.extend(findings.filter(|(_, cells, _)| cells.any()).map(|(column, cells, text)| {
            format!("{}: cells like this one ({}) {text}.", reader.place(cells.line, column), cells.count)
        }));
        Ok(())
    }

    /// What a private study is offered: the names in the header, and nothing of what stands below them.
    pub fn offers(&self) -> Vec<Offer> {
        let offer =
            |column: &TableIndex| Offer { name: self.specs[column.0].name.clone(), ..Offer::default() };
        self.public.iter().map(offer).collect()
    }

    /// What the site's user should know of the cells that the study goes without. No warning quotes a cell.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Why the plan does not suit the table, if it does not. Only the site's user may be told, and no study may stop for it.
    pub fn mismatched_labels(&self) -> Option<String> {
        (!self.mismatched.is_empty()).then(|| format!(
            "the plan's [labels] or [ordinal] lack many of the labels in {:?}, and a private study would spend its budget without those cells; have the plan list them, or map them in a --settings file",
            self.mismatched
        ))
    }

    /// Whether a column says whose each row is.
    pub fn has_patient_column(&self) -> bool {
        self.key.is_some()
    }

    /// The number of patients. A row that cannot be told to be anyone's counts as one.
    pub fn patient_count(&self) -> usize {
        self.patients
    }

    /// The rows in the columns of a private study's `schema`; and a digest of all that any schema could be given.
    ///
    /// A row without a key is left out. As a patient of its own, it would let its real patient count more than once; and
    /// if all such rows were one patient, removing one of them could move a sum by twice the clipped length.
    pub fn rows(&self, schema: &Schema) -> Result<(Rows, String)> {
        let bind = |known: &Column| {
            let name = name_key(known.name());
            let column = self.public.iter().find(|column| name_key(&self.specs[column.0].name) == name)?;
            Some((*column, known.labels().map(CategoryLookup::new)))
        };
        let bound = Vec::from_iter(schema.columns().iter().map(bind));
        read::open(&self.input, |reader| {
            if reader.headings() != self.headings {
                return Err(reader.changed_meanwhile());
            }
            let (mut cells, mut digest, mut owners, mut keys) =
                (Vec::new(), blake3::Hasher::new(), Vec::new(), HashMap::default());
            cells.try_reserve_exact(self.rows * bound.len()).map_err(|_| {
                mistake!("{} rows of {} columns do not fit in memory; train on fewer", self.rows, bound.len())
            })?;
            reader.scan(|batch| {
                for row in 0..batch.lines.len() {
                    // No text holds this byte.
                    self.public.iter().chain(&self.key).for_each(|&column| {
                        _ = digest.update(batch.cell(row, column).text.as_bytes()).update(&[0xff])
                    });
                    if let Some(column) = self.key {
                        let Some(key) = patient_key(batch.cell(row, column), &self.specs[column.0]) else {
                            continue;
                        };
                        let next = keys.len() as u32;
                        owners.push(*keys.entry(key.to_owned()).or_insert(next));
                    }
                    let read = |(column, labels): &(TableIndex, Option<CategoryLookup>)| {
                        let (cell, spec) = (batch.cell(row, *column), &self.specs[column.0]);
                        PrivateCell::read(cell, spec, labels.as_ref(), self.form).number()
                    };
                    cells.extend(bound.iter().map(|column| column.as_ref().map_or(f32::NAN, read)));
                }
                Ok(())
            })?;
            let rows = Rows::new(bound.len(), cells);
            let rows = if owners.is_empty() { rows } else { rows.of_patients(owners, Vec::new()) };
            Ok((rows, digest.finalize().to_string()))
        })
    }
}
