//! One sheet of a workbook, as it looks on the screen. It is read once, and its filled cells stay in memory.
//! Hidden rows and columns are left out of every pass.

mod looks;
mod ods;
mod package;
mod sheet;
mod value;
mod xls;
mod xlsx;

use anyhow::{Result, bail, ensure};
use htree_support::{files, mistake};

use crate::read::format::{Form, Format, Outline, Records};
use crate::read::header::Sample;
use crate::read::input::Input;
use package::Package;
use sheet::Sheet;

/// A workbook is read in memory, so what it unpacks to is limited, and so is its text.
const MAX_WORKBOOK: u64 = 512 << 20;
const MAX_ROWS: u32 = 1 << 20;

pub(super) struct Workbook {
    sheet: Sheet,
    outline: Outline,
}

/// Picks the one sheet with cells, among those that are not hidden or those that `--sheet` names.
struct Choice<'a> {
    input: &'a Input,
    /// All sheets, for a message.
    listed: Vec<String>,
    first: Option<Sheet>,
    filled: usize,
}

impl Choice<'_> {
    fn wants(&mut self, name: &str, is_hidden: bool) -> bool {
        self.listed.push(format!("{name:?}{}", if is_hidden { " (hidden)" } else { "" }));
        match &self.input.sheet {
            Some(wanted) => wanted.eq_ignore_ascii_case(name),
            None => !is_hidden || self.input.is_unscreened,
        }
    }

    fn offer(&mut self, sheet: Sheet) {
        if sheet.has_cells() {
            self.first.get_or_insert(sheet);
            self.filled += 1;
        }
    }

    fn only_sheet(self) -> Result<Sheet> {
        let (filled, names) = (self.filled, self.listed.join(", "));
        match self.first {
            Some(sheet) if filled == 1 => Ok(sheet),
            None => bail!("no sheet with cells was found; choose one of {names} with --sheet"),
            _ => bail!("{filled} sheets with cells were found; choose one of {names} with --sheet"),
        }
    }
}

impl Workbook {
    /// .xlsx or .ods.
    pub(super) fn open_zip(input: &Input, size: u64) -> Result<Self> {
        Self::open(input, |choice| {
            ensure!(size < MAX_WORKBOOK, "it is larger than {} MB", MAX_WORKBOOK >> 20);
            let bytes = files::read(&input.data)?;
            let mut package = Package::open(&bytes)?;
            if package.has(ods::CONTENT) {
                ods::read(&mut package, choice)
            } else {
                xlsx::read(&bytes, &mut package, choice)
            }
        })
    }

    pub(super) fn open_xls(input: &Input) -> Result<Self> {
        Self::open(input, xls::read)
    }

    fn open(input: &Input, read: impl FnOnce(&mut Choice) -> Result<()>) -> Result<Self> {
        let mut choice = Choice { input, listed: Vec::new(), first: None, filled: 0 };
        let sheet = read(&mut choice).and_then(|()| choice.only_sheet()).map_err(|error| {
            mistake!("cannot read the workbook {}: {error:#}; or save the table as CSV", input.data.display())
        })?;
        let header = Sample::take(sheet.pass(), input.header_line).into_header(input)?;
        let form = Form::structured("workbook", header.line, Some(sheet.name.clone()));
        let outline = Outline {
            hidden: sheet.hidden(header.line),
            subheadings: header.subheadings,
            ..Outline::new(form, header.cells)
        };
        Ok(Self { sheet, outline })
    }
}

impl Format for Workbook {
    fn outline(&self) -> &Outline {
        &self.outline
    }

    fn records(&self) -> Result<Box<dyn Records + '_>> {
        Ok(Box::new(self.sheet.pass()))
    }
}
