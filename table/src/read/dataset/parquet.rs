//! Parquet, a page of each column at a time.

use std::fs::File;

use anyhow::Result;
use htree_support::mistake;
use parquet::basic::{LogicalType, TimeUnit};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::schema::types::Type;

use super::collector::{Collector, Variable};
use crate::read::clock::{Clock, DAY};
use crate::read::datum::Datum;
use crate::read::table_file::TableFile;

/// How pandas stores its row names.
const INDEX: &str = "__index_level_";

fn clock(column: &Type) -> Option<Clock> {
    use parquet::basic::ConvertedType as Older;
    let seconds = |unit: &TimeUnit| match unit {
        TimeUnit::MILLIS => 1e-3,
        TimeUnit::MICROS => 1e-6,
        TimeUnit::NANOS => 1e-9,
    };
    let (info, since_1970) = (column.get_basic_info(), |unit| Clock::Calendar { epoch: 0.0, unit });
    Some(match (info.logical_type_ref(), info.converted_type()) {
        (Some(LogicalType::Timestamp(timestamp)), _) => since_1970(seconds(&timestamp.unit)),
        (Some(LogicalType::Time(time)), _) => Clock::Elapsed { unit: seconds(&time.unit) },
        (_, Older::DATE) => since_1970(DAY),
        (_, Older::TIMESTAMP_MICROS) => since_1970(1e-6),
        (_, Older::TIMESTAMP_MILLIS) => since_1970(1e-3),
        (_, Older::TIME_MICROS) => Clock::Elapsed { unit: 1e-6 },
        (_, Older::TIME_MILLIS) => Clock::Elapsed { unit: 1e-3 },
        // The library gives Spark's timestamps in milliseconds.
        _ if column.get_physical_type() == parquet::basic::Type::INT96 => since_1970(1e-3),
        _ => return None,
    })
}

fn push(field: &Field, collector: &mut Collector) -> Result<()> {
    collector.push(match *field {
        Field::Null => Datum::Missing,
        Field::Bool(truth) => Datum::Boolean(truth),
        Field::Byte(value) => Datum::Whole(value.into()),
        Field::Short(value) => Datum::Whole(value.into()),
        Field::Int(value) | Field::Date(value) | Field::TimeMillis(value) => Datum::Whole(value.into()),
        Field::Long(value)
        | Field::TimeMicros(value)
        | Field::TimestampMillis(value)
        | Field::TimestampMicros(value) => Datum::Whole(value.into()),
        Field::UByte(value) => Datum::Whole(value.into()),
        Field::UShort(value) => Datum::Whole(value.into()),
        Field::UInt(value) => Datum::Whole(value.into()),
        Field::ULong(value) => Datum::Whole(value.into()),
        Field::Float16(value) => Datum::Single(value.into()),
        Field::Float(value) => Datum::Single(value),
        Field::Double(value) => Datum::Double(value),
        Field::Decimal(_) => Datum::Double(field.to_string().parse()?),
        Field::Str(ref text) => Datum::Text(text),
        Field::Bytes(ref bytes) => match bytes.as_utf8() {
            Ok(text) => Datum::Text(text),
            Err(_) => return collector.push(Datum::Text(&hex::encode(bytes))),
        },
        Field::Group(_) | Field::ListInternal(_) | Field::MapInternal(_) => {
            anyhow::bail!("a column is nested")
        }
    })
}

pub(super) fn read(input: &TableFile, collector: &mut Collector) -> Result<()> {
    let file = SerializedFileReader::new(File::open(&input.path)?)?;
    let metadata = file.metadata().file_metadata();
    let variable = |column: &Type| match column.name() {
        name if column.is_group() => Err(mistake!(
            "{}: column {name:?} holds lists or records; leave it out of the export, or spread it over plain columns",
            input.path.display()
        )),
        name if name.starts_with(INDEX) => Ok(Variable { clock: clock(column), ..Variable::default() }),
        name => Ok(Variable { name: name.to_owned(), clock: clock(column), ..Variable::default() }),
    };
    let variables =
        metadata.schema().get_fields().iter().map(|column| variable(column)).collect::<Result<_>>()?;
    collector.begin(variables, metadata.num_rows().try_into()?)?;
    for row in file.get_row_iter(None)? {
        row?.get_column_iter().try_for_each(|(_, field)| push(field, collector))?;
    }
    Ok(())
}
