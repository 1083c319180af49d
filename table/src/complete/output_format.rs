//! The completed table as a workbook or as Parquet. A column's type shows only once it is whole, so both are made from the CSV.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use csv::StringRecord;
use htree_support::files::DraftFile;
use htree_support::mistake;
use parquet::basic::{Compression, LogicalType, Repetition, Type as Physical};
use parquet::data_type::{ByteArray, ByteArrayType, DataType, DoubleType, Int64Type};
use parquet::file::properties::WriterProperties;
use parquet::file::writer::{SerializedColumnWriter, SerializedFileWriter};
use parquet::schema::types::Type;

/// What a sheet can hold, with its header.
const SHEET_ROWS: usize = 1 << 20;
const SHEET_COLUMNS: usize = 1 << 14;
/// A spreadsheet keeps no more digits of a whole number.
const MOST_DIGITS: usize = 15;
/// No program writes a float with more digits.
const MOST_WRITTEN_DIGITS: usize = 60;
const CELLS_IN_A_ROW_GROUP: usize = 1 << 21;

/// A format in which a completed table can be written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OutputFormat {
    /// Comma-separated text in UTF-8.
    Csv,
    /// An Excel workbook of one sheet.
    Xlsx,
    /// Apache Parquet.
    Parquet,
}

/// The types that a written column can have.
#[derive(Clone, Copy, PartialEq, Eq)]
enum StoredType {
    Empty,
    Whole,
    Numbers,
    /// Numbers with a percent sign. Parquet has no such type, and keeps their text.
    Percentages,
    Text,
}

/// Whether a float holds every digit of a number's `text`.
fn is_exact(text: &str, value: f64) -> bool {
    let digits = |text: &str| {
        let mantissa = text.split(['e', 'E']).next().unwrap_or(text).replace(['-', '.'], "");
        mantissa.trim_matches('0').to_owned()
    };
    text.len() <= MOST_DIGITS || {
        let written = digits(text);
        written.len() <= MOST_WRITTEN_DIGITS
            && digits(&format!("{value:.*e}", written.len().saturating_sub(1))) == written
    }
}

impl StoredType {
    /// The narrowest type for a cell. Only what loses nothing as a number is one: not `007`, nor `<0.1`.
    fn of(cell: &str) -> Self {
        if let Some(number) = cell.strip_suffix('%').filter(|number| !number.ends_with('%')) {
            return if matches!(Self::of(number), Self::Whole | Self::Numbers) {
                Self::Percentages
            } else {
                Self::Text
            };
        }
        let digits = cell.strip_prefix('-').unwrap_or(cell);
        match digits.as_bytes() {
            [] if cell.is_empty() => Self::Empty,
            [b'0', b'0'..=b'9', ..] | [b'+', ..] => Self::Text,
            _ if !cell.parse::<f64>().is_ok_and(|value| value.is_finite() && is_exact(cell, value)) => {
                Self::Text
            }
            bytes if !bytes.iter().all(u8::is_ascii_digit) => Self::Numbers,
            bytes if bytes.len() > MOST_DIGITS => Self::Text,
            _ => Self::Whole,
        }
    }

    /// The narrowest type that holds both.
    fn widened(self, other: Self) -> Self {
        match (self, other) {
            (Self::Empty, only) | (only, Self::Empty) => only,
            (Self::Whole, Self::Numbers) | (Self::Numbers, Self::Whole) => Self::Numbers,
            _ if self == other => self,
            _ => Self::Text,
        }
    }
}

impl OutputFormat {
    /// The format that the extension of `out` names, and CSV if it names none. Fails for one that is only read.
    pub fn of(out: &Path) -> Result<Self> {
        match &*out.extension().unwrap_or_default().to_string_lossy().to_lowercase() {
            "xlsx" => Ok(Self::Xlsx),
            "parquet" => Ok(Self::Parquet),
            "xls" | "ods" | "dta" | "sav" | "zsav" | "xpt" | "sas7bdat" => Err(mistake!(
                "{} names a format that is read but not written; end --out in .csv, .xlsx or .parquet",
                out.display()
            )),
            _ => Ok(Self::Csv),
        }
    }

    /// Fails if the format cannot hold so large a table.
    pub(super) fn admit(self, rows: usize, columns: usize) -> Result<()> {
        if self == Self::Xlsx && (rows >= SHEET_ROWS || columns > SHEET_COLUMNS) {
            return Err(mistake!(
                "a sheet cannot hold {rows} rows of {columns} columns; end --out in .csv or .parquet"
            ));
        }
        Ok(())
    }

    /// Puts the table of the draft `csv` in place. `is_verbatim` says which columns are text whatever they look like.
    pub(super) fn finish(
        self,
        csv: DraftFile,
        is_verbatim: &[bool],
        new_draft: impl Fn() -> Result<DraftFile>,
    ) -> Result<()> {
        let write = match self {
            Self::Csv => return csv.finish(),
            Self::Xlsx => write_workbook,
            Self::Parquet => write_parquet,
        };
        let mut types = Vec::from_iter(
            is_verbatim.iter().map(|&is_text| if is_text { StoredType::Text } else { StoredType::Empty }),
        );
        for row in csv::Reader::from_path(csv.path())?.records() {
            types
                .iter_mut()
                .zip(&row?)
                .for_each(|(widest, cell)| *widest = widest.widened(StoredType::of(cell)));
        }
        let draft = new_draft()?;
        write(csv.path(), &types, &draft)?;
        draft.finish()
    }
}

