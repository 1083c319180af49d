//! The doubts that a table raises by itself, and what the operator is told of them.

use htree_plan::{ColumnDoubt, DoubtKind};

use super::doubt::{Doubt, DoubtedColumn, Remedy};
use super::outlying_values::outlier_doubts;
use crate::infer::{Table, TableColumn};
use crate::read::Outline;

impl Table {
    fn layout_doubts(&self) -> impl Iterator<Item = Doubt> {
        const LEFT_OUT: &str = "left out, of the completed table too";
        let Outline { form, is_encoding_guessed, subheadings, hidden, .. } = self.reader.outline();
        let is_foreign = |column: &TableColumn| !column.heading.is_ascii() || column.profile.has_foreign_text;
        let (empty, columns) = (self.empty_rows, &hidden.columns);
        let described = subheadings.iter().map(|line| {
            format!("Line {line} describes the columns and holds no patient, so it is {LEFT_OUT}.")
        });
        let texts = [
            self.total_line.map(|line| format!("Line {line} looks like a row of totals, but is read as a patient. If it is one, remove it.")),
            (!columns.is_empty()).then(|| format!("The sheet's hidden columns {columns:?} are {LEFT_OUT}; unhide them to use them.")),
            (hidden.rows > 0).then(|| format!("The sheet's hidden rows ({}) are {LEFT_OUT}; unhide them to use them.", hidden.rows)),
            (empty > 0).then(|| {
                let rows = if empty == 1 { "1 empty row is".into() } else { format!("{empty} empty rows are") };
                format!("{rows} {LEFT_OUT}, so match its rows to the file's by a key and not by position.")
            }),
            (*is_encoding_guessed && self.columns.iter().any(is_foreign)).then(|| {
                format!("The file is not UTF-8 and was read as {}. If accented letters look wrong, name its encoding with --encoding.", form.encoding)
            }),
        ];
        let texts = texts.into_iter().flatten().chain(described).chain(self.concessions.iter().cloned());
        texts.map(|text| Doubt::of_file(DoubtKind::Layout, text))
    }

    /// What the user should know about how the table was read.
    pub fn doubts(&self) -> Vec<Doubt> {
        let of_columns =
            self.columns.iter().flat_map(TableColumn::doubts).chain(outlier_doubts(&self.columns));
        let unlabelled = self
            .indexed_columns()
            .filter_map(|(index, column)| column.unlabelled_doubt(self.reader.outline().labels_of(index)));
        Doubt::grouped(
            of_columns.chain(unlabelled).chain(self.rounded_keys_doubt()).chain(self.layout_doubts()),
        )
    }

    fn rounded_keys_doubt(&self) -> Option<Doubt> {
        let text = "the patients' keys look like long numbers that have lost their last digits, so different patients may count as one. Export the column as text, and do not pass it through a spreadsheet.";
        self.patients.as_ref().filter(|patients| patients.has_rounded_keys())?;
        let column = self.columns.iter().find(|column| column.is_of_patients())?;
        Some(Doubt::new(
            DoubtKind::Key,
            DoubtedColumn::new(column.name(), column.profile.recorded),
            text,
            Remedy::None,
        ))
    }

    /// What the operator is told: the kind, for each column in which at least `min_count` patients stand behind it.
    #[doc(hidden)]
    pub fn for_operator(&self, doubts: &[Doubt], min_count: u64) -> Vec<ColumnDoubt> {
        let least_rows =
            self.patients.as_ref().map_or(min_count, |patients| patients.rows_of_at_least(min_count));
        let is_told = |column: &&DoubtedColumn| {
            column.rows >= least_rows
                && self.find(&column.name).is_some_and(|index| self.column(index).may_be_named())
        };
        let told = doubts.iter().flat_map(|doubt| {
            let columns = doubt.columns.iter().filter(is_told);
            columns.map(|column| ColumnDoubt { column: column.name.clone(), kind: doubt.kind })
        });
        told.collect()
    }
}
