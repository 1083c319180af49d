//! Parquet, a page of each column at a time.

use std::fs::File;

use anyhow::Result;
use htree_support::mistake;
use parquet::basic::{LogicalType, TimeUnit};
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field;
use parquet::schema::types::Type;

use super::{Sink, Value, Variable};
use crate::read::clock::{Clock, DAY};
use crate::read::input::Input;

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
        (Some(LogicalType::Timestamp(own)), _) => since_1970(seconds(&own.unit)),
        (Some(LogicalType::Time(own)), _) => Clock::Elapsed { unit: seconds(&own.unit) },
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

fn push(field: &Field, sink: &mut Sink) -> Result<()> {
    sink.push(match *field {
        Field::Null => Value::Missing,
        Field::Bool(truth) => Value::Boolean(truth),
        Field::Byte(value) => Value::Whole(value.into()),
        Field::Short(value) => Value::Whole(value.into()),
        Field::Int(value) | Field::Date(value) | Field::TimeMillis(value) => Value::Whole(value.into()),
        Field::Long(value)
        | Field::TimeMicros(value)
        | Field::TimestampMillis(value)
        | Field::TimestampMicros(value) => Value::Whole(value.into()),
        Field::UByte(value) => Value::Whole(value.into()),
        Field::UShort(value) => Value::Whole(value.into()),
        Field::UInt(value) => Value::Whole(value.into()),
        Field::ULong(value) => Value::Whole(value.into()),
        Field::Float16(value) => Value::Single(value.into()),
        Field::Float(value) => Value::Single(value),
        Field::Double(value) => Value::Double(value),
        Field::Decimal(_) => Value::Double(field.to_string().parse()?),
        Field::Str(ref text) => Value::Text(text),
        Field::Bytes(ref bytes) => match bytes.as_utf8() {
            Ok(text) => Value::Text(text),
            Err(_) => return sink.push(Value::Text(&hex::encode(bytes))),
        },
        Field::Group(_) | Field::ListInternal(_) | Field::MapInternal(_) => {
            anyhow::bail!("a column is nested")
        }
    })
}

pub(in crate::read) fn read(input: &Input, sink: &mut Sink) -> Result<()> {
    let file = SerializedFileReader::new(File::open(&input.data)?)?;
    let metadata = file.metadata().file_metadata();
    let variable = |column: &Type| match column.name() {
        name if column.is_group() => Err(mistake!(
            "{}: column {name:?} holds lists or records; leave it out of the export, or spread it over plain columns",
            input.data.display()
        )),
        name if name.starts_with(INDEX) => Ok(Variable { clock: clock(column), ..Variable::default() }),
        name => Ok(Variable { name: name.to_owned(), clock: clock(column), ..Variable::default() }),
    };
    let variables =
        metadata.schema().get_fields().iter().map(|column| variable(column)).collect::<Result<_>>()?;
    sink.begin(variables, metadata.num_rows().try_into()?)?;
    for row in file.get_row_iter(None)? {
        row?.get_column_iter().try_for_each(|(_, field)| push(field, sink))?;
    }
    Ok(())
}