fn write_workbook(csv: &Path, types: &[StoredType], draft: &DraftFile) -> Result<()> {
    let mut workbook = rust_xlsxwriter::Workbook::new();
    // Its rows wait in a file without a name. They stay on the table's own disk.
    workbook.set_tempdir(csv.parent().unwrap_or(csv))?;
    let percentages =
        ["0%", "0.0%", "0.00%", "0.000%"].map(|code| rust_xlsxwriter::Format::new().set_num_format(code));
    let sheet = workbook.add_worksheet_with_constant_memory()?;
    for (row, cells) in (0..).zip(csv::ReaderBuilder::new().has_headers(false).from_path(csv)?.records()) {
        for ((column, cell), &stored) in
            (0..).zip(&cells?).zip(types).filter(|((_, cell), _)| !cell.is_empty())
        {
            match (stored, cell.trim_end_matches('%').parse::<f64>()) {
                (StoredType::Whole | StoredType::Numbers, Ok(number)) if row > 0 => {
                    sheet.write_number(row, column, number)
                }
                (StoredType::Percentages, Ok(number)) if row > 0 => {
                    let decimals =
                        cell.split_once('.').map_or(0, |(_, rest)| rest.len() - 1).min(percentages.len() - 1);
                    sheet.write_number_with_format(
                        row,
                        column,
                        format!("{number}e-2").parse::<f64>()?,
                        &percentages[decimals],
                    )
                }
                _ => sheet.write_string(row, column, cell),
            }
            .map_err(|_| {
                mistake!(
                    "row {}, column {} is too long for a sheet's cell; end --out in .csv or .parquet",
                    row + 1,
                    column + 1
                )
            })?;
        }
    }
    Ok(workbook.save_to_writer(draft.file())?)
}

fn write_column<'c, T: DataType>(
    column: &mut SerializedColumnWriter,
    cells: impl Iterator<Item = &'c str> + Clone,
    parse: impl Fn(&str) -> Option<T::T>,
) -> Result<()> {
    let are_there = Vec::from_iter(cells.clone().map(|cell| i16::from(!cell.is_empty())));
    let values = Vec::from_iter(cells.filter(|cell| !cell.is_empty()).filter_map(parse));
    Ok(column.typed::<T>().write_batch(&values, Some(&are_there), None).map(drop)?)
}

fn write_parquet(csv: &Path, types: &[StoredType], draft: &DraftFile) -> Result<()> {
    let (mut table, mut names) = (csv::Reader::from_path(csv)?, std::collections::HashSet::new());
    let field = |(nth, (heading, stored)): (usize, (&str, &StoredType))| {
        // Other programs need each column to have a name of its own.
        let is_usable = !heading.trim().is_empty() && names.insert(heading.to_owned());
        let name = if is_usable { heading.to_owned() } else { format!("{heading}...{}", nth + 1) };
        let (physical, logical) = match stored {
            StoredType::Empty | StoredType::Whole => (Physical::INT64, None),
            StoredType::Numbers => (Physical::DOUBLE, None),
            StoredType::Percentages | StoredType::Text => (Physical::BYTE_ARRAY, Some(LogicalType::String)),
        };
        Type::primitive_type_builder(&name, physical)
            .with_logical_type(logical)
            .with_repetition(Repetition::OPTIONAL)
            .build()
            .map(Arc::new)
    };
    let fields = table.headers()?.iter().zip(types).enumerate().map(field).collect::<Result<_, _>>()?;
    let schema = Type::group_type_builder("table").with_fields(fields).build()?;
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let mut file = SerializedFileWriter::new(draft.file(), schema.into(), properties.into())?;
    loop {
        let rows: Vec<StringRecord> =
            table.records().take(CELLS_IN_A_ROW_GROUP / types.len()).collect::<Result<_, _>>()?;
        if rows.is_empty() {
            return Ok(file.close().map(drop)?);
        }
        let mut group = file.next_row_group()?;
        for (nth, stored) in types.iter().enumerate() {
            let (Some(mut column), cells) = (group.next_column()?, rows.iter().map(|row| &row[nth])) else {
                break;
            };
            match stored {
                StoredType::Empty | StoredType::Whole => {
                    write_column::<Int64Type>(&mut column, cells, |cell| cell.parse().ok())
                }
                StoredType::Numbers => {
                    write_column::<DoubleType>(&mut column, cells, |cell| cell.parse().ok())
                }
                StoredType::Percentages | StoredType::Text => {
                    write_column::<ByteArrayType>(&mut column, cells, |cell| Some(ByteArray::from(cell)))
                }
            }?;
            column.close()?;
        }
        group.close()?;
    }
}
