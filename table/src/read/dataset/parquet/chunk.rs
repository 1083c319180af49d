//! One column of a row group, and its stored values as exact data (the Parquet format's LogicalTypes.md).

use anyhow::{Context, Result, ensure};
use num_bigint::BigInt;
use parquet::basic::{ConvertedType, LogicalType};
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{DataType, Int96};
use parquet::schema::types::ColumnDescriptor;

use crate::read::clock::{DAY, MILLISECOND, NANOSECOND, hours};
use crate::read::dataset::collector::Collector;
use crate::read::datum::Datum;
use crate::read::table_file::TableFile;

/// The Julian day number of 1 January 1970.
const JULIAN_1970: i128 = 2_440_588;
/// No database has decimals with more places.
const MOST_PLACES: usize = 1000;

/// What a column's stored values stand for.
#[derive(Clone, Copy)]
enum Annotation {
    Plain,
    Unsigned,
    /// It holds the number of decimal places.
    Decimal(i32),
    /// The same, for a decimal that passes through a float as it did in release 0.2.
    RoundedDecimal(i32),
    Float16,
    Uuid,
    Interval,
}

/// A column whose values are read a batch at a time.
pub(super) trait Chunk {
    /// Reads the next batch, of so many `rows`.
    fn read(&mut self, rows: usize) -> Result<()>;

    /// Pushes the value in a `row` of the batch. The rows must come in order.
    fn push(&mut self, row: usize, collector: &mut Collector) -> Result<()>;
}

struct TypedChunk<T: DataType, F> {
    reader: ColumnReaderImpl<T>,
    /// For each row, zero if it has no value. It is empty if the column always has one.
    levels: Vec<i16>,
    values: Vec<T::T>,
    pushed: usize,
    push_value: F,
}

impl<T: DataType, F: Fn(&T::T, &mut Collector) -> Result<()>> Chunk for TypedChunk<T, F> {
    fn read(&mut self, rows: usize) -> Result<()> {
        self.levels.clear();
        self.values.clear();
        self.pushed = 0;
        let (read, ..) = self.reader.read_records(rows, Some(&mut self.levels), None, &mut self.values)?;
        ensure!(read == rows, "a column is cut short");
        Ok(())
    }

    fn push(&mut self, row: usize, collector: &mut Collector) -> Result<()> {
        if self.levels.get(row) == Some(&0) {
            return collector.push(Datum::Missing);
        }
        self.pushed += 1;
        (self.push_value)(self.values.get(self.pushed - 1).context("a value is missing")?, collector)
    }
}

fn typed<T: DataType>(
    reader: ColumnReaderImpl<T>,
    push_value: impl Fn(&T::T, &mut Collector) -> Result<()> + 'static,
) -> Box<dyn Chunk> {
    Box::new(TypedChunk { reader, levels: Vec::new(), values: Vec::new(), pushed: 0, push_value })
}

/// The number whose `digits` end in so many decimal `places`, without needless zeros.
fn decimal(digits: &str, places: i32) -> Result<String> {
    let places =
        usize::try_from(places).ok().filter(|&places| places <= MOST_PLACES).context("a scale is damaged")?;
    let (sign, digits) = digits.split_at(digits.starts_with('-').into());
    let digits = format!("{digits:0>width$}", width = places + 1);
    let (whole, fraction) = digits.split_at(digits.len() - places);
    let fraction = fraction.trim_end_matches('0');
    Ok(format!("{sign}{whole}{}{fraction}", if fraction.is_empty() { "" } else { "." }))
}

/// Months, days and milliseconds. A month has no length, and so is named apart.
fn interval(bytes: &[u8]) -> Result<String> {
    let parts: [[u8; 4]; 3] = bytes.as_chunks().0.try_into()?;
    let [months, days, milliseconds] = parts.map(|part| i128::from(u32::from_le_bytes(part)));
    let rest = hours(days * DAY + milliseconds * MILLISECOND);
    Ok(if months == 0 { rest } else { format!("{months} months {rest}") })
}

/// The nanoseconds since 1970 of a time as Spark and Impala store it.
fn nanoseconds(time: &Int96) -> i128 {
    let [low, high, day] = [0, 1, 2].map(|word| time.data()[word]);
    (i128::from(day as i32) - JULIAN_1970) * DAY + i128::from(i64::from(high) << 32 | i64::from(low))
}

