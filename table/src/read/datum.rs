//! A value that has a type of its own, and the text that it has in the same table as CSV.

use std::fmt::Write;

use anyhow::Result;

use super::cell::CellType;

/// From here on a number is written with an exponent.
const HUGE: f64 = 1e21;

/// One value of a typed column.
pub(super) enum Datum<'a> {
    /// No value, or one that the file declares to be missing.
    Missing,
    Double(f64),
    /// Its text has no more digits than it holds.
    Single(f32),
    Whole(i128),
    /// An exact number, written in decimals.
    Decimal(&'a str),
    /// A date, a time or a duration that has its text already.
    Time(&'a str),
    Boolean(bool),
    Text(&'a str),
}

impl Datum<'_> {
    /// Appends the value's text, and returns its cell's type.
    pub(super) fn write(&self, text: &mut String) -> Result<CellType> {
        match *self {
            Self::Missing => return Ok(CellType::Text),
            Self::Double(value) if value.is_nan() => return Ok(CellType::Text),
            Self::Single(value) if value.is_nan() => return Ok(CellType::Text),
            Self::Text(string) => return Ok(text.write_str(string).map(|()| CellType::Text)?),
            Self::Time(time) => return Ok(text.write_str(time).map(|()| CellType::Time)?),
            Self::Boolean(truth) => {
                return Ok(text
                    .write_str(if truth { "TRUE" } else { "FALSE" })
                    .map(|()| CellType::Boolean)?);
            }
            Self::Double(value) if value.abs() >= HUGE || (value != 0.0 && value.abs() < HUGE.recip()) => {
                write!(text, "{value:e}")?
            }
            Self::Double(value) => write!(text, "{value}")?,
            Self::Single(value) => write!(text, "{value}")?,
            Self::Whole(value) => write!(text, "{value}")?,
            Self::Decimal(digits) => text.push_str(digits),
        }
        Ok(CellType::Number(text.parse()?))
    }
}
