//! Parquet, a batch of each column at a time.

mod arrow_schema;
mod chunk;
mod clocks;
mod range_index;

use std::fs::File;

use anyhow::{Result, ensure};
use htree_support::mistake;
use parquet::basic::Compression;
use parquet::file::metadata::ParquetMetaData;
use parquet::file::reader::{FileReader, SerializedFileReader};

use super::collector::{Collector, Variable};
use crate::read::datum::Datum;
use crate::read::table_file::TableFile;
use arrow_schema::arrow_types;
use clocks::clock;
use range_index::RangeIndex;

/// How pandas stores its row names.
const INDEX: &str = "__index_level_";
/// How the keys begin that Spark leaves in a file.
const SPARK: &str = "org.apache.spark.";
/// A batch has about so many cells, and at most so many rows.
const BATCH_CELLS: usize = 1 << 18;
const BATCH_ROWS: usize = 1024;

/// Fails for a column or a codec that is not read.
fn check(input: &TableFile, metadata: &ParquetMetaData) -> Result<()> {
    let (path, schema) = (input.path.display(), metadata.file_metadata().schema_descr());
    if let Some(nested) =
        schema.columns().iter().find(|column| column.path().parts().len() > 1 || column.max_rep_level() > 0)
    {
        return Err(mistake!(
            "{path}: column {:?} holds lists or records; leave it out of the export, or spread it over plain columns",
            nested.path().parts().first().map_or("", String::as_str)
        ));
    }
    if metadata
        .row_groups()
        .iter()
        .flat_map(|group| group.columns())
        .any(|chunk| chunk.compression() == Compression::LZO)
    {
        return Err(mistake!(
            "{path} has the codec LZO, which is not read; export it with Snappy, gzip or Zstandard"
        ));
    }
    Ok(())
}

fn variables(input: &TableFile, metadata: &ParquetMetaData) -> Result<Vec<Variable>> {
    let (file, mut variables) = (metadata.file_metadata(), Vec::new());
    let arrow_types = arrow_types(file).unwrap_or_default();
    let is_by_spark = file.key_value_metadata().into_iter().flatten().any(|pair| pair.key.starts_with(SPARK));
    for column in file.schema_descr().columns() {
        let name = column.name();
        let clock = clock(column, (arrow_types.get(name), is_by_spark), input.conventions).map_err(|frequency| {
            mistake!(
                "{}: column {name:?} holds periods of the frequency {frequency:?}, which are not read; export them as dates or as text",
                input.path.display()
            )
        })?;
        let name = if name.starts_with(INDEX) { "" } else { name };
        variables.push(Variable { name: name.to_owned(), clock, ..Variable::default() });
    }
    Ok(variables)
}

pub(super) fn read(input: &TableFile, collector: &mut Collector) -> Result<()> {
    let file = SerializedFileReader::new(File::open(&input.path)?)?;
    let metadata = file.metadata();
    check(input, metadata)?;
    let rows = metadata.row_groups().iter().map(|group| group.num_rows()).fold(0, i64::saturating_add);
    let index = RangeIndex::of(metadata.file_metadata()).filter(|_| input.conventions.is_current());
    let mut variables = variables(input, metadata)?;
    variables.extend(index.iter().map(|index| Variable { name: index.name.clone(), ..Variable::default() }));
    collector.begin(variables, rows.try_into()?)?;
    ensure!(metadata.file_metadata().schema_descr().num_columns() > 0, "it has no columns");
    let mut rows_read = 0;
    let columns = metadata.file_metadata().schema_descr().columns();
    for group in 0..file.num_row_groups() {
        let group = file.get_row_group(group)?;
        ensure!(group.num_columns() == columns.len(), "a column is missing");
        let open = |(nth, column)| Ok(chunk::open(column, group.get_column_reader(nth)?, input));
        let mut chunks =
            columns.iter().map(AsRef::as_ref).enumerate().map(open).collect::<Result<Vec<_>>>()?;
        let mut left = usize::try_from(group.metadata().num_rows())?;
        while left > 0 {
            let rows = (BATCH_CELLS / columns.len()).clamp(1, BATCH_ROWS).min(left);
            chunks.iter_mut().try_for_each(|chunk| chunk.read(rows))?;
            for row in 0..rows {
                chunks.iter_mut().try_for_each(|chunk| chunk.push(row, collector))?;
                index.iter().try_for_each(|index| collector.push(Datum::Whole(index.at(rows_read))))?;
                rows_read += 1;
            }
            left -= rows;
        }
    }
    Ok(())
}
