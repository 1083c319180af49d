//! Dates and times as text, year first, whatever a format counts them in. They are reckoned in whole nanoseconds, so that no digit is lost.

use jiff::Timestamp;
use jiff::tz::TimeZone;
use time::{Date, Month, OffsetDateTime};

pub(super) const NANOSECOND: i128 = 1;
pub(super) const MICROSECOND: i128 = 1000;
pub(super) const MILLISECOND: i128 = 1000 * MICROSECOND;
pub(super) const SECOND: i128 = 1000 * MILLISECOND;
pub(super) const MINUTE: i128 = 60 * SECOND;
pub(super) const HOUR: i128 = 60 * MINUTE;
pub(super) const DAY: i128 = 24 * HOUR;
/// Counted from 1970. Stata and SAS count from 1960, and SPSS from the start of the Gregorian calendar.
pub(super) const YEAR_1960: i128 = -3653 * DAY;
pub(super) const YEAR_1582: i128 = -141_428 * DAY;
/// The years in which a leap second came before the first of January, and before the first of July.
const LEAP_SECONDS: [(Month, &[i32]); 2] = [
    (
        Month::January,
        &[1973, 1974, 1975, 1976, 1977, 1978, 1979, 1980, 1988, 1990, 1991, 1996, 1999, 2006, 2009, 2017],
    ),
    (Month::July, &[1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015]),
];

/// What a column's numbers count.
#[derive(Clone)]
pub(super) enum Clock {
    /// Units since an `epoch`, in no particular zone.
    Calendar { epoch: i128, unit: i128 },
    /// Units since 1970 in UTC. They are written in the time of their `zone`, with its offset.
    Instants { unit: i128, zone: TimeZone },
    /// Milliseconds since 1960, with the leap seconds among them.
    WithLeapSeconds,
    /// Periods since a `first_year`, of which a year has so many. `name` writes one from its year and its number.
    Periods { first_year: i128, in_a_year: i128, name: fn(i128, i128) -> String },
    /// A time of day or a duration.
    Elapsed { unit: i128 },
    /// Days of a calendar that is not in the file. They keep their numbers.
    Unknown,
}

impl Clock {
    /// The text of a `count`, which is written in decimals; `None` beyond the years that a calendar has.
    pub(super) fn text(&self, count: &str) -> Option<String> {
        match *self {
            Self::Calendar { epoch, unit } => moment(epoch.checked_add(nanoseconds(count, unit)?)?),
            Self::Instants { unit, ref zone } => {
                let utc = nanoseconds(count, unit)?;
                let beyond = if utc < 0 { Timestamp::MIN } else { Timestamp::MAX };
                let instant =
                    Timestamp::from_second(utc.div_euclid(SECOND).try_into().ok()?).unwrap_or(beyond);
                let offset = i128::from(zone.to_offset(instant).seconds()) * SECOND;
                let (local, sign, size) =
                    (utc + offset, if offset < 0 { '-' } else { '+' }, hours(offset.abs()));
                let size = size.strip_suffix(":00").unwrap_or(&size);
                Some(format!("{} {}{sign}{size}", date(local)?, hours(local.rem_euclid(DAY))))
            }
            Self::WithLeapSeconds => {
                let counted = YEAR_1960.checked_add(nanoseconds(count, MILLISECOND)?)?;
                let mut ends = Vec::from_iter(leap_seconds());
                ends.sort_unstable();
                moment(
                    ends.into_iter()
                        .fold(counted, |time, end| if time >= end { time - SECOND } else { time }),
                )
            }
            Self::Periods { first_year, in_a_year, name } => {
                let count = nanoseconds(count, SECOND)?.div_euclid(SECOND);
                Some(name(first_year + count.div_euclid(in_a_year), 1 + count.rem_euclid(in_a_year)))
            }
            Self::Elapsed { unit } => {
                let length = nanoseconds(count, unit)?;
                Some(format!("{}{}", if length < 0 { "-" } else { "" }, hours(length.abs())))
            }
            Self::Unknown => Some(count.to_owned()),
        }
    }

    /// The text that release 0.2 gave a `count`. It reckoned in floats to the millisecond, and knew neither zones nor leap seconds.
    pub(super) fn released_text(&self, count: f64) -> Option<String> {
        let seconds = |length: i128| length as f64 / SECOND as f64;
        let rounded = |epoch, unit| {
            i128::from((1e3 * (seconds(epoch) + seconds(unit) * count)).round() as i64) * MILLISECOND
        };
        match *self {
            Self::Calendar { epoch, unit } => moment(rounded(epoch, unit)),
            Self::Instants { unit, .. } => moment(rounded(0, unit)),
            Self::WithLeapSeconds => moment(rounded(YEAR_1960, MILLISECOND)),
            Self::Elapsed { unit } => Self::Elapsed { unit: NANOSECOND }.text(&rounded(0, unit).to_string()),
            Self::Periods { .. } | Self::Unknown => self.text(&count.to_string()),
        }
    }
}

