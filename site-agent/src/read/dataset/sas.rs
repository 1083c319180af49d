//! SAS: transport files a row at a time, and .sas7bdat a page at a time.

use std::ops::ControlFlow;

use anyhow::{Context, Result};
use encoding_rs::{UTF_8, WINDOWS_1252};
use htree_support::mistake;
use sas_xport::sas::xport::{XportReader, XportValue};
use sas7bdat::{CellValue, Dataset, LogicalType};

use super::{Sink, Value, Variable};
use crate::read::clock::{Clock, DAY, YEAR_1960};
use crate::read::input::Input;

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

pub(in crate::read) fn read_transport(input: &Input, sink: &mut Sink) -> Result<()> {
    let mut options = XportReader::options();
    options.encoding(input.encoding.unwrap_or(UTF_8)).add_fallback_encoding(WINDOWS_1252);
    let mut rows = options.from_path(&input.data)?.next_dataset()?.context("it holds no table")?;
    let variables = rows.schema().variables().iter().map(|own| Variable {
        name: own.full_name().to_owned(),
        clock: clock(own.full_format()),
        ..Variable::default()
    });
    sink.begin(variables.collect(), 0)?;
    while let Some(row) = rows.next_record()? {
        row.iter().try_for_each(|value| match value {
            XportValue::Character(text) => sink.push(Value::Text(text.trim_end())),
            XportValue::Number(value) => sink.push(Value::Double(*value)),
        })?;
    }
    match rows.next_dataset()? {
        Some(_) => {
            Err(mistake!("{} holds several tables; export the one to use by itself", input.data.display()))
        }
        None => Ok(()),
    }
}

pub(in crate::read) fn read(input: &Input, sink: &mut Sink) -> Result<()> {
    let file = Dataset::open(&input.data)?;
    let variables = file.columns().iter().map(|own| {
        let clock = match own.logical_type {
            LogicalType::Date => Some(DAYS),
            LogicalType::DateTime => Some(SECONDS),
            LogicalType::Time => Some(TIME),
            _ => own.format.as_deref().and_then(clock),
        };
        Variable { name: own.name.trim_end().to_owned(), clock, ..Variable::default() }
    });
    sink.begin(variables.collect(), file.metadata().row_count)?;
    let mut pushed = Ok(());
    file.visit_rows(|row| {
        pushed = (0..file.columns().len()).try_for_each(|column| {
            sink.push(match *row.get(column).context("a row is cut short")? {
                CellValue::Null => Value::Missing,
                CellValue::Int32(value) => Value::Whole(value.into()),
                CellValue::Int64(value) => Value::Whole(value.into()),
                CellValue::Float64(value) => Value::Double(value),
                CellValue::Str(text) => Value::Text(text),
                CellValue::Bytes(bytes) => Value::Text(str::from_utf8(bytes)?),
                CellValue::Date(date) => Value::Whole(date.days_since_sas_epoch.into()),
                CellValue::DateTime(moment) => Value::Whole(moment.seconds_since_sas_epoch.into()),
                CellValue::Time(time) => Value::Whole(time.seconds_since_midnight.into()),
            })
        });
        Ok(if pushed.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    pushed
}
