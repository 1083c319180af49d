//! Which of a workbook's sheets is the table.

use anyhow::{Result, bail};

use super::sheet::Sheet;
use crate::read::table_file::TableFile;

/// Picks the one sheet with cells, among those that are not hidden or those that `--sheet` names.
pub(super) struct SheetChoice<'a> {
    pub(super) input: &'a TableFile,
    /// All sheets, for a message.
    listed: Vec<String>,
    first: Option<Sheet>,
    filled: usize,
}

impl<'a> SheetChoice<'a> {
    pub(super) fn new(input: &'a TableFile) -> Self {
        Self { input, listed: Vec::new(), first: None, filled: 0 }
    }

    /// Whether the sheet `name` is to be read.
    pub(super) fn wants(&mut self, name: &str, is_hidden: bool) -> bool {
        self.listed.push(format!("{name:?}{}", if is_hidden { " (hidden)" } else { "" }));
        match &self.input.sheet {
            Some(wanted) => wanted.eq_ignore_ascii_case(name),
            None => !is_hidden || self.input.conventions.is_unscreened(),
        }
    }

    pub(super) fn offer(&mut self, sheet: Sheet) {
        if sheet.has_cells() {
            self.first.get_or_insert(sheet);
            self.filled += 1;
        }
    }

    pub(super) fn only_sheet(self) -> Result<Sheet> {
        let (filled, names) = (self.filled, self.listed.join(", "));
        match self.first {
            Some(sheet) if filled == 1 => Ok(sheet),
            None => bail!("no sheet with cells was found; choose one of {names} with --sheet"),
            _ => bail!("{filled} sheets with cells were found; choose one of {names} with --sheet"),
        }
    }
}
