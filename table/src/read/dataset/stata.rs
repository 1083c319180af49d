//! Stata's .dta, a row at a time. Value labels and long strings stand after the rows, and are read first.

use anyhow::{Context, Result};
use dta::stata::dta::dta_reader::DtaReader;
use dta::stata::dta::long_string_table::LongStringTable;
use dta::stata::dta::value::Value as Stored;
use dta::stata::dta::value_label_table::ValueLabelTable;
use dta::stata::temporal::TemporalKind;

use super::collector::{Collector, Variable};
use crate::read::clock::{Clock, DAY, YEAR_1960};
use crate::read::datum::Datum;
use crate::read::table_file::TableFile;

fn clock(format: &str) -> Option<Clock> {
    let periods = |in_a_year, letter| Clock::Periods { in_a_year, letter };
    Some(match TemporalKind::from_format(format)? {
        TemporalKind::Date => Clock::Calendar { epoch: YEAR_1960, unit: DAY },
        TemporalKind::DateTime | TemporalKind::DateTimeLeap => {
            Clock::Calendar { epoch: YEAR_1960, unit: 1e-3 }
        }
        TemporalKind::Week => periods(52, 'w'),
        TemporalKind::Month => periods(12, 'm'),
        TemporalKind::Quarter => periods(4, 'q'),
        TemporalKind::HalfYear => periods(2, 'h'),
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
            clock: clock(variable.format()),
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
