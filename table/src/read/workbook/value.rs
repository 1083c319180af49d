//! A spreadsheet's value as a cell.

use std::ops::Range;

use calamine::{Data, ExcelDateTime};

use super::appearance::{Appearance, Position};
use super::number_format::{NumberFormat, as_code};
use super::sheet::SheetCell;
use crate::read::cell::CellType;
use crate::read::clock::{Clock, DAY, HOUR, MILLISECOND, MINUTE, SECOND, hours};
use crate::read::table_file::TableFile;

/// The day numbers that can be dates.
const DAYS: Range<f64> = 0.0..3e6;
/// A spreadsheet shows 15 digits. If those end in three zeros, any further digit is noise from its arithmetic.
const SHOWN_DIGITS: usize = 15;
const DIGITS_BEFORE_NOISE: usize = 12;

/// How much of a stored value its cell keeps.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Precision {
    Full,
    /// 15 digits and whole seconds, as in release 0.2.
    Released,
}

impl Precision {
    pub(super) fn of(input: &TableFile) -> Self {
        if input.keeps_released_texts() { Self::Released } else { Self::Full }
    }
}

/// The cell of a number. `digits` is its stored text, if that [is long](is_long_number).
pub(super) fn number(value: f64, digits: Option<&str>, precision: Precision) -> (String, CellType) {
    let rounded = |digits: usize| format!("{value:.*e}", digits - 1).parse().unwrap_or(value);
    let value = match (precision, digits) {
        (Precision::Released, _) => rounded(SHOWN_DIGITS),
        (Precision::Full, Some(digits)) => return (digits.to_owned(), CellType::Number(value)),
        (Precision::Full, None) if value.fract() == 0.0 => value,
        (Precision::Full, None) => Some(rounded(SHOWN_DIGITS))
            .filter(|&shown| shown == value || shown == rounded(DIGITS_BEFORE_NOISE))
            .unwrap_or(value),
    };
    (value.to_string(), CellType::Number(value))
}

/// A `share` that is shown as a percentage. It keeps all its digits, however few are shown.
pub(super) fn percentage(share: f64) -> (String, CellType) {
    let (text, r#type) = number(format!("{share}e2").parse().unwrap_or(share), None, Precision::Full);
    (text + "%", r#type)
}

/// Whether the `text` of a stored number is a whole one with more digits than a float is sure to hold.
pub(super) fn is_long_number(text: &str) -> bool {
    text.len() > SHOWN_DIGITS
        && text.strip_prefix('-').unwrap_or(text).bytes().all(|byte| byte.is_ascii_digit())
}

pub(super) fn boolean(truth: bool) -> (String, CellType) {
    (truth.to_string().to_uppercase(), CellType::Boolean)
}

pub(super) fn error() -> (String, CellType) {
    ("#N/A".into(), CellType::Error)
}

/// The text of a date or time. A [`Clock::Calendar`] would not do: the library knows which of Excel's two epochs the workbook counts from.
fn time(time: &ExcelDateTime, precision: Precision) -> Option<String> {
    if time.is_duration() || time.as_f64() < 1.0 {
        return Clock::Elapsed { unit: DAY }.text(&time.as_f64().to_string());
    }
    let (year, month, day, hour, minute, second, milli) = time.to_ymd_hms_milli();
    let milli = if precision == Precision::Full { milli } else { 0 };
    let date = format!("{year}-{month:02}-{day:02}");
    match i128::from(hour) * HOUR
        + i128::from(minute) * MINUTE
        + i128::from(second) * SECOND
        + i128::from(milli) * MILLISECOND
    {
        0 => Some(date),
        rest => Some(format!("{date} {}", hours(rest))),
    }
}

impl Appearance {
    /// The cell that Excel's `value` makes at this `place`, if any.
    pub(super) fn entry(&self, place: Position, value: Data, precision: Precision) -> Option<SheetCell> {
        let (text, r#type) = match value {
            _ if self.uncalculated.contains(&place) => (String::new(), CellType::Uncalculated),
            Data::Empty => return None,
            Data::Int(value) => (value.to_string(), CellType::Number(value as f64)),
            Data::Float(value) => number(value, self.long_numbers.get(&place).map(String::as_str), precision),
            Data::Bool(truth) => boolean(truth),
            Data::String(text) | Data::DateTimeIso(text) | Data::DurationIso(text) => (text, CellType::Text),
            Data::DateTime(moment)
                if DAYS.contains(&moment.as_f64())
                    || (moment.is_duration() && DAYS.contains(&-moment.as_f64())) =>
            {
                (time(&moment, precision)?, CellType::Time)
            }
            Data::DateTime(moment) => number(moment.as_f64(), None, precision),
            Data::Error(_) => error(),
        };
        let (text, r#type) = match (self.formats.get(&place), r#type) {
            (Some(NumberFormat::Percentage), CellType::Number(share)) => percentage(share),
            (Some(NumberFormat::Code(pattern)), CellType::Number(_))
                if text.bytes().all(|byte| byte.is_ascii_digit()) =>
            {
                (as_code(&text, pattern), CellType::Text)
            }
            _ => (text, r#type),
        };
        Some(SheetCell { text, r#type, last_row: self.merged.get(&place).copied().unwrap_or(place.0) })
    }
}
