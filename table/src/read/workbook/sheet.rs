//! A sheet's filled cells, row by row.

use std::collections::BTreeMap;
use std::ops::Range;

use anyhow::{Result, ensure};

use super::appearance::{Hiding, Position};
use super::limits::{MAX_ROWS, MAX_WORKBOOK};
use crate::read::cell::{CellType, Cells, TableIndex};
use crate::read::fault::{MAX_CELL, MAX_CELLS, MAX_RECORD, RecordFault};
use crate::read::format::{Hidden, Records};

/// Each filled cell takes some twenty bytes of memory.
const MOST_FILLED_CELLS: usize = 1 << 25;

/// A cell as a format hands it over.
#[derive(Clone)]
pub(super) struct SheetCell {
    pub(super) text: String,
    pub(super) r#type: CellType,
    /// A merged cell stands in each row down to this one.
    pub(super) last_row: u32,
}

#[derive(Default)]
pub(super) struct Sheet {
    pub(super) name: String,
    /// The number of columns, hidden or not.
    extent: usize,
    cells: Cells,
    /// The column of each of `cells`.
    columns: Vec<u16>,
    rows: Vec<SheetRow>,
    /// For each column, its place among those that are shown.
    places: Vec<Option<TableIndex>>,
    width: usize,
    /// How many hidden rows have a filled cell. They are not among `rows`.
    hidden_rows: usize,
}

struct SheetRow {
    number: u32,
    /// The empty rows that are shown between the last row and this one.
    empty_above: u32,
    cells: Range<usize>,
}

/// Takes a sheet's cells in order.
pub(super) struct SheetBuilder {
    sheet: Sheet,
    last: Option<Position>,
    /// The cells of the last place's row, by column. Merged ones stay for the rows below.
    open: BTreeMap<u16, SheetCell>,
}

/// A pass over the rows that are shown, as far as the last that has a filled cell.
pub(super) struct SheetPass<'a> {
    sheet: &'a Sheet,
    rows: &'a [SheetRow],
    /// How many of the empty rows above the next have been passed.
    passed: u32,
}

impl SheetBuilder {
    pub(super) fn new(name: &str) -> Self {
        Self { sheet: Sheet { name: name.to_owned(), ..Sheet::default() }, last: None, open: BTreeMap::new() }
    }

    pub(super) fn push(&mut self, place @ (row, column): Position, entry: SheetCell) -> Result<()> {
        ensure!(row < MAX_ROWS && (column as usize) < MAX_CELLS, "a cell lies outside any sheet");
        self.sheet.extent = self.sheet.extent.max(column as usize + 1);
        if entry.text.is_empty() && entry.r#type != CellType::Uncalculated {
            return Ok(());
        }
        ensure!(self.last < Some(place), "its cells are out of order");
        if self.last.is_some_and(|(last_row, _)| last_row < row) {
            self.close_row()?;
            self.open.retain(|_, merged| merged.last_row >= row);
        }
        self.last = Some(place);
        // Under a merged cell there can be an older value, which nobody sees.
        self.open
            .entry(column.try_into()?)
            .or_insert(SheetCell { last_row: entry.last_row.max(row), ..entry });
        Ok(())
    }

    fn close_row(&mut self) -> Result<()> {
        let (Some((number, _)), sheet) = (self.last, &mut self.sheet) else { return Ok(()) };
        let first = sheet.cells.len();
        for (&column, SheetCell { text, r#type, .. }) in &self.open {
            // Empty cells take no memory, but every pass spends time on them.
            let size =
                (sheet.cells.text.len() + text.len()) as u64 + sheet.rows.len() as u64 * sheet.extent as u64;
            ensure!(size < MAX_WORKBOOK, "it holds more than {} MB of text", MAX_WORKBOOK >> 20);
            ensure!(sheet.cells.len() < MOST_FILLED_CELLS, "it holds more than {MOST_FILLED_CELLS} cells");
            sheet.cells.push(text.as_bytes(), *r#type);
            sheet.columns.push(column);
        }
        sheet.rows.push(SheetRow { number, empty_above: 0, cells: first..sheet.cells.len() });
        Ok(())
    }

    /// A row that the user names as the header stays, or the first patient would take its place.
    pub(super) fn finish(mut self, hiding: &Hiding, header_line: Option<u64>) -> Result<Sheet> {
        self.close_row()?;
        let (mut sheet, mut shown, mut next) = (self.sheet, (0..).map(TableIndex), 0);
        let all_rows = sheet.rows.len();
        sheet.places = (0..sheet.extent)
            .map(|column| if hiding.has_column(column) { None } else { shown.next() })
            .collect();
        sheet
            .rows
            .retain(|row| !hiding.has_row(row.number) || Some(u64::from(row.number) + 1) == header_line);
        for row in &mut sheet.rows {
            row.empty_above = (next..row.number).filter(|&above| !hiding.has_row(above)).count() as u32;
            next = row.number + 1;
        }
        Ok(Sheet {
            width: sheet.places.iter().flatten().count(),
            hidden_rows: all_rows - sheet.rows.len(),
            ..sheet
        })
    }
}

impl Sheet {
    pub(super) fn has_cells(&self) -> bool {
        self.extent > 0
    }

    pub(super) fn pass(&self) -> SheetPass<'_> {
        SheetPass { sheet: self, rows: &self.rows, passed: 0 }
    }

    pub(super) fn hidden(&self, header_line: u64) -> Hidden {
        let Self { cells, columns, rows, places, hidden_rows, .. } = self;
        let is_hidden = |column: &u16| places[usize::from(*column)].is_none();
        let mut headings: BTreeMap<u16, &[u8]> = BTreeMap::new();
        headings.extend(columns.iter().copied().filter(is_hidden).map(|column| (column, &[][..])));
        let header = rows.iter().filter(|row| u64::from(row.number) + 1 == header_line);
        for cell in header.flat_map(|row| row.cells.clone()) {
            headings.entry(columns[cell]).and_modify(|heading| *heading = cells.bytes(cell));
        }
        let columns = headings.values().map(|heading| String::from_utf8_lossy(heading).trim().to_owned());
        Hidden { rows: *hidden_rows, columns: columns.collect() }
    }
}

impl Records for SheetPass<'_> {
    fn line(&self) -> u64 {
        self.rows.first().map_or(0, |row| u64::from(row.number + self.passed - row.empty_above) + 1)
    }

    fn next(&mut self, cells: &mut Cells) -> Result<bool, RecordFault> {
        if self.rows.first().is_some_and(|row| self.passed < row.empty_above) {
            self.passed += 1;
            return Ok(true);
        }
        let Some(row) = self.rows.split_off_first() else { return Ok(false) };
        let (sheet, first, start) = (self.sheet, cells.len(), cells.text.len());
        self.passed = 0;
        for cell in row.cells.clone() {
            let Some(column) = sheet.places[usize::from(sheet.columns[cell])] else { continue };
            let text = sheet.cells.bytes(cell);
            if text.len() > MAX_CELL {
                return Err(RecordFault::LongCell(column));
            }
            cells.pad(first + column.0);
            cells.push(text, sheet.cells.r#type(cell));
            if cells.text.len() - start > MAX_RECORD {
                return Err(RecordFault::LongRecord);
            }
        }
        cells.pad(first + sheet.width);
        Ok(true)
    }
}
