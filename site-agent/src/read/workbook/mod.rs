//! One sheet of an .xlsx workbook. It is read once, and its filled cells stay in memory.
//! Hidden rows and columns are left out of every pass.

mod hiding;

use std::collections::BTreeMap;
use std::io::{Cursor, Read};
use std::ops::Range;

use anyhow::{Result, bail, ensure};
use calamine::{DataRef, ExcelDateTime, Reader, SheetVisible, Xlsx};
use htree_support::{files, mistake};

use crate::read::cell::{Cells, FileIndex, Type};
use crate::read::fault::{Fault, MAX_CELL, MAX_CELLS, MAX_RECORD};
use crate::read::format::{Form, Format, Hidden, Records, line_breaks};
use crate::read::formula::defused;
use crate::read::header::{Record, Sample};
use crate::read::input::Input;
use hiding::Hiding;

const ZIP_SIGNATURE: &[u8] = b"PK\x03\x04";
/// A workbook is read in memory, so what it unpacks to is limited, and so is its text.
const MAX_WORKBOOK: u64 = 512 << 20;
const MAX_ROWS: u32 = 1 << 20;
/// The day numbers that can be dates.
const DAYS: Range<f64> = 0.0..3e6;
/// A spreadsheet shows 15 digits, and keeps rounding noise beyond them.
const SHOWN_DIGITS: usize = 15;

pub(super) struct Workbook {
    sheet: Sheet,
    header: Record,
}

/// A sheet's filled cells, row by row.
#[derive(Default)]
struct Sheet {
    name: String,
    width: usize,
    cells: Cells,
    /// The column of each of `cells`.
    columns: Vec<u16>,
    rows: Vec<Row>,
    /// For each column, its place among those that are shown.
    places: Vec<Option<FileIndex>>,
    /// Those that have a filled cell, and are no longer among `rows`.
    hidden_rows: usize,
}

struct Row {
    number: u32,
    /// As in text, a line break inside a cell counts too.
    line: u64,
    cells: Range<usize>,
}

/// A pass over the rows that have a filled cell.
struct Pass<'a> {
    sheet: &'a Sheet,
    rows: &'a [Row],
}

impl Workbook {
    pub(super) fn recognises(signature: &[u8], size: u64) -> bool {
        signature.starts_with(ZIP_SIGNATURE) && size < MAX_WORKBOOK
    }

    pub(super) fn open(input: &Input) -> Result<Self> {
        let path = &input.data;
        let sheet = shown_sheet(&files::read(path)?, input).map_err(|error| {
            mistake!("cannot read the workbook {}: {error:#}; or save the table as CSV", path.display())
        })?;
        let header = Sample::take(sheet.pass(), input.header_line).into_header(input)?;
        Ok(Self { sheet, header })
    }
}

impl Format for Workbook {
    fn form(&self) -> Form {
        Form::structured(self.header.line, Some(self.sheet.name.clone()))
    }

    fn headings(&self) -> &[String] {
        &self.header.cells
    }

    fn hidden(&self) -> Hidden {
        let Sheet { cells, columns, rows, places, hidden_rows, .. } = &self.sheet;
        let is_hidden = |column: &u16| places[usize::from(*column)].is_none();
        let mut headings: BTreeMap<u16, &[u8]> = BTreeMap::new();
        headings.extend(columns.iter().copied().filter(is_hidden).map(|column| (column, &[][..])));
        for cell in rows.iter().filter(|row| row.line == self.header.line).flat_map(|row| row.cells.clone()) {
            headings.entry(columns[cell]).and_modify(|heading| *heading = cells.bytes(cell));
        }
        let columns = headings.values().map(|heading| String::from_utf8_lossy(heading).trim().to_owned());
        Hidden { rows: *hidden_rows, columns: columns.collect() }
    }

    fn records(&self) -> Result<Box<dyn Records + '_>> {
        Ok(Box::new(self.sheet.pass()))
    }
}

impl Records for Pass<'_> {
    fn line(&self) -> u64 {
        self.rows.first().map_or(0, |row| row.line)
    }

    fn next(&mut self, cells: &mut Cells) -> Result<bool, Fault> {
        let Some(row) = self.rows.split_off_first() else { return Ok(false) };
        let (sheet, first, start) = (self.sheet, cells.len(), cells.text.len());
        for cell in row.cells.clone() {
            let Some(column) = sheet.places[usize::from(sheet.columns[cell])] else { continue };
            let text = sheet.cells.bytes(cell);
            if text.len() > MAX_CELL {
                return Err(Fault::LongCell(column));
            }
            cells.pad(first + column.0);
            cells.push(text, sheet.cells.r#type(cell));
            if cells.text.len() - start > MAX_RECORD {
                return Err(Fault::LongRecord);
            }
        }
        cells.pad(first + sheet.width);
        Ok(true)
    }
}

