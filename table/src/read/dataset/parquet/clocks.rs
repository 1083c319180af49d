//! What the numbers in a Parquet column of dates or times count.

use jiff::fmt::temporal::DateTimeParser;
use jiff::tz::TimeZone;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type};
use parquet::schema::types::ColumnDescriptor;

use super::arrow_schema::ArrowType;
use crate::read::clock::{Clock, DAY, HOUR, MICROSECOND, MILLISECOND, MINUTE, NANOSECOND, SECOND};
use crate::read::conventions::Conventions;

/// The days on which a week of pandas can end.
const WEEKDAYS: [&str; 7] = ["SUN", "MON", "TUE", "WED", "THU", "FRI", "SAT"];
/// Of the weeks that end on a Sunday, number 0 began so long before 1970.
const FIRST_WEEK: i128 = -10 * DAY;

fn length(unit: &TimeUnit) -> i128 {
    match unit {
        TimeUnit::MILLIS => MILLISECOND,
        TimeUnit::MICROS => MICROSECOND,
        TimeUnit::NANOS => NANOSECOND,
    }
}

fn since_1970(unit: i128) -> Clock {
    Clock::Calendar { epoch: 0, unit }
}

/// The clock of periods with a `frequency` such as `M`, `2h` or `W-SUN`. One of less than a month is written as its start.
fn periods(frequency: &str) -> Option<Clock> {
    let frequency = frequency.trim_start_matches(|c: char| c.is_ascii_digit());
    let (kind, end) = frequency.split_once('-').unwrap_or((frequency, WEEKDAYS[0]));
    let of_years = |in_a_year, name| Clock::Periods { first_year: 1970, in_a_year, name };
    Some(match kind {
        "A" | "Y" | "YE" => of_years(1, |year, _| year.to_string()),
        "Q" | "QE" => of_years(4, |year, nth| format!("{year}Q{nth}")),
        "M" | "ME" => of_years(12, |year, nth| format!("{year}-{nth:02}")),
        "W" => Clock::Calendar {
            epoch: FIRST_WEEK + WEEKDAYS.iter().position(|&day| day == end)? as i128 * DAY,
            unit: 7 * DAY,
        },
        "D" => since_1970(DAY),
        "H" | "h" => since_1970(HOUR),
        "T" | "min" => since_1970(MINUTE),
        "S" | "s" => since_1970(SECOND),
        "L" | "ms" => since_1970(MILLISECOND),
        "U" | "us" => since_1970(MICROSECOND),
        "N" | "ns" => since_1970(NANOSECOND),
        _ => return None,
    })
}

/// The clock of a `column`, if it has one. Parquet's own type gives the unit, since a writer may have changed Arrow's. Fails with
/// the frequency of periods that are not known.
pub(super) fn clock<'a>(
    column: &ColumnDescriptor,
    (arrow_type, is_by_spark): (Option<&'a ArrowType>, bool),
    conventions: Conventions,
) -> Result<Option<Clock>, &'a str> {
    let zone = match arrow_type {
        // In an unknown zone a time is still right, as long as it has its offset.
        Some(ArrowType::Timestamp { zone: Some(zone), .. }) => {
            Some(DateTimeParser::new().parse_time_zone(zone).unwrap_or(TimeZone::UTC))
        }
        _ => None,
    };
    let timestamps = |unit: i128, is_utc: bool| {
        zone.clone()
            .or(is_utc.then_some(TimeZone::UTC))
            .map_or(since_1970(unit), |zone| Clock::Instants { unit, zone })
    };
    // Without an Arrow schema that says otherwise, the older types are in UTC.
    let older = |unit: i128| timestamps(unit, arrow_type.is_none());
    Ok(Some(match (column.logical_type_ref(), column.converted_type(), arrow_type) {
        (Some(LogicalType::Timestamp(time)), ..) => timestamps(length(&time.unit), time.is_adjusted_to_u_t_c),
        (Some(LogicalType::Time(time)), ..) => Clock::Elapsed { unit: length(&time.unit) },
        (Some(LogicalType::Date), ..) | (_, ConvertedType::DATE, _) => since_1970(DAY),
        (_, ConvertedType::TIMESTAMP_MICROS, _) => older(MICROSECOND),
        (_, ConvertedType::TIMESTAMP_MILLIS, _) => older(MILLISECOND),
        (_, ConvertedType::TIME_MICROS, _) => Clock::Elapsed { unit: MICROSECOND },
        (_, ConvertedType::TIME_MILLIS, _) => Clock::Elapsed { unit: MILLISECOND },
        // Spark stores these in UTC, and other programs as the clock showed them.
        _ if column.physical_type() == Type::INT96 => timestamps(NANOSECOND, is_by_spark),
        _ if !conventions.is_current() => return Ok(None),
        (.., Some(&ArrowType::Timestamp { unit, .. })) => timestamps(unit, false),
        (.., Some(&ArrowType::Elapsed { unit })) => Clock::Elapsed { unit },
        (.., Some(ArrowType::Period(frequency))) => periods(frequency).ok_or(frequency.as_str())?,
        (.., None) => return Ok(None),
    }))
}
