//! Formats whose columns have names and types: those of statistical programs, and Parquet. Their decoders push values,
//! which get here the text that the same table has as CSV.

mod collector;
mod parquet;
mod sas;
mod spss;
mod stata;

use anyhow::{Result, bail};

use super::container::Binary;
use super::format::Recipient;
use super::table_file::TableFile;

/// Hands the records of a file in this `format` to the `recipient`.
pub(super) fn decode(input: &TableFile, format: Binary, recipient: &mut dyn Recipient) -> Result<()> {
    let read = match format {
        Binary::Parquet => parquet::read,
        Binary::Stata => stata::read,
        Binary::Spss => spss::read,
        Binary::SasTransport => sas::read_transport,
        Binary::Sas => sas::read,
        Binary::Xls => bail!("a workbook's columns have no types"),
    };
    collector::collect(input, format.name(), read, recipient)
}
