//! OpenDocument's .ods. calamine tells neither what is hidden nor what is merged, and trusts its counts of repeats.

use std::collections::HashSet;

use anyhow::{Context, Result, ensure};
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use super::appearance::Hiding;
use super::choice::SheetChoice;
use super::package::{Package, attribute};
use super::sheet::{SheetBuilder, SheetCell};
use super::value;
use crate::read::cell::CellType;
use crate::read::clock::{Clock, SECOND};
use crate::read::table_file::TableFile;

pub(super) const CONTENT: &str = "content.xml";
const MANIFEST: &str = "META-INF/manifest.xml";
/// A few bytes can ask for any number of cells or spaces. All repeats together may take so much memory,
const MOST_REPEATED: u64 = 256 << 20;
/// where a cell counts as so many bytes besides its text.
const CELL_BYTES: u64 = 24;

#[derive(Default)]
struct OdsWalk {
    /// The style that is being defined, and those that hide a sheet.
    style: String,
    hidden_styles: HashSet<String>,
    /// The current sheet, if it is wanted.
    sheet: Option<SheetBuilder>,
    hiding: Hiding,
    /// The next of the sheet's descriptions of columns, of its rows, and of a row's cells.
    column: u32,
    row: u32,
    cell: u32,
    row_repeats: u32,
    /// The current row's filled cells, each with its column and its repeats.
    filled: Vec<(u32, u32, SheetCell)>,
    open: Option<OpenCell>,
    /// How deep the walk is inside a comment or a drawing, whose text is not the cell's.
    aside: usize,
    repeated: u64,
}

struct OpenCell {
    element: BytesStart<'static>,
    /// Its paragraphs, if it has any.
    shown: Option<String>,
    is_in_paragraph: bool,
}

fn count(element: &BytesStart, name: &str) -> u32 {
    attribute(element, name).unwrap_or(1).max(1)
}

fn is_hidden(element: &BytesStart) -> bool {
    attribute(element, "visibility").is_some_and(|visibility: String| visibility != "visible")
}

/// The seconds of a duration such as `PT36H15M00S`.
fn seconds(duration: &str) -> Option<f64> {
    let (mut rest, mut seconds) = (duration.trim_start_matches(['-', 'P']).replace('T', ""), 0.0);
    for (letter, unit) in [('D', 86_400.0), ('H', 3600.0), ('M', 60.0), ('S', 1.0)] {
        if let Some((count, after)) = rest.split_once(letter) {
            seconds += unit * count.parse::<f64>().ok()?;
            rest = after.to_owned();
        }
    }
    Some(if duration.starts_with('-') { -seconds } else { seconds })
}

impl OpenCell {
    fn content(self, input: &TableFile) -> Option<(String, CellType)> {
        let text = |name| attribute::<String>(&self.element, name);
        let mut types = self.element.attributes();
        if types
            .with_checks(false)
            .flatten()
            .any(|found| found.key.local_name().as_ref() == "value-type" && found.value.as_ref() == "error")
        {
            return Some(value::error());
        }
        Some(match text("value-type").as_deref() {
            Some("percentage") if input.conventions.is_current() => {
                value::percentage(attribute(&self.element, "value")?)
            }
            Some("float" | "percentage" | "currency") => {
                let is_code = |shown: &String| {
                    shown.len() > 2
                        && shown.starts_with('0')
                        && shown.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-')
                };
                let digits = text("value").filter(|stored| value::is_long_number(stored));
                match self.shown.filter(is_code) {
                    Some(code) => (code, CellType::Text),
                    None => value::number(
                        attribute(&self.element, "value")?,
                        digits.as_deref(),
                        value::Precision::of(input),
                    ),
                }
            }
            Some("date") => {
                (text("date-value")?.trim_end_matches("T00:00:00").replace('T', " "), CellType::Time)
            }
            Some("time") => (
                Clock::Elapsed { unit: SECOND }.text(&seconds(&text("time-value")?)?.to_string())?,
                CellType::Time,
            ),
            Some("boolean") => value::boolean(text("boolean-value")? == "true"),
            _ => match text("string-value").or(self.shown) {
                None if text("formula").is_some() => (String::new(), CellType::Uncalculated),
                shown => (shown.unwrap_or_default(), CellType::Text),
            },
        })
    }
}

impl OdsWalk {
    fn allow(&mut self, bytes: u64) -> Result<()> {
        self.repeated = self.repeated.saturating_add(bytes);
        ensure!(self.repeated <= MOST_REPEATED, "its repeats unpack to more than {} MB", MOST_REPEATED >> 20);
        Ok(())
    }

    fn add_text(&mut self, text: &str) {
        if let Some(OpenCell { shown: Some(shown), is_in_paragraph: true, .. }) = &mut self.open {
            shown.push_str(text);
        }
    }

