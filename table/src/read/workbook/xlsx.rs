//! Excel's .xlsx. calamine reads the values, and does not say how they look, so that is read from the sheet's XML.

use std::io::Cursor;

use anyhow::{Context, Result};
use calamine::{Reader, SheetVisible, Xlsx};
use quick_xml::events::{BytesStart, Event};

use super::appearance::{Appearance, Position};
use super::choice::SheetChoice;
use super::number_format::{NumberFormat, NumberFormats};
use super::package::{Package, attribute};
use super::sheet::SheetBuilder;
use super::value::{Precision, is_long_number};

pub(super) fn read(bytes: &[u8], package: &mut Package, choice: &mut SheetChoice) -> Result<()> {
    let (conventions, repacked) = (choice.input.conventions, package.repacked()?);
    let mut workbook = Xlsx::new(Cursor::new(repacked.as_deref().unwrap_or(bytes)))?;
    for calamine::Sheet { name, visible, .. } in workbook.sheets_metadata().to_vec() {
        if !choice.wants(&name, visible != SheetVisible::Visible) {
            continue;
        }
        let Ok(mut reader) = workbook.worksheet_cells_reader(&name) else { continue };
        let appearance = if conventions.is_unscreened() {
            Appearance::default()
        } else {
            appearance(package, &name)?.settled(conventions)
        };
        let mut builder = SheetBuilder::new(&name);
        while let Some(cell) = reader.next_cell().ok().context("a cell is damaged")? {
            if let Some(entry) = appearance.entry(
                cell.get_position(),
                cell.get_value().clone().into(),
                Precision::of(choice.input),
            ) {
                builder.push(cell.get_position(), entry)?;
            }
        }
        choice.offer(builder.finish(&appearance.hiding, choice.input.header_line)?);
    }
    Ok(())
}

fn is_set(element: &BytesStart, flag: &str) -> bool {
    attribute(element, flag).is_some_and(|value: String| ["1", "true"].contains(&value.trim()))
}

/// A row or a column is also hidden by shrinking its `size` to nothing.
fn is_hidden(element: &BytesStart, size: &str) -> bool {
    is_set(element, "hidden") || attribute(element, size) == Some(0.0)
}

/// The row and column of a reference such as `AB12`.
fn place(reference: &str) -> Option<Position> {
    let (letters, digits) = reference.split_at(reference.find(|c: char| c.is_ascii_digit())?);
    let add =
        |column: u32, letter: char| column.checked_mul(26)?.checked_add(letter.to_digit(36)?.checked_sub(9)?);
    Some((digits.parse::<u32>().ok()?.checked_sub(1)?, letters.chars().try_fold(0, add)?.checked_sub(1)?))
}

/// Each cell style's format.
fn styles(package: &mut Package, workbook: &str) -> Result<Vec<Option<NumberFormat>>> {
    let part = package.follow(workbook, "Type", |kind| kind.ends_with("/styles"));
    let Some(part) = part.ok().filter(|part| package.has(part)) else { return Ok(Vec::new()) };
    let (mut formats, mut styles, mut is_of_cells) = (NumberFormats::default(), Vec::new(), false);
    package.walk(&part, |name, element| {
        let id = || attribute::<u32>(element, "numFmtId");
        match name {
            "numFmt" => {
                if let Some((id, code)) = id().zip(attribute::<String>(element, "formatCode")) {
                    formats.define(id, &code);
                }
            }
            "cellXfs" | "cellStyleXfs" => is_of_cells = name == "cellXfs",
            "xf" if is_of_cells => styles.push(id().and_then(|id| formats.get(id))),
            _ => {}
        }
        Ok(())
    })?;
    Ok(styles)
}

/// Where a walk over a sheet's XML stands.
#[derive(Default)]
struct XlsxWalk {
    appearance: Appearance,
    styles: Vec<Option<NumberFormat>>,
    /// Whether the workbook asks to be calculated when it is opened, so that its stored values may be placeholders.
    awaits_calculation: bool,
    /// The row's number, from 1; and the cell's place.
    row: u32,
    cell: Option<Position>,
    /// A formula whose result is text may have stored an empty one.
    may_be_empty: bool,
    is_in_value: bool,
}

impl XlsxWalk {
    fn start(&mut self, element: &BytesStart) -> Result<()> {
        let (appearance, name) = (&mut self.appearance, element.local_name());
        self.is_in_value = matches!(name.as_ref(), "v" | "t");
        match name.as_ref() {
            "row" => {
                (self.row, self.cell) = (attribute(element, "r").unwrap_or(self.row.saturating_add(1)), None);
                if is_hidden(element, "ht") {
                    appearance.hiding.hide_rows(self.row.saturating_sub(1)..self.row)?;
                }
            }
            "col" if is_hidden(element, "width") => {
                let first: u32 = attribute(element, "min").context("a hidden column has no number")?;
                appearance
                    .hiding
                    .hide_columns(first.saturating_sub(1)..attribute(element, "max").unwrap_or(first))?;
            }
            "c" => {
                let next =
                    (self.row.saturating_sub(1), self.cell.map_or(0, |(_, last)| last.saturating_add(1)));
                let cell =
                    attribute(element, "r").and_then(|reference: String| place(&reference)).unwrap_or(next);
                let format = attribute(element, "s").and_then(|style: usize| self.styles.get(style)?.clone());
                appearance.formats.extend(format.map(|format| (cell, format)));
                self.cell = Some(cell);
                self.may_be_empty = attribute(element, "t").is_some_and(|kind: String| kind == "str");
            }
            "f" => {
                appearance.uncalculated.extend(self.cell.filter(|_| !self.may_be_empty));
                appearance.placeholders.extend(self.cell.filter(|_| self.awaits_calculation));
            }
            "mergeCell" => {
                let range: String = attribute(element, "ref").unwrap_or_default();
                let ends = |(first, last)| Some((place(first)?, place(last)?.0));
                appearance.merged.extend(range.split_once(':').and_then(ends));
            }
            _ => {}
        }
        Ok(())
    }

    /// Notes the `text` of the value that a `cell` has stored.
    fn note_value(&mut self, cell: Position, text: &str) {
        let appearance = &mut self.appearance;
        appearance.uncalculated.remove(&cell);
        if text.trim().parse() != Ok(0.0) && appearance.placeholders.remove(&cell) {
            appearance.calculated_columns.insert(cell.1);
        }
        appearance.long_numbers.extend(is_long_number(text).then(|| (cell, text.to_owned())));
    }
}

fn appearance(package: &mut Package, sheet: &str) -> Result<Appearance> {
    let workbook = package.follow("", "Type", |kind| kind.ends_with("/officeDocument"))?;
    let id = package.look_up(&workbook, "name", |name| name == sheet, "id")?;
    let part = package.follow(&workbook, "Id", |other| other == id)?;
    let mut walk = XlsxWalk { styles: styles(package, &workbook)?, ..XlsxWalk::default() };
    package.walk(&workbook, |name, element| {
        walk.awaits_calculation |= name == "calcPr" && is_set(element, "fullCalcOnLoad");
        Ok(())
    })?;
    package.events(&part, |event| {
        match (event, walk.cell) {
            (Event::Start(element), _) => walk.start(&element)?,
            (Event::Text(text), Some(cell)) if walk.is_in_value => walk.note_value(cell, &text),
            (Event::End(end), _) => {
                // Rules for colours and validation have formulas too.
                walk.cell = walk.cell.filter(|_| end.local_name().as_ref() != "row");
                walk.is_in_value = false;
            }
            _ => {}
        }
        Ok(())
    })?;
    Ok(walk.appearance)
}
