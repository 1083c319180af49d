//! Excel's .xlsx. calamine reads the values, and does not say how they look, so that is read from the sheet's XML.

use std::collections::HashMap;
use std::io::Cursor;

use anyhow::{Context, Result};
use calamine::{Reader, SheetVisible, Xlsx};
use quick_xml::events::{BytesStart, Event};

use super::appearance::{Appearance, CodePattern, Position};
use super::choice::SheetChoice;
use super::package::{Package, attribute};
use super::sheet::SheetBuilder;

pub(super) fn read(bytes: &[u8], package: &mut Package, choice: &mut SheetChoice) -> Result<()> {
    let mut workbook = Xlsx::new(Cursor::new(bytes))?;
    for calamine::Sheet { name, visible, .. } in workbook.sheets_metadata().to_vec() {
        if !choice.wants(&name, visible != SheetVisible::Visible) {
            continue;
        }
        let Ok(mut reader) = workbook.worksheet_cells_reader(&name) else { continue };
        let appearance =
            if choice.input.is_unscreened { Appearance::default() } else { appearance(package, &name)? };
        let mut builder = SheetBuilder::new(&name);
        while let Some(cell) = reader.next_cell().ok().context("a cell is damaged")? {
            if let Some(entry) = appearance.entry(cell.get_position(), cell.get_value().clone().into()) {
                builder.push(cell.get_position(), entry)?;
            }
        }
        choice.offer(builder.finish(&appearance.hiding, choice.input.header_line)?);
    }
    Ok(())
}

/// A row or a column is also hidden by shrinking its `size` to nothing.
fn is_hidden(element: &BytesStart, size: &str) -> bool {
    attribute(element, "hidden").is_some_and(|flag: String| ["1", "true"].contains(&flag.trim()))
        || attribute(element, size) == Some(0.0)
}

/// The row and column of a reference such as `AB12`.
fn place(reference: &str) -> Option<Position> {
    let (letters, digits) = reference.split_at(reference.find(|c: char| c.is_ascii_digit())?);
    let add =
        |column: u32, letter: char| column.checked_mul(26)?.checked_add(letter.to_digit(36)?.checked_sub(9)?);
    Some((digits.parse::<u32>().ok()?.checked_sub(1)?, letters.chars().try_fold(0, add)?.checked_sub(1)?))
}

/// Each cell style's pattern.
fn patterns(package: &mut Package, workbook: &str) -> Result<Vec<Option<CodePattern>>> {
    let part = package.follow(workbook, "Type", |kind| kind.ends_with("/styles"));
    let Some(part) = part.ok().filter(|part| package.has(part)) else { return Ok(Vec::new()) };
    let (mut formats, mut styles, mut is_of_cells) = (HashMap::new(), Vec::new(), false);
    package.walk(&part, |name, element| {
        let id = || attribute::<u32>(element, "numFmtId");
        match name {
            "numFmt" => {
                _ = formats.insert(
                    id(),
                    attribute(element, "formatCode").and_then(|code: String| CodePattern::of(&code)),
                )
            }
            "cellXfs" | "cellStyleXfs" => is_of_cells = name == "cellXfs",
            "xf" if is_of_cells => styles.push(formats.get(&id()).cloned().flatten()),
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
    styles: Vec<Option<CodePattern>>,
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
                let pattern =
                    attribute(element, "s").and_then(|style: usize| self.styles.get(style)?.clone());
                appearance.patterns.extend(pattern.map(|pattern| (cell, pattern)));
                self.cell = Some(cell);
                self.may_be_empty = attribute(element, "t").is_some_and(|kind: String| kind == "str");
            }
            "f" if !self.may_be_empty => appearance.uncalculated.extend(self.cell),
            "mergeCell" => {
                let range: String = attribute(element, "ref").unwrap_or_default();
                let ends = |(first, last)| Some((place(first)?, place(last)?.0));
                appearance.merged.extend(range.split_once(':').and_then(ends));
            }
            _ => {}
        }
        Ok(())
    }
}

fn appearance(package: &mut Package, sheet: &str) -> Result<Appearance> {
    let workbook = package.follow("", "Type", |kind| kind.ends_with("/officeDocument"))?;
    let id = package.look_up(&workbook, "name", |name| name == sheet, "id")?;
    let part = package.follow(&workbook, "Id", |other| other == id)?;
    let mut walk = XlsxWalk { styles: patterns(package, &workbook)?, ..XlsxWalk::default() };
    package.events(&part, |event| {
        match (event, walk.cell) {
            (Event::Start(element), _) => walk.start(&element)?,
            (Event::Text(_), Some(cell)) if walk.is_in_value => {
                _ = walk.appearance.uncalculated.remove(&cell)
            }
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
