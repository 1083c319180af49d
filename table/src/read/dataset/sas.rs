//! SAS: transport files a row at a time, and .sas7bdat a page at a time.

use std::ops::ControlFlow;

use anyhow::{Context, Result};
use encoding_rs::{UTF_8, WINDOWS_1252};
use htree_support::mistake;
use sas_xport::sas::xport::{XportReader, XportValue};
use sas7bdat::{CellValue, Dataset, LogicalType};

use super::collector::{Collector, Variable};
use crate::read::clock::{Clock, DAY, YEAR_1960};
use crate::read::datum::Datum;
use crate::read::table_file::TableFile;

const DAYS: Clock = Clock::Calendar { epoch: YEAR_1960, unit: DAY };
const SECONDS: Clock = Clock::Calendar { epoch: YEAR_1960, unit: 1.0 };
const TIME: Clock = Clock::Elapsed { unit: 1.0 };
/// How the names of display formats begin, and what their values count. The first that fits holds.
const CLOCKS: [(&str, Clock); 3] = [
    ("DATETIME DATEAMPM DTDATE E8601DT E8601DN E8601DZ B8601DT B8601DN IS8601DT NLDATM MDYAMPM", SECONDS),
    (
        "DATE DDMMYY MMDDYY YYMM YYMON MMYY MONYY YYQ WEEKDAT WORDDAT JULIAN E8601DA B8601DA IS8601DA NLDATE EURDFD",
        DAYS,
    ),
    ("TIME TOD HHMM HOUR MMSS E8601TM B8601TM IS8601TM NLTIME", TIME),
];

fn clock(format: &str) -> Option<Clock> {
    let format = format.to_uppercase();
    let fits = |starts: &str| starts.split(' ').any(|start| format.starts_with(start));
    CLOCKS.into_iter().find(|(starts, _)| fits(starts)).map(|(_, clock)| clock)
}

pub(super) fn read_transport(input: &TableFile, collector: &mut Collector) -> Result<()> {
    let mut options = XportReader::options();
    options.encoding(input.encoding.unwrap_or(UTF_8)).add_fallback_encoding(WINDOWS_1252);
    let mut rows = options.from_path(&input.path)?.next_dataset()?.context("it holds no table")?;
    let variables = rows.schema().variables().iter().map(|variable| Variable {
        name: variable.full_name().to_owned(),
        clock: clock(variable.full_format()),
        ..Variable::default()
    });
    collector.begin(variables.collect(), 0)?;
    while let Some(row) = rows.next_record()? {
        row.iter().try_for_each(|value| match value {
            XportValue::Character(text) => collector.push(Datum::Text(text.trim_end())),
            XportValue::Number(value) => collector.push(Datum::Double(*value)),
        })?;
    }
    match rows.next_dataset()? {
        Some(_) => {
            Err(mistake!("{} holds several tables; export the one to use by itself", input.path.display()))
        }
        None => Ok(()),
    }
}

pub(super) fn read(input: &TableFile, collector: &mut Collector) -> Result<()> {
    let file = Dataset::open(&input.path)?;
    let variables = file.columns().iter().map(|variable| {
        let clock = match variable.logical_type {
            LogicalType::Date => Some(DAYS),
            LogicalType::DateTime => Some(SECONDS),
            LogicalType::Time => Some(TIME),
            _ => variable.format.as_deref().and_then(clock),
        };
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
