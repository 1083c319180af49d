//! Formats whose columns have names and types: those of statistical programs, and Parquet. Their decoders push values,
//! which get here the text that the same table has as CSV.

mod collector;
mod parquet;
mod sas;
mod sas_formats;
mod spss;
mod stata;
mod value_labels;

use anyhow::{Result, bail};

use super::container::BinaryFormat;
use super::format::Recipient;
use super::table_file::TableFile;

/// Hands the records of a file in this `format` to the `recipient`. The `unlabelled` columns give their values, and not their labels.
pub(super) fn decode(
    (input, unlabelled): (&TableFile, &[usize]),
    format: BinaryFormat,
    recipient: &mut dyn Recipient,
) -> Result<()> {
    let read = match format {
        BinaryFormat::Parquet => parquet::read,
        BinaryFormat::Stata => stata::read,
        BinaryFormat::Spss => spss::read,
        BinaryFormat::SasTransport => sas::read_transport,
        BinaryFormat::Sas => sas::read,
        BinaryFormat::Xls => bail!("a workbook's columns have no types"),
    };
    collector::collect((input, unlabelled), format.name(), read, recipient)
}