impl Sheet {
    /// Takes the cells that `next` yields. A sheet without any has no width.
    fn read<'a>(
        name: &str,
        mut next: impl FnMut() -> Result<Option<calamine::Cell<DataRef<'a>>>>,
    ) -> Result<Self> {
        let mut sheet = Self { name: name.to_owned(), ..Self::default() };
        let (mut last, mut further_lines) = (None, 0);
        while let Some(cell) = next()? {
            let Some((text, r#type)) = content(cell.get_value()) else { continue };
            let (row, column) = cell.get_position();
            ensure!(row < MAX_ROWS && (column as usize) < MAX_CELLS, "a cell lies outside any sheet");
            sheet.width = sheet.width.max(column as usize + 1);
            if text.is_empty() {
                continue;
            }
            ensure!(last < Some((row, column)), "its cells are out of order");
            let count = sheet.cells.len();
            match sheet.rows.last_mut() {
                Some(open) if last.is_some_and(|(last_row, _)| last_row == row) => open.cells.end += 1,
                _ => sheet.rows.push(Row {
                    number: row,
                    line: u64::from(row) + 1 + further_lines,
                    cells: count..count + 1,
                }),
            }
            sheet.cells.push(text.as_bytes(), r#type);
            sheet.columns.push(column.try_into()?);
            (last, further_lines) = (Some((row, column)), further_lines + line_breaks(text.as_bytes()));
            // Empty cells take no memory, but every pass spends time on them.
            let size = sheet.cells.text.len() as u64 + sheet.rows.len() as u64 * sheet.width as u64;
            ensure!(size < MAX_WORKBOOK, "it holds more than {} MB of text", MAX_WORKBOOK >> 20);
        }
        Ok(sheet)
    }

    /// A row that the user names as the header stays, or the first patient would take its place.
    fn without(mut self, hiding: &Hiding, header_line: Option<u64>) -> Self {
        let (mut shown, all_rows) = ((0..).map(FileIndex), self.rows.len());
        self.places = (0..self.width)
            .map(|column| if hiding.has_column(column) { None } else { shown.next() })
            .collect();
        self.rows.retain(|row| !hiding.has_row(row.number) || Some(row.line) == header_line);
        Self { width: self.places.iter().flatten().count(), hidden_rows: all_rows - self.rows.len(), ..self }
    }

    fn pass(&self) -> Pass<'_> {
        Pass { sheet: self, rows: &self.rows }
    }
}

fn shown_sheet(bytes: &[u8], input: &Input) -> Result<Sheet> {
    check_size(bytes)?;
    let sheet = only_sheet(bytes, input)?;
    let hiding = if input.is_unscreened { Hiding::default() } else { Hiding::read(bytes, &sheet.name)? };
    Ok(sheet.without(&hiding, input.header_line))
}

/// The one sheet with cells, among those that are not hidden or those that `--sheet` names.
fn only_sheet(bytes: &[u8], input: &Input) -> Result<Sheet> {
    let mut workbook = Xlsx::new(Cursor::new(bytes))?;
    let (sheets, mut first, mut filled) = (workbook.sheets_metadata().to_vec(), None, 0);
    let is_wanted = |sheet: &&calamine::Sheet| match &input.sheet {
        Some(wanted) => wanted.eq_ignore_ascii_case(&sheet.name),
        None => sheet.visible == SheetVisible::Visible || input.is_unscreened,
    };
    for calamine::Sheet { name, .. } in sheets.iter().filter(is_wanted) {
        let Ok(mut reader) = workbook.worksheet_cells_reader(name) else { continue };
        let sheet = Sheet::read(name, || Ok(reader.next_cell()?))?;
        if sheet.width > 0 {
            first.get_or_insert(sheet);
            filled += 1;
        }
    }
    match first {
        Some(sheet) if filled == 1 => Ok(sheet),
        _ => {
            let listed = |sheet: &calamine::Sheet| match sheet.visible {
                SheetVisible::Visible => format!("{:?}", sheet.name),
                _ => format!("{:?} (hidden)", sheet.name),
            };
            let names = Vec::from_iter(sheets.iter().map(listed)).join(", ");
            bail!("{filled} sheets with cells were found; choose one of {names} with --sheet")
        }
    }
}

/// A zip's stated sizes cannot be trusted, so it is unpacked once into nothing.
fn check_size(bytes: &[u8]) -> Result<()> {
    let (mut archive, mut room) = (zip::ZipArchive::new(Cursor::new(bytes))?, MAX_WORKBOOK);
    for entry in 0..archive.len() {
        room -= std::io::copy(&mut archive.by_index(entry)?.take(room), &mut std::io::sink())?;
        ensure!(room > 0, "it unpacks to more than {} MB", MAX_WORKBOOK >> 20);
    }
    Ok(())
}

/// A cell's text and type, unless it has no value.
fn content(cell: &DataRef) -> Option<(String, Type)> {
    let number = |value: f64| (value.to_string(), Type::Number(value));
    Some(match cell {
        DataRef::Empty => return None,
        DataRef::Int(value) => (value.to_string(), Type::Number(*value as f64)),
        DataRef::Float(value) => number(format!("{value:.*e}", SHOWN_DIGITS - 1).parse().unwrap_or(*value)),
        DataRef::Bool(truth) => (truth.to_string().to_uppercase(), Type::Boolean),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            (defused(text), Type::Text)
        }
        DataRef::SharedString(text) => (defused(text), Type::Text),
        DataRef::DateTime(time) if DAYS.contains(&time.as_f64()) => (time_text(time), Type::Time),
        DataRef::DateTime(time) => number(time.as_f64()),
        DataRef::Error(_) => ("#N/A".into(), Type::Error),
    })
}

fn time_text(time: &ExcelDateTime) -> String {
    match time.to_ymd_hms_milli() {
        (.., hour, minute, second, _) if time.as_f64() < 1.0 => format!("{hour:02}:{minute:02}:{second:02}"),
        (year, month, day, 0, 0, 0, _) => format!("{year}-{month:02}-{day:02}"),
        (year, month, day, hour, minute, second, _) => {
            format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}")
        }
    }
}
