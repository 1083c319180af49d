//! Excel's older .xls. calamine reads the values; what is hidden, and the number formats, are read from its records.

use std::io::Read;

use anyhow::{Context, Result, ensure};
use calamine::{Reader, SheetType, SheetVisible, Xls, XlsError};

use super::appearance::Appearance;
use super::choice::SheetChoice;
use super::number_format::{NumberFormat, NumberFormats};
use super::sheet::SheetBuilder;
use super::value::Precision;

const DAMAGED: &str = "it is damaged, or no workbook";
const LOCKED: &str = "it has a password; save a copy without one";

/// The types of records, as [MS-XLS] names them.
const BOF: u32 = 0x809;
const EOF: u32 = 0x0a;
const BOUND_SHEET: u32 = 0x85;
const FORMAT: u32 = 0x41e;
const XF: u32 = 0xe0;
const ROW: u32 = 0x208;
const COL_INFO: u32 = 0x7d;
const FORMULA: u32 = 0x06;
const NUMBER: u32 = 0x203;
const RK: u32 = 0x27e;
const MUL_RK: u32 = 0xbd;
const UNCALCED: u32 = 0x5e;
const ROW_IS_HIDDEN: u32 = 0x20;
/// The flags by which a formula asks to be calculated, always or when the workbook is opened.
const TO_BE_CALCULATED: u32 = 0x03;

/// The `nth` two-byte number of a record, or zero.
fn word(record: &[u8], nth: usize) -> u32 {
    record.as_chunks().0.get(nth).map_or(0, |&bytes| u16::from_le_bytes(bytes).into())
}

/// The types and bodies of the records in the part that `stream` begins with.
fn records(mut stream: &[u8]) -> impl Iterator<Item = (u32, &[u8])> {
    let mut depth = 0;
    std::iter::from_fn(move || {
        let head = stream.split_off(..4)?;
        let (kind, body) = (word(head, 0), stream.split_off(..word(head, 1) as usize)?);
        depth += i64::from(kind == BOF) - i64::from(kind == EOF);
        (depth > 0).then_some((kind, body))
    })
}

/// Where each sheet starts, and each cell style's format.
fn globals(stream: &[u8]) -> (Vec<usize>, Vec<Option<NumberFormat>>) {
    let (mut starts, mut formats, mut styles) = (Vec::new(), NumberFormats::default(), Vec::new());
    for (kind, body) in records(stream) {
        match kind {
            BOUND_SHEET => starts.push((word(body, 0) | word(body, 1) << 16) as usize),
            // What matters of a format is ASCII, so dropping the zeros decodes either width of character.
            FORMAT => {
                let code = String::from_utf8_lossy(body.get(5..).unwrap_or_default()).replace('\0', "");
                formats.define(word(body, 0), &code);
            }
            XF => styles.push(formats.get(word(body, 1))),
            _ => {}
        }
    }
    (starts, styles)
}

fn appearance(sheet: &[u8], styles: &[Option<NumberFormat>]) -> Result<Appearance> {
    let (mut appearance, mut awaits_calculation) = (Appearance::default(), false);
    for (kind, body) in records(sheet) {
        let [first, second] = [0, 1].map(|nth| word(body, nth));
        let cells = match kind {
            FORMULA | NUMBER | RK => 1,
            MUL_RK => (body.len() / 6).saturating_sub(1),
            _ => 0,
        };
        let format = |nth: usize| {
            Some(((first, second + nth as u32), styles.get(word(body, 2 + 3 * nth) as usize)?.clone()?))
        };
        appearance.formats.extend((0..cells).filter_map(format));
        match kind {
            UNCALCED => awaits_calculation = true,
            FORMULA => {
                let is_placeholder = match [3, 4, 5, 6].map(|nth| word(body, nth)) {
                    [3, .., 0xffff] => true,
                    [0, 0, 0, 0] => awaits_calculation || word(body, 7) & TO_BE_CALCULATED != 0,
                    _ => false,
                };
                if is_placeholder {
                    appearance.placeholders.insert((first, second));
                } else {
                    appearance.calculated_columns.insert(second);
                }
            }
            ROW if word(body, 6) & ROW_IS_HIDDEN != 0 => appearance.hiding.hide_rows(first..first + 1)?,
            COL_INFO if word(body, 4) & 1 != 0 || word(body, 2) == 0 => {
                appearance.hiding.hide_columns(first..second + 1)?
            }
            _ => {}
        }
    }
    // This format has no sure sign of placeholders, so one true result vouches for the whole sheet.
    if !appearance.calculated_columns.is_empty() {
        appearance.placeholders.clear();
    }
    Ok(appearance)
}

/// Offers the wanted sheets to `choice`. The libraries' own messages might quote a cell, so none is passed on.
pub(super) fn read(choice: &mut SheetChoice) -> Result<()> {
    let (mut file, mut stream) = (cfb::open(&choice.input.path).ok().context(DAMAGED)?, Vec::new());
    ensure!(!file.exists("EncryptedPackage"), LOCKED);
    let name = if file.exists("Workbook") { "Workbook" } else { "Book" };
    file.open_stream(name).and_then(|mut part| part.read_to_end(&mut stream)).ok().context(DAMAGED)?;
    let workbook = calamine::open_workbook::<Xls<_>, _>(&choice.input.path);
    ensure!(!matches!(workbook, Err(XlsError::Password)), LOCKED);
    let (mut workbook, (starts, styles)) = (workbook.ok().context(DAMAGED)?, globals(&stream));
    for (calamine::Sheet { name, visible, typ }, start) in
        workbook.sheets_metadata().to_vec().into_iter().zip(starts)
    {
        if typ != SheetType::WorkSheet || !choice.wants(&name, visible != SheetVisible::Visible) {
            continue;
        }
        let mut appearance =
            appearance(stream.get(start..).context(DAMAGED)?, &styles)?.settled(choice.input.conventions);
        let merged = workbook.merge_cells_by_sheet_name(&name).ok().context(DAMAGED)?;
        appearance.merged.extend(merged.iter().map(|area| (area.start, area.end.0)));
        let (range, mut builder) =
            (workbook.worksheet_range(&name).ok().context(DAMAGED)?, SheetBuilder::new(&name));
        let (top, left) = range.start().unwrap_or_default();
        for (row, column, value) in range.used_cells() {
            let place = (top + row as u32, left + column as u32);
            appearance
                .entry(place, value.clone(), Precision::of(choice.input))
                .map_or(Ok(()), |entry| builder.push(place, entry))?;
        }
        choice.offer(builder.finish(&appearance.hiding, choice.input.header_line)?);
    }
    Ok(())
}
