//! The first sheet of an .xlsx workbook, as CSV text with one line for each of its rows.

use std::io::{Cursor, Read};

use anyhow::{Result, ensure};
use calamine::{DataRef, Reader, Xlsx};

use super::splitter::MAX_CELLS;
use crate::completed::defused;

/// A workbook is read in memory, so what it unpacks to is limited, and so is its text.
pub(super) const MAX_WORKBOOK: u64 = 512 << 20;
const MAX_ROWS: u32 = 1 << 20;

/// A zip's stated sizes cannot be trusted, so it is unpacked once into nothing.
fn check_size(bytes: &[u8]) -> Result<()> {
    let (mut archive, mut room) = (zip::ZipArchive::new(Cursor::new(bytes))?, MAX_WORKBOOK);
    for at in 0..archive.len() {
        room -= std::io::copy(&mut archive.by_index(at)?.take(room), &mut std::io::sink())?;
        ensure!(room > 0, "it unpacks to more than {} MB", MAX_WORKBOOK >> 20);
    }
    Ok(())
}

fn text(cell: &DataRef) -> String {
    match cell {
        DataRef::Empty => String::new(),
        DataRef::Int(number) => number.to_string(),
        // A spreadsheet shows 15 digits, and keeps rounding noise beyond them.
        DataRef::Float(number) => format!("{number:.14e}").parse::<f64>().unwrap_or(*number).to_string(),
        DataRef::Bool(truth) => truth.to_string().to_uppercase(),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => defused(text),
        DataRef::SharedString(text) => defused(text),
        DataRef::DateTime(time) if !(0.0..3e6).contains(&time.as_f64()) => time.as_f64().to_string(),
        DataRef::DateTime(time) => match time.to_ymd_hms_milli() {
            (.., hour, minute, second, _) if time.as_f64() < 1.0 => {
                format!("{hour:02}:{minute:02}:{second:02}")
            }
            (year, month, day, 0, 0, 0, _) => format!("{year}-{month:02}-{day:02}"),
            (year, month, day, hour, minute, second, _) => {
                format!("{year}-{month:02}-{day:02} {hour:02}:{minute:02}:{second:02}")
            }
        },
        DataRef::Error(_) => "#N/A".into(),
    }
}

/// The text, and the name of the sheet that it came from.
pub(super) fn to_csv(bytes: &[u8], sheet: Option<&str>) -> Result<(Vec<u8>, String)> {
    check_size(bytes)?;
    let mut workbook = Xlsx::new(Cursor::new(bytes))?;
    let names = workbook.sheet_names();
    let mut tables = Vec::new();
    for name in names.iter().filter(|name| sheet.is_none_or(|sheet| sheet.eq_ignore_ascii_case(name))) {
        let Ok(mut reader) = workbook.worksheet_cells_reader(name) else { continue };
        // A first pass finds the width, since a row's trailing empty cells are not stored.
        let mut width = 0;
        while let Some(cell) = reader.next_cell()? {
            if !matches!(cell.get_value(), DataRef::Empty) {
                ensure!(
                    cell.get_position().0 < MAX_ROWS && (cell.get_position().1 as usize) < MAX_CELLS,
                    "a cell lies outside any sheet"
                );
                width = width.max(cell.get_position().1 + 1);
            }
        }
        tables.extend((width > 0).then_some((name, width)));
    }
    let [(name, width)] = tables[..] else {
        anyhow::bail!("{} sheets with cells were found; choose one of {names:?} with --sheet", tables.len());
    };

    let (mut reader, mut csv, mut at) = (workbook.worksheet_cells_reader(name)?, Vec::new(), (0, 0));
    let pad = |csv: &mut Vec<u8>, count: u32| csv.extend(std::iter::repeat_n(b',', count as usize));
    let mut is_first = true;
    while let Some(cell) = reader.next_cell()? {
        let ((row, column), text) = (cell.get_position(), text(cell.get_value()));
        if text.is_empty() {
            continue;
        }
        ensure!(std::mem::take(&mut is_first) || (row, column) > at, "its cells are out of order");
        if row > at.0 {
            pad(&mut csv, width - 1 - at.1);
            csv.extend(std::iter::repeat_n(b'\n', (row - at.0) as usize));
            at.1 = 0;
        }
        pad(&mut csv, column - at.1);
        csv.extend(format!("\"{}\"", text.replace('"', "\"\"")).bytes());
        at = (row, column);
        ensure!((csv.len() as u64) < MAX_WORKBOOK, "it holds more than {} MB of text", MAX_WORKBOOK >> 20);
    }
    pad(&mut csv, width - 1 - at.1);
    Ok((csv, name.clone()))
}