impl Annotation {
    fn of(column: &ColumnDescriptor) -> Self {
        use ConvertedType::{DECIMAL, INTERVAL, UINT_8, UINT_16, UINT_32, UINT_64};
        match (column.logical_type_ref(), column.converted_type()) {
            (Some(LogicalType::Float16), _) => Self::Float16,
            (Some(LogicalType::Uuid), _) => Self::Uuid,
            (Some(LogicalType::Decimal(decimal)), _) => Self::Decimal(decimal.scale),
            (Some(LogicalType::Integer(integer)), _) if !integer.is_signed => Self::Unsigned,
            (_, DECIMAL) => Self::Decimal(column.type_scale()),
            (_, UINT_8 | UINT_16 | UINT_32 | UINT_64) => Self::Unsigned,
            (_, INTERVAL) => Self::Interval,
            _ => Self::Plain,
        }
    }

    /// This annotation as release 0.2 read it.
    fn released(self) -> Self {
        match self {
            Self::Decimal(places) => Self::RoundedDecimal(places),
            Self::Uuid => Self::Plain,
            other => other,
        }
    }

    fn push_decimal(self, digits: &str, places: i32, collector: &mut Collector) -> Result<()> {
        let text = decimal(digits, places)?;
        collector.push(if matches!(self, Self::Decimal(_)) {
            Datum::Decimal(&text)
        } else {
            Datum::Double(text.parse()?)
        })
    }

    /// Pushes an integer, which is given as it reads with a sign and without.
    fn push_integer(self, signed: i64, unsigned: u64, collector: &mut Collector) -> Result<()> {
        match self {
            Self::Decimal(places) | Self::RoundedDecimal(places) => {
                self.push_decimal(&signed.to_string(), places, collector)
            }
            Self::Unsigned => collector.push(Datum::Whole(unsigned.into())),
            _ => collector.push(Datum::Whole(signed.into())),
        }
    }

    fn push_bytes(self, bytes: &[u8], collector: &mut Collector) -> Result<()> {
        match self {
            Self::Decimal(places) | Self::RoundedDecimal(places) => {
                self.push_decimal(&BigInt::from_signed_bytes_be(bytes).to_string(), places, collector)
            }
            Self::Float16 => {
                collector.push(Datum::Single(half::f16::from_le_bytes(bytes.try_into()?).into()))
            }
            Self::Interval => collector.push(Datum::Time(&interval(bytes)?)),
            Self::Uuid => {
                let bytes: &[u8; 16] = bytes.try_into()?;
                let groups = [0..4, 4..6, 6..8, 8..10, 10..16].map(|group| hex::encode(&bytes[group]));
                collector.push(Datum::Text(&groups.join("-")))
            }
            Self::Plain | Self::Unsigned => match str::from_utf8(bytes) {
                Ok(text) => collector.push(Datum::Text(text)),
                Err(_) => collector.push(Datum::Text(&hex::encode(bytes))),
            },
        }
    }
}

pub(super) fn open(column: &ColumnDescriptor, reader: ColumnReader, input: &TableFile) -> Box<dyn Chunk> {
    let (annotation, step) = match input.keeps_released_texts() {
        true => (Annotation::of(column).released(), MILLISECOND),
        false => (Annotation::of(column), NANOSECOND),
    };
    match reader {
        ColumnReader::BoolColumnReader(reader) => typed(reader, |&truth, to| to.push(Datum::Boolean(truth))),
        ColumnReader::FloatColumnReader(reader) => typed(reader, |&value, to| to.push(Datum::Single(value))),
        ColumnReader::DoubleColumnReader(reader) => typed(reader, |&value, to| to.push(Datum::Double(value))),
        ColumnReader::Int96ColumnReader(reader) => {
            typed(reader, move |time, to| to.push(Datum::Whole(nanoseconds(time).div_euclid(step) * step)))
        }
        ColumnReader::Int32ColumnReader(reader) => typed(reader, move |&value, to| {
            annotation.push_integer(value.into(), value.cast_unsigned().into(), to)
        }),
        ColumnReader::Int64ColumnReader(reader) => {
            typed(reader, move |&value, to| annotation.push_integer(value, value.cast_unsigned(), to))
        }
        ColumnReader::ByteArrayColumnReader(reader) => {
            typed(reader, move |bytes, to| annotation.push_bytes(bytes.data(), to))
        }
        ColumnReader::FixedLenByteArrayColumnReader(reader) => {
            typed(reader, move |bytes, to| annotation.push_bytes(bytes.data(), to))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::decimal;

    #[test]
    fn a_decimal_keeps_every_digit() {
        for (digits, places, text) in [
            ("110101199003070001", 0, "110101199003070001"),
            ("-5", 3, "-0.005"),
            ("1500", 2, "15"),
            ("0", 2, "0"),
        ] {
            assert_eq!(decimal(digits, places).unwrap(), text);
        }
    }
}
