//! A named index of pandas that counts evenly, such as patients 1 to 200. The file has no column for it, only a note of its start and step.

use parquet::file::metadata::FileMetaData;
use serde_json::Value;

pub(super) struct RangeIndex {
    pub(super) name: String,
    start: i64,
    step: i64,
}

impl RangeIndex {
    /// The index of a `file`. A program that filters the rows may leave the note as it was, so it counts only if it fits them.
    pub(super) fn of(file: &FileMetaData) -> Option<Self> {
        let note = file.key_value_metadata()?.iter().find(|pair| pair.key == "pandas")?.value.as_ref()?;
        let note: Value = serde_json::from_str(note).ok()?;
        let range = note.get("index_columns")?.get(0)?;
        let number = |key: &str| range.get(key)?.as_i64();
        let index = Self {
            name: range.get("name")?.as_str()?.to_owned(),
            start: number("start")?,
            step: number("step")?,
        };
        let short_of_stop =
            |row: i64| Some((i128::from(number("stop")?) - index.at(row)) * i128::from(index.step.signum()));
        let fits =
            short_of_stop(file.num_rows().checked_sub(1)?)? > 0 && short_of_stop(file.num_rows())? <= 0;
        let is_new = file.schema_descr().columns().iter().all(|column| column.name() != index.name);
        (fits && is_new).then_some(index)
    }

    pub(super) fn at(&self, row: i64) -> i128 {
        i128::from(self.start) + i128::from(self.step) * i128::from(row)
    }
}
