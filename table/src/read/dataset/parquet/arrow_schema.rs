//! The Arrow schema that pandas, Polars and R's arrow keep in a Parquet file. Only that tells of zones, durations and periods.

use std::collections::HashMap;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use parquet::file::metadata::FileMetaData;
use polars_arrow_format::ipc::planus::ReadAsRoot;
use polars_arrow_format::ipc::{DateUnit, FieldRef, MessageHeaderRef, MessageRef, TimeUnit, TypeRef};

use crate::read::clock::{DAY, MICROSECOND, MILLISECOND, NANOSECOND, SECOND};

const KEY: &str = "ARROW:schema";
/// A message's length follows this mark. Older writers have the length alone.
const CONTINUATION: [u8; 4] = [0xff; 4];

/// A type of dates or times, with its unit in nanoseconds.
pub(super) enum ArrowType {
    Timestamp {
        unit: i128,
        zone: Option<String>,
    },
    /// A duration, or a time of day.
    Elapsed {
        unit: i128,
    },
    /// A period of pandas, which has this frequency.
    Period(String),
}

fn length(unit: TimeUnit) -> i128 {
    match unit {
        TimeUnit::Second => SECOND,
        TimeUnit::Millisecond => MILLISECOND,
        TimeUnit::Microsecond => MICROSECOND,
        TimeUnit::Nanosecond => NANOSECOND,
    }
}

fn period_frequency(field: FieldRef) -> Option<String> {
    let entry = |key: &str| {
        let mut pairs = field.custom_metadata().ok()??.into_iter().flatten();
        pairs.find(|pair| pair.key().is_ok_and(|found| found == Some(key)))?.value().ok()?
    };
    entry("ARROW:extension:name").filter(|&name| name == "pandas.period")?;
    let details: serde_json::Value = serde_json::from_str(entry("ARROW:extension:metadata")?).ok()?;
    Some(details.get("freq")?.as_str()?.to_owned())
}

fn arrow_type(field: FieldRef) -> Option<ArrowType> {
    Some(match field.type_().ok()?? {
        TypeRef::Timestamp(time) => ArrowType::Timestamp {
            unit: length(time.unit().ok()?),
            zone: time.timezone().ok()?.filter(|zone| !zone.is_empty()).map(String::from),
        },
        TypeRef::Date(date) => ArrowType::Timestamp {
            unit: if date.unit().ok()? == DateUnit::Day { DAY } else { MILLISECOND },
            zone: None,
        },
        TypeRef::Time(time) => ArrowType::Elapsed { unit: length(time.unit().ok()?) },
        TypeRef::Duration(duration) => ArrowType::Elapsed { unit: length(duration.unit().ok()?) },
        _ => ArrowType::Period(period_frequency(field)?),
    })
}

/// The types of the columns of dates and times, by their names; `None` if the `file` has no Arrow schema.
pub(super) fn arrow_types(file: &FileMetaData) -> Option<HashMap<String, ArrowType>> {
    let encoded = file.key_value_metadata()?.iter().find(|pair| pair.key == KEY)?.value.as_ref()?;
    let bytes = STANDARD.decode(encoded).ok()?;
    let after_length = bytes.strip_prefix(&CONTINUATION).unwrap_or(&bytes).get(size_of::<u32>()..)?;
    let schema = [after_length, &bytes].into_iter().find_map(|message| {
        match MessageRef::read_as_root(message).ok()?.header().ok()?? {
            MessageHeaderRef::Schema(schema) => Some(schema),
            _ => None,
        }
    })?;
    let fields = schema.fields().ok()??.into_iter().flatten();
    Some(fields.filter_map(|field| Some((field.name().ok()??.to_owned(), arrow_type(field)?))).collect())
}
