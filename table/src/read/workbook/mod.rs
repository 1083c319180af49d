//! One sheet of a workbook, as it looks on the screen. It is read once, and its filled cells stay in memory.
//! Hidden rows and columns are left out of every pass.

mod appearance;
mod choice;
mod limits;
mod number_format;
mod ods;
mod package;
mod sheet;
mod value;
mod xls;
mod xlsx;

use anyhow::{Result, ensure};
use htree_support::{files, mistake};

use crate::read::format::{FileForm, Format, Outline, Records};
use crate::read::header::FirstRecords;
use crate::read::table_file::TableFile;
use choice::SheetChoice;
use limits::MAX_WORKBOOK;
use package::Package;
use sheet::Sheet;

pub(super) struct Workbook {
    sheet: Sheet,
    outline: Outline,
}

impl Workbook {
    /// Opens an .xlsx or .ods file of `size` bytes.
    pub(super) fn open_zip(input: &TableFile, size: u64) -> Result<Self> {
        Self::open(input, |choice| {
            ensure!(size < MAX_WORKBOOK, "it is larger than {} MB", MAX_WORKBOOK >> 20);
            let bytes = files::read(&input.path)?;
            let mut package = Package::open(&bytes)?;
            if package.has(ods::CONTENT) {
                ods::read(&mut package, choice)
            } else {
                xlsx::read(&bytes, &mut package, choice)
            }
        })
    }

    pub(super) fn open_xls(input: &TableFile) -> Result<Self> {
        Self::open(input, xls::read)
    }

    fn open(input: &TableFile, read: impl FnOnce(&mut SheetChoice) -> Result<()>) -> Result<Self> {
        let mut choice = SheetChoice::new(input);
        let sheet = read(&mut choice).and_then(|()| choice.only_sheet()).map_err(|error| {
            mistake!("cannot read the workbook {}: {error:#}; or save the table as CSV", input.path.display())
        })?;
        let header = FirstRecords::take(sheet.pass(), input.header_line).into_header(input)?;
        let form = FileForm::structured("workbook", header.line, Some(sheet.name.clone()));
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
