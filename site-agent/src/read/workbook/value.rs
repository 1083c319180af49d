//! A spreadsheet's value as a cell.

use std::ops::Range;

use calamine::{Data, ExcelDateTime};

use super::looks::{Looks, Place};
use super::sheet::Entry;
use crate::read::cell::Type;
use crate::read::clock::{Clock, DAY};

/// The day numbers that can be dates.
const DAYS: Range<f64> = 0.0..3e6;
/// A spreadsheet shows 15 digits, and keeps rounding noise beyond them.
const SHOWN_DIGITS: usize = 15;

pub(super) fn number(value: f64) -> (String, Type) {
    let value = format!("{value:.*e}", SHOWN_DIGITS - 1).parse().unwrap_or(value);
    (value.to_string(), Type::Number(value))
}

pub(super) fn boolean(truth: bool) -> (String, Type) {
    (truth.to_string().to_uppercase(), Type::Boolean)
}

pub(super) fn error() -> (String, Type) {
    ("#N/A".into(), Type::Error)
}

/// A [`Clock::Calendar`] would not do: the library knows which of Excel's two epochs the workbook counts from.
fn time(time: &ExcelDateTime) -> Option<String> {
    match time.to_ymd_hms_milli() {
        _ if time.is_duration() || time.as_f64() < 1.0 => Clock::Elapsed { unit: DAY }.text(time.as_f64()),
        (year, month, day, 0, 0, 0, _) => Some(format!("{year}-{month:02}-{day:02}")),
        (year, month, day, hour, minute, second, _) => {
            Some(format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}"))
        }
    }
}

impl Looks {
    /// The cell that Excel's `value` makes at this `place`, if any.
    pub(super) fn entry(&self, place: Place, value: Data) -> Option<Entry> {
        let (text, r#type) = match value {
            _ if self.uncalculated.contains(&place) => (String::new(), Type::Uncalculated),
            Data::Empty => return None,
            Data::Int(value) => (value.to_string(), Type::Number(value as f64)),
            Data::Float(value) => number(value),
            Data::Bool(truth) => boolean(truth),
            Data::String(text) | Data::DateTimeIso(text) | Data::DurationIso(text) => (text, Type::Text),
            Data::DateTime(own) if DAYS.contains(&own.as_f64()) => (time(&own)?, Type::Time),
            Data::DateTime(own) => number(own.as_f64()),
            Data::Error(_) => error(),
        };
        let is_whole = matches!(r#type, Type::Number(_)) && text.bytes().all(|byte| byte.is_ascii_digit());
        let code =
            self.patterns.get(&place).filter(|_| is_whole).map(|pattern| (pattern.show(&text), Type::Text));
        let (text, r#type) = code.unwrap_or((text, r#type));
        Some(Entry { text, r#type, last_row: self.merged.get(&place).copied().unwrap_or(place.0) })
    }
}
