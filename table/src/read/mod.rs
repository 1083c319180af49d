//! From a file's bytes, or from columns in memory, to batches of typed cells. No error quotes a cell.
//!
//! A format is one module that implements [`Format`](format::Format), and one arm in [`open`]. One whose columns
//! have types of their own is a module of `dataset`.

mod cell;
mod clock;
mod container;
mod data_frame;
mod dataset;
mod datum;
mod fault;
mod format;
mod header;
mod isolated;
mod missing_codes;
pub(crate) mod number;
mod reader;
mod series;
mod stamp;
mod table_file;
mod text;
mod workbook;

pub(crate) use cell::{Cell, CellType, TableIndex};
pub use data_frame::DataFrame;
pub use format::FileForm;
pub(crate) use format::Outline;
pub use isolated::serve_as_decoder;
pub(crate) use missing_codes::MissingCodes;
pub use number::DecimalMark;
pub(crate) use reader::{Batch, BrokenRows, Reader};
pub use series::Series;
pub(crate) use series::SeriesType;
pub use stamp::Stamp;
pub use table_file::TableFile;

use std::fs::File;
use std::io::Read;

use anyhow::Result;
use htree_support::{files, mistake};

use container::{Container, SIGNATURE_BYTES};
use isolated::Isolated;
use workbook::Workbook;

/// Opens a table by its content, whatever it is called, and hands it to `first_pass`, which must scan it
/// all. That pass also tests what was presumed about the file, and is made again if that proves wrong.
pub(crate) fn open<T>(input: &TableFile, first_pass: impl Fn(Reader) -> Result<T>) -> Result<T> {
    let path = &input.path;
    let unreadable = |error| files::explain("read", path, &error);
    let metadata = path.metadata().map_err(unreadable)?;
    if !metadata.is_file() {
        return Err(mistake!(
            "{} is not a plain file; a table is read more than once, so save it as one",
            path.display()
        ));
    }
    let (mut signature, size) = (Vec::new(), metadata.len());
    File::open(path)
        .and_then(|file| file.take(SIGNATURE_BYTES).read_to_end(&mut signature))
        .map_err(unreadable)?;
    match Container::of(&signature) {
        Container::Text => text::open(input, &signature, size, |text| first_pass(Reader::new(input, text))),
        Container::Zip => first_pass(Reader::new(input, Workbook::open_zip(input, size)?)),
        Container::Binary(format) => first_pass(Reader::new(input, Isolated::open(input, format, size)?)),
    }
}
