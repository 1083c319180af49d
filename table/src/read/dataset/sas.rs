//! SAS: transport files a row at a time, and .sas7bdat a page at a time.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};
use std::ops::ControlFlow;
use std::path::Path;

use anyhow::{Context, Result};
use encoding_rs::{UTF_8, WINDOWS_1252};
use htree_support::mistake;
use sas_xport::sas::xport::{XportReader, XportValue};
use sas7bdat::{CellValue, Dataset, LogicalType};

use super::collector::{Collector, Variable};
use super::sas_formats::{clock, is_known};
use crate::read::datum::Datum;
use crate::read::table_file::TableFile;

/// A transport file is made of cards of so many bytes. Its last is filled up with blanks.
const CARD: u64 = 80;
/// The card after which a table's rows follow.
const BEFORE_ROWS: &[u8] = b"HEADER RECORD*******OBS";

/// Whether a transport file ends after a whole row of this `width`, and blanks at most.
fn ends_after_a_row(path: &Path, width: u64) -> Result<bool> {
    let (mut file, mut card) = (BufReader::new(File::open(path)?), [0; CARD as usize]);
    while !card.starts_with(BEFORE_ROWS) {
        file.read_exact(&mut card)?;
    }
    let rest = (path.metadata()?.len() - file.stream_position()?) % width.max(1);
    file.seek(SeekFrom::End(-i64::try_from(rest)?))?;
    let mut padding = Vec::new();
    file.read_to_end(&mut padding)?;
    Ok(rest < CARD && padding.iter().all(|byte| b" \0".contains(byte)))
}

pub(super) fn read_transport(input: &TableFile, collector: &mut Collector) -> Result<()> {
    let cut_short = || {
        mistake!(
            "{} is a SAS transport file that ends in the middle of its rows; fetch it again",
            input.path.display()
        )
    };
    if !input.path.metadata()?.len().is_multiple_of(CARD) {
        return Err(cut_short());
    }
    let mut options = XportReader::options();
    options.encoding(input.encoding.unwrap_or(UTF_8)).add_fallback_encoding(WINDOWS_1252);
    let mut rows = options.from_path(&input.path)?.next_dataset()?.context("it holds no table")?;
    let variables = rows.schema().variables().iter().map(|variable| Variable {
        name: variable.full_name().to_owned(),
        clock: clock(variable.full_format()).filter(|_| is_known(variable.full_format(), input.conventions)),
        ..Variable::default()
    });
    collector.begin(variables.collect(), 0)?;
    while let Some(row) = rows.next_record()? {
        row.iter().try_for_each(|value| match value {
            XportValue::Character(text) => collector.push(Datum::Text(text.trim_end())),
            XportValue::Number(value) => collector.push(Datum::Double(*value)),
        })?;
    }
    let width = rows.schema().variables().iter().map(|variable| u64::from(variable.value_length())).sum();
    match rows.next_dataset()? {
        Some(_) => {
            Err(mistake!("{} holds several tables; export the one to use by itself", input.path.display()))
        }
        None if ends_after_a_row(&input.path, width)? => Ok(()),
        None => Err(cut_short()),
    }
}

pub(super) fn read(input: &TableFile, collector: &mut Collector) -> Result<()> {
    let file = Dataset::open(&input.path)?;
    let variables = file.columns().iter().map(|variable| {
        let is_temporal =
            matches!(variable.logical_type, LogicalType::Date | LogicalType::DateTime | LogicalType::Time);
        let clock = variable
            .format
            .as_deref()
            .filter(|format| is_temporal || is_known(format, input.conventions))
            .and_then(clock);
        Variable { name: variable.name.trim_end().to_owned(), clock, ..Variable::default() }
    });
    collector.begin(variables.collect(), file.metadata().row_count)?;
    let mut pushed = Ok(());
    file.visit_rows(|row| {
        pushed = (0..file.columns().len()).try_for_each(|column| {
            collector.push(match *row.get(column).context("a row is cut short")? {
                CellValue::Null => Datum::Missing,
                CellValue::Int32(value) => Datum::Whole(value.into()),
                CellValue::Int64(value) => Datum::Whole(value.into()),
                CellValue::Float64(value) => Datum::Double(value),
                CellValue::Str(text) => Datum::Text(text),
                CellValue::Bytes(bytes) => Datum::Text(str::from_utf8(bytes)?),
                CellValue::Date(date) => Datum::Whole(date.days_since_sas_epoch.into()),
                CellValue::DateTime(moment) => Datum::Whole(moment.seconds_since_sas_epoch.into()),
                CellValue::Time(time) => Datum::Whole(time.seconds_since_midnight.into()),
            })
        });
        Ok(if pushed.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    pushed
}
