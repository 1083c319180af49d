//! Stata's .dta, a row at a time. Value labels and long strings stand after the rows, and are read first.

use anyhow::{Context, Result};
use dta::stata::dta::dta_reader::DtaReader;
use dta::stata::dta::long_string_table::LongStringTable;
use dta::stata::dta::value::Value as Stored;
use dta::stata::dta::value_label_table::ValueLabelTable;
use dta::stata::temporal::TemporalKind;

use super::collector::{Collector, Variable};
use crate::read::clock::{Clock, DAY, MILLISECOND, YEAR_1960};
use crate::read::conventions::Conventions;
use crate::read::datum::Datum;
use crate::read::table_file::TableFile;

const BUSINESS_DAYS: &str = "%tb";

/// What the numbers with this display `format` count. A minus after its percent sign only aligns them to the left.
fn clock(format: &str, conventions: Conventions) -> Option<Clock> {
    let format = if conventions.is_current() { format.replacen("%-", "%", 1) } else { format.to_owned() };
    if format.starts_with(BUSINESS_DAYS) && conventions.is_current() {
        return Some(Clock::Unknown);
    }
    let periods = |in_a_year, name| Clock::Periods { first_year: 1960, in_a_year, name };
    Some(match TemporalKind::from_format(&format)? {
        TemporalKind::Date => Clock::Calendar { epoch: YEAR_1960, unit: DAY },
        TemporalKind::DateTime => Clock::Calendar { epoch: YEAR_1960, unit: MILLISECOND },
        TemporalKind::DateTimeLeap => Clock::WithLeapSeconds,
        TemporalKind::Week => periods(52, |year, nth| format!("{year}w{nth}")),
        TemporalKind::Month => periods(12, |year, nth| format!("{year}m{nth}")),
        TemporalKind::Quarter => periods(4, |year, nth| format!("{year}q{nth}")),
        TemporalKind::HalfYear => periods(2, |year, nth| format!("{year}h{nth}")),
        _ => return None,
    })
}

pub(super) fn read(input: &TableFile, collector: &mut Collector) -> Result<()> {
    let open = || {
        let reader =
            input.encoding.map_or_else(DtaReader::new, |encoding| DtaReader::new().encoding(encoding));
        let mut notes = reader.from_path(&input.path)?.read_header()?.read_schema()?;
        notes.skip_to_end()?;
        notes.into_record_reader()
    };
    let (mut long_strings, mut labels) = (LongStringTable::for_reading(), ValueLabelTable::new());
    let mut rest = open()?.seek_long_strings()?;
    rest.read_remaining_into(&mut long_strings)?;
    rest.seek_value_labels()?.read_remaining_into(&mut labels)?;

    let mut rows = open()?;
    let variables = rows.schema().variables().iter().map(|variable| {
        let entries = labels.get(variable.value_label_name()).into_iter().flat_map(|set| set.entries());
        Variable {
            name: variable.name().to_owned(),
            labels: entries.map(|entry| (entry.value().to_string(), entry.label().to_owned())).collect(),
            clock: clock(variable.format(), input.conventions),
        }
    });
    collector.begin(variables.collect(), rows.header().observation_count())?;
    let (encoding, whole) =
        (rows.encoding(), |value: Option<i128>| value.map_or(Datum::Missing, Datum::Whole));
    while let Some(row) = rows.read_record()? {
        for value in row.values() {
            match value {
                Stored::Byte(number) => collector.push(whole(number.present().map(i128::from))),
                Stored::Int(number) => collector.push(whole(number.present().map(i128::from))),
                Stored::Long(number) => collector.push(whole(number.present().map(i128::from))),
                Stored::Float(number) => {
                    collector.push(number.present().map_or(Datum::Missing, Datum::Single))
                }
                Stored::Double(number) => {
                    collector.push(number.present().map_or(Datum::Missing, Datum::Double))
                }
                Stored::String(text) => collector.push(Datum::Text(text)),
                Stored::LongStringRef(place) if place.observation() == 0 => collector.push(Datum::Missing),
                Stored::LongStringRef(place) => {
                    let long = long_strings.get(place).context("a long string is missing")?;
                    collector.push(Datum::Text(&long.data_str(encoding).context("a long string is no text")?))
                }
            }?;
        }
    }
    Ok(())
}
