//! From a file's bytes, or from columns in memory, to batches of typed cells. No error quotes a cell.
//!
//! A format is one module that implements [`Format`](format::Format), and one arm in [`open`]. One whose columns
//! have types of their own is a module of `dataset`.

mod archive;
mod cell;
mod clock;
mod container;
mod conventions;
mod data_frame;
mod dataset;
mod datum;
mod expansion;
mod fault;
mod foreign;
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
pub use conventions::Conventions;
pub use data_frame::DataFrame;
pub use format::FileForm;
pub(crate) use format::{Outline, ValueLabel};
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

use archive::Archive;
use container::{Container, SIGNATURE_BYTES};
use isolated::Isolated;
use text::TextSource;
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
    let as_text = |source| text::open(input, source, |text| first_pass(Reader::new(input, text)));
    match Container::of(&signature) {
        Container::Text => as_text(TextSource::new(path, &signature, size)),
        Container::Zip => match Archive::open(input)? {
            Archive::Workbook => first_pass(Reader::new(input, Workbook::open_zip(input, size)?)),
            Archive::Member(member) => as_text(TextSource::in_zip(path, member)),
        },
        Container::Binary(format) => first_pass(Reader::new(input, Isolated::open(input, format, size)?)),
    }
}
