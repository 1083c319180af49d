//! Dates and times as text, year first, whatever a format counts them in.

use time::OffsetDateTime;

pub(super) const DAY: f64 = 86_400.0;
/// In seconds from 1970. Stata and SAS count from 1960, and SPSS from the start of the Gregorian calendar.
pub(super) const YEAR_1960: f64 = -3653.0 * DAY;
pub(super) const YEAR_1582: f64 = -141_428.0 * DAY;

/// What a column's numbers count.
#[derive(Clone, Copy)]
pub(super) enum Clock {
    /// Units of so many seconds since an `epoch`.
    Calendar { epoch: f64, unit: f64 },
    /// Periods since 1960, of which a year has so many. They are written with this letter, as in `2024q1`.
    Periods { in_a_year: i64, letter: char },
    /// A time of day or a duration, in units of so many seconds.
    Elapsed { unit: f64 },
}

impl Clock {
    /// `None` beyond the years that a calendar has.
    pub(super) fn text(self, count: f64) -> Option<String> {
        Some(match self {
            Self::Calendar { epoch, unit } => {
                let (seconds, fraction) = split(epoch + unit * count);
                let moment = OffsetDateTime::from_unix_timestamp(seconds).ok()?;
                let date =
                    format!("{:04}-{:02}-{:02}", moment.year(), u8::from(moment.month()), moment.day());
                match seconds.rem_euclid(DAY as i64) {
                    0 if fraction.is_empty() => date,
                    seconds => format!("{date} {}{fraction}", hours(seconds)),
                }
            }
            Self::Periods { in_a_year, letter } => {
                let count = i64::from(count as i32);
                format!("{}{letter}{}", 1960 + count.div_euclid(in_a_year), 1 + count.rem_euclid(in_a_year))
            }
            Self::Elapsed { unit } => {
                let (seconds, fraction) = split(unit * count.abs());
                format!("{}{}{fraction}", if count < 0.0 { "-" } else { "" }, hours(seconds))
            }
        })
    }
}

/// Whole seconds, and any milliseconds as decimals.
fn split(seconds: f64) -> (i64, String) {
    let all = (1e3 * seconds).round() as i64;
    let rest = all.rem_euclid(1000);
    (all.div_euclid(1000), if rest == 0 { String::new() } else { format!(".{rest:03}") })
}

fn hours(seconds: i64) -> String {
    format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_clock_tells_the_right_time() {
        for (clock, count, text) in [
            (Clock::Calendar { epoch: YEAR_1960, unit: DAY }, 21_651.0, "2019-04-12"),
            (Clock::Calendar { epoch: YEAR_1960, unit: 1e-3 }, -500.0, "1959-12-31 23:59:59.500"),
            (Clock::Calendar { epoch: YEAR_1582, unit: 1.0 }, DAY, "1582-10-15"),
            (Clock::Periods { in_a_year: 4, letter: 'q' }, -1.0, "1959q4"),
            (Clock::Elapsed { unit: DAY }, 1.5, "36:00:00"),
        ] {
            assert_eq!(clock.text(count).unwrap(), text);
        }
        assert_eq!(Clock::Calendar { epoch: 0.0, unit: DAY }.text(1e300), None);
    }
}