/// The length of a `count` of units. A float cannot hold a part of a day to better than a millisecond.
fn nanoseconds(count: &str, unit: i128) -> Option<i128> {
    let (sign, digits) = count.strip_prefix('-').map_or((1, count), |digits| (-1, digits));
    let (whole, fraction) =
        digits.split_at(digits.find('.').filter(|_| !digits.contains('e')).unwrap_or(digits.len()));
    let step = if unit > SECOND { MILLISECOND } else { NANOSECOND };
    let steps = if fraction.is_empty() { 0.0 } else { fraction.parse::<f64>().ok()? * (unit / step) as f64 };
    Some(sign * whole.parse::<i128>().ok()?.checked_mul(unit)?.checked_add(steps.round() as i128 * step)?)
}

/// The time at which each leap second ended.
fn leap_seconds() -> impl Iterator<Item = i128> {
    let dates = LEAP_SECONDS.into_iter().flat_map(|(month, years)| {
        years.iter().flat_map(move |&year| Date::from_calendar_date(year, month, 1))
    });
    dates.map(|date| date.midnight().assume_utc().unix_timestamp_nanos())
}

fn date(time: i128) -> Option<String> {
    let moment = OffsetDateTime::from_unix_timestamp(time.div_euclid(SECOND).try_into().ok()?).ok()?;
    Some(format!("{:04}-{:02}-{:02}", moment.year(), u8::from(moment.month()), moment.day()))
}

/// A date, and its time unless that is midnight.
fn moment(time: i128) -> Option<String> {
    match time.rem_euclid(DAY) {
        0 => date(time),
        rest => Some(format!("{} {}", date(time)?, hours(rest))),
    }
}

/// Hours, minutes and seconds, with as many groups of three decimals as a `length` needs.
pub(super) fn hours(length: i128) -> String {
    let fraction = format!(".{:09}", length % SECOND);
    let fraction = fraction.trim_end_matches("000").trim_end_matches('.');
    format!("{:02}:{:02}:{:02}{fraction}", length / HOUR, length / MINUTE % 60, length / SECOND % 60)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_clock_tells_the_right_time() {
        let in_zone = |name| Clock::Instants { unit: SECOND, zone: TimeZone::get(name).unwrap() };
        let quarters =
            Clock::Periods { first_year: 1960, in_a_year: 4, name: |year, nth| format!("{year}q{nth}") };
        for (clock, count, text) in [
            (Clock::Calendar { epoch: YEAR_1960, unit: DAY }, "21651", "2019-04-12"),
            (Clock::Calendar { epoch: YEAR_1960, unit: MILLISECOND }, "-500", "1959-12-31 23:59:59.500"),
            (Clock::Calendar { epoch: YEAR_1582, unit: SECOND }, "86400.00025", "1582-10-15 00:00:00.000250"),
            (
                Clock::Calendar { epoch: 0, unit: NANOSECOND },
                "1704067200123456789",
                "2024-01-01 00:00:00.123456789",
            ),
            (in_zone("Europe/Berlin"), "1704063600", "2024-01-01 00:00:00+01:00"),
            (in_zone("Europe/Berlin"), "1719784800", "2024-07-01 00:00:00+02:00"),
            (in_zone("America/St_Johns"), "0", "1969-12-31 20:30:00-03:30"),
            (in_zone("UTC"), "253402300799", "9999-12-31 23:59:59+00:00"),
            (Clock::WithLeapSeconds, "1893456027000", "2020-01-01"),
            (Clock::WithLeapSeconds, "1798848027000", "2017-01-01"),
            (quarters, "-1", "1959q4"),
            (Clock::Elapsed { unit: DAY }, "-1.5", "-36:00:00"),
            (Clock::Elapsed { unit: DAY }, "0.3333333333333333", "08:00:00"),
        ] {
            assert_eq!(clock.text(count).unwrap(), text);
        }
        let in_berlin = Clock::Instants { unit: MICROSECOND, zone: TimeZone::get("Europe/Berlin").unwrap() };
        assert_eq!(in_berlin.released_text(1_704_063_600_001_700.0).unwrap(), "2023-12-31 23:00:00.002");
        for count in ["1e300", "9999999", "1.5e300", "inf", &i128::MAX.to_string()] {
            assert_eq!(Clock::Calendar { epoch: 0, unit: DAY }.text(count), None);
        }
    }
}