    fn start(&mut self, element: BytesStart, choice: &mut SheetChoice) -> Result<()> {
        let text = |name| attribute::<String>(&element, name).unwrap_or_default();
        match (element.local_name().as_ref(), &mut self.open) {
            ("p" | "h", Some(open)) => {
                open.shown = Some(open.shown.take().map_or(String::new(), |above| above + "\n"));
                open.is_in_paragraph = true;
            }
            (_, Some(OpenCell { is_in_paragraph: false, .. })) | ("shapes", _) => self.aside = 1,
            ("s", _) => {
                self.allow(count(&element, "c").into())?;
                self.add_text(&" ".repeat(count(&element, "c") as usize));
            }
            ("tab", _) => self.add_text("\t"),
            ("line-break", _) => self.add_text("\n"),
            ("style", _) => self.style = text("name"),
            ("table-properties", _) if text("display") == "false" => {
                _ = self.hidden_styles.insert(self.style.clone())
            }
            ("table", _) => {
                let is_wanted = choice.wants(&text("name"), self.hidden_styles.contains(&text("style-name")));
                (self.sheet, self.hiding) =
                    (is_wanted.then(|| SheetBuilder::new(&text("name"))), Hiding::default());
                (self.column, self.row, self.aside) = (0, 0, usize::from(!is_wanted));
            }
            ("table-column", _) => {
                let first = self.column;
                self.column = first.saturating_add(count(&element, "number-columns-repeated"));
                if is_hidden(&element) {
                    self.hiding.hide_columns(first..self.column)?;
                }
            }
            ("table-row", _) => {
                (self.cell, self.row_repeats) = (0, count(&element, "number-rows-repeated"));
                if is_hidden(&element) {
                    self.hiding.hide_rows(self.row..self.row.saturating_add(self.row_repeats))?;
                }
            }
            ("covered-table-cell", _) => {
                (self.cell, self.aside) =
                    (self.cell.saturating_add(count(&element, "number-columns-repeated")), 1);
            }
            ("table-cell", _) => {
                self.open = Some(OpenCell {
                    element: element.clone().into_owned(),
                    shown: None,
                    is_in_paragraph: false,
                });
            }
            _ => {}
        }
        Ok(())
    }

    fn end_cell(&mut self, cell: OpenCell, input: &TableFile) -> Result<()> {
        let repeats = count(&cell.element, "number-columns-repeated");
        let last_row = self.row.saturating_add(count(&cell.element, "number-rows-spanned") - 1);
        let (text, r#type) = cell.content(input).context("a cell is damaged")?;
        if !text.is_empty() || r#type == CellType::Uncalculated {
            let copies = u64::from(repeats) * u64::from(self.row_repeats.max(1)) - 1;
            self.allow(copies.saturating_mul(CELL_BYTES + text.len() as u64))?;
            self.filled.push((self.cell, repeats, SheetCell { text, r#type, last_row }));
        }
        self.cell = self.cell.saturating_add(repeats);
        Ok(())
    }

    fn end_row(&mut self) -> Result<()> {
        let (rows, filled) =
            (self.row..self.row.saturating_add(self.row_repeats), std::mem::take(&mut self.filled));
        self.row = rows.end;
        let Some(sheet) = self.sheet.as_mut().filter(|_| !filled.is_empty()) else { return Ok(()) };
        for row in rows {
            for &(first, repeats, ref entry) in &filled {
                (first..first.saturating_add(repeats))
                    .try_for_each(|column| sheet.push((row, column), entry.clone()))?;
            }
        }
        Ok(())
    }

    fn end(&mut self, name: &str, choice: &mut SheetChoice) -> Result<()> {
        match name {
            "p" | "h" => self.open.iter_mut().for_each(|open| open.is_in_paragraph = false),
            "table-cell" => self.open.take().map_or(Ok(()), |cell| self.end_cell(cell, choice.input))?,
            "table-row" => self.end_row()?,
            "table" => {
                let sheet = self.sheet.take().context("its XML is damaged")?;
                choice.offer(sheet.finish(&self.hiding, choice.input.header_line)?);
            }
            _ => {}
        }
        Ok(())
    }
}

pub(super) fn read(package: &mut Package, choice: &mut SheetChoice) -> Result<()> {
    if package.has(MANIFEST) {
        package.walk(MANIFEST, |name, _| {
            ensure!(name != "encryption-data", "it has a password; save a copy without one");
            Ok(())
        })?;
    }
    let mut walk = OdsWalk::default();
    package.events(CONTENT, |event| {
        match event {
            Event::Start(_) if walk.aside > 0 => walk.aside += 1,
            Event::End(_) if walk.aside > 0 => walk.aside -= 1,
            Event::Start(element) => walk.start(element, choice)?,
            Event::End(element) => walk.end(element.local_name().as_ref(), choice)?,
            Event::Text(text) => walk.add_text(&text),
            Event::GeneralRef(name) => {
                walk.add_text(&unescape(&format!("&{};", &*name)).ok().context("its XML is damaged")?)
            }
            _ => {}
        }
        Ok(())
    })
}
