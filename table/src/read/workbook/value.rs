//! A spreadsheet's value as a cell.

use std::ops::Range;

use calamine::{Data, ExcelDateTime};

use super::appearance::{Appearance, Position};
use super::sheet::SheetCell;
use crate::read::cell::CellType;
use crate::read::clock::{Clock, DAY};

/// The day numbers that can be dates.
const DAYS: Range<f64> = 0.0..3e6;
/// A spreadsheet shows 15 digits, and keeps rounding noise beyond them.
const SHOWN_DIGITS: usize = 15;

pub(super) fn number(value: f64) -> (String, CellType) {
    let value = format!("{value:.*e}", SHOWN_DIGITS - 1).parse().unwrap_or(value);
    (value.to_string(), CellType::Number(value))
}

pub(super) fn boolean(truth: bool) -> (String, CellType) {
    (truth.to_string().to_uppercase(), CellType::Boolean)
}

pub(super) fn error() -> (String, CellType) {
    ("#N/A".into(), CellType::Error)
}

/// The text of a date or time. A [`Clock::Calendar`] would not do: the library knows which of Excel's two epochs the workbook counts from.
fn time(time: &ExcelDateTime) -> Option<String> {
    match time.to_ymd_hms_milli() {
        _ if time.is_duration() || time.as_f64() < 1.0 => Clock::Elapsed { unit: DAY }.text(time.as_f64()),
        (year, month, day, 0, 0, 0, _) => Some(format!("{year}-{month:02}-{day:02}")),
        (year, month, day, hour, minute, second, _) => {
            Some(format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}"))
        }
    }
}

impl Appearance {
    /// The cell that Excel's `value` makes at this `place`, if any.
    pub(super) fn entry(&self, place: Position, value: Data) -> Option<SheetCell> {
        let (text, r#type) = match value {
            _ if self.uncalculated.contains(&place) => (String::new(), CellType::Uncalculated),
            Data::Empty => return None,
            Data::Int(value) => (value.to_string(), CellType::Number(value as f64)),
            Data::Float(value) => number(value),
            Data::Bool(truth) => boolean(truth),
            Data::String(text) | Data::DateTimeIso(text) | Data::DurationIso(text) => (text, CellType::Text),
            Data::DateTime(moment) if DAYS.contains(&moment.as_f64()) => (time(&moment)?, CellType::Time),
            Data::DateTime(moment) => number(moment.as_f64()),
            Data::Error(_) => error(),
        };
        let is_whole =
            matches!(r#type, CellType::Number(_)) && text.bytes().all(|byte| byte.is_ascii_digit());
        let code = self
            .patterns
            .get(&place)
            .filter(|_| is_whole)
            .map(|pattern| (pattern.show(&text), CellType::Text));
        let (text, r#type) = code.unwrap_or((text, r#type));
        Some(SheetCell { text, r#type, last_row: self.merged.get(&place).copied().unwrap_or(place.0) })
    }
}
