//! Gathering doubts for the user and the operator. Those here, a table raises by itself.

mod between;
mod outlying;
mod unstated;

use htree_plan::ColumnDoubt;

use crate::read::Outline;
use crate::table::doubt::{Doubt, Kind, Line, Subject};
use crate::table::{FileColumn, Role, Table};

impl FileColumn {
    /// Whether the operator may learn of it: it is offered, or would be but for a doubt that the plan can settle.
    fn may_be_named(&self) -> bool {
        matches!(self.role, Role::Modelled(_)) || self.doubt.is_some()
    }

    fn own_doubts(&self) -> impl Iterator<Item = Doubt> {
        let text = "its values behave like a patient's key, so they are passed through and never sent. If it is none, list it under `categorical` or `continuous`; if it is one, name it as the plan's `patient`, or add this to the plan";
        let subject = Subject::new(self.name(), self.profile.recorded);
        let key = (self.is_key && matches!(self.role, Role::Passed(_)))
            .then(|| Doubt::new(Kind::Key, subject, text, Line::Listed("skip")));
        let (formulas, text) = (
            self.profile.uncalculated,
            "formulas have no stored value, so their cells read as empty. Open the workbook in a spreadsheet program, and save it again.",
        );
        let subject = Subject { line: Some(formulas.line), ..Subject::new(self.name(), formulas.count) };
        let formulas = formulas.any().then(|| Doubt::new(Kind::Formulas, subject, text, Line::None));
        [key, formulas, self.zeros_doubt(), self.doubt.clone()].into_iter().flatten()
    }
}

impl Table {
    fn layout_doubts(&self) -> impl Iterator<Item = Doubt> {
        const LEFT_OUT: &str = "left out, of the completed table too";
        let Outline { form, is_encoding_guessed, subheadings, hidden, .. } = self.reader.outline();
        let is_foreign = |column: &FileColumn| !column.heading.is_ascii() || column.profile.has_foreign_text;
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
        texts.into_iter().flatten().chain(described).map(|text| Doubt::of_file(Kind::Layout, text))
    }

    /// What the user should know about how the file was read.
    pub(crate) fn doubts(&self) -> Vec<Doubt> {
        let of_columns =
            self.columns.iter().flat_map(FileColumn::own_doubts).chain(outlying::doubts(&self.columns));
        Doubt::grouped(of_columns.chain(self.layout_doubts()))
    }

    /// What the operator is told: the kind, for each column in which at least so many patients stand behind it.
    pub(crate) fn for_operator(&self, doubts: &[Doubt], least: u64) -> Vec<ColumnDoubt> {
        let least_rows = self.patients.as_ref().map_or(least, |own| own.rows_of_at_least(least));
        let is_told = |column: &&Subject| {
            column.rows >= least_rows && self.find(&column.name).is_some_and(|own| self[own].may_be_named())
        };
        let told = doubts.iter().flat_map(|doubt| {
            let columns = doubt.columns.iter().filter(is_told);
            columns.map(|column| ColumnDoubt { column: column.name.clone(), kind: doubt.kind })
        });
        told.collect()
    }
}
