//! Which rows and columns of a sheet are hidden. calamine does not say, so they are read from the sheet's XML.

use std::collections::HashSet;
use std::io::{BufReader, Cursor};
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use zip::ZipArchive;

use super::MAX_ROWS;
use crate::read::fault::MAX_CELLS;

/// Both are counted from 0.
#[derive(Default)]
pub(super) struct Hiding {
    rows: HashSet<u32>,
    columns: Vec<bool>,
}

/// A workbook's zip file of XML parts.
struct Package<'a>(ZipArchive<Cursor<&'a [u8]>>);

fn attribute<T: FromStr>(element: &BytesStart, name: &str) -> Option<T> {
    let found = element
        .attributes()
        .with_checks(false)
        .flatten()
        .find(|found| found.key.local_name().as_ref() == name)?;
    found.normalized_value(XmlVersion::Implicit1_0).ok()?.parse().ok()
}

/// A row or a column is also hidden by shrinking its `size` to nothing.
fn is_hidden(element: &BytesStart, size: &str) -> bool {
    attribute(element, "hidden").is_some_and(|flag: String| ["1", "true"].contains(&flag.trim()))
        || attribute(element, size) == Some(0.0)
}

impl Package<'_> {
    /// Shows `each` the elements of a part, with their names.
    fn walk(&mut self, part: &str, mut each: impl FnMut(&str, &BytesStart) -> Result<()>) -> Result<()> {
        let is_part = |name: &str| name.replace('\\', "/").eq_ignore_ascii_case(part);
        let entry = self.0.file_names().position(|name| name.is_ok_and(|name| is_part(&name)));
        let entry = self.0.by_index(entry.context("a part of it is missing")?)?;
        let (mut reader, mut buffer) = (Reader::from_reader(BufReader::new(entry)), Vec::new());
        reader.config_mut().check_end_names = false;
        loop {
            // The parser's own message might quote a cell.
            match reader.read_event_into(&mut buffer).ok().context("its XML is damaged")? {
                Event::Start(element) | Event::Empty(element) => {
                    each(element.local_name().as_ref(), &element)?
                }
                Event::Eof => return Ok(()),
                _ => {}
            }
            buffer.clear();
        }
    }

    /// The attribute `wanted` of the first element whose attribute `key` `fits`.
    fn look_up(
        &mut self,
        part: &str,
        key: &str,
        fits: impl Fn(&str) -> bool,
        wanted: &str,
    ) -> Result<String> {
        let mut found = None;
        self.walk(part, |_, element| {
            if found.is_none() && attribute(element, key).is_some_and(|value: String| fits(&value)) {
                found = attribute(element, wanted);
            }
            Ok(())
        })?;
        found.context("a link between its parts is missing")
    }

    /// The part that `from` links to, by the relationship whose attribute `key` `fits`.
    fn follow(&mut self, from: &str, key: &str, fits: impl Fn(&str) -> bool) -> Result<String> {
        let (folder, name) = from.split_at(from.rfind('/').map_or(0, |slash| slash + 1));
        let target = self.look_up(&format!("{folder}_rels/{name}.rels"), key, fits, "Target")?;
        Ok(target.strip_prefix('/').map_or_else(|| format!("{folder}{target}"), String::from))
    }

    fn part_of(&mut self, sheet: &str) -> Result<String> {
        let workbook = self.follow("", "Type", |kind| kind.ends_with("/officeDocument"))?;
        let id = self.look_up(&workbook, "name", |name| name == sheet, "id")?;
        self.follow(&workbook, "Id", |other| other == id)
    }
}

impl Hiding {
    pub(super) fn read(workbook: &[u8], sheet: &str) -> Result<Self> {
        let mut package = Package(ZipArchive::new(Cursor::new(workbook))?);
        let mut hiding = Self { columns: vec![false; MAX_CELLS], ..Self::default() };
        let (part, mut row, mut ranges) = (package.part_of(sheet)?, 0u32, 0);
        package.walk(&part, |name, element| {
            if name == "row" {
                row = attribute(element, "r").unwrap_or(row.saturating_add(1));
                if (1..=MAX_ROWS).contains(&row) && is_hidden(element, "ht") {
                    hiding.rows.insert(row - 1);
                }
            } else if name == "col" && is_hidden(element, "width") {
                ranges += 1;
                ensure!(ranges <= MAX_CELLS, "it hides more columns than any sheet has");
                let first: usize = attribute(element, "min").context("a hidden column has no number")?;
                let last = attribute(element, "max").unwrap_or(first).min(MAX_CELLS);
                hiding.columns.get_mut(first.saturating_sub(1)..last).unwrap_or_default().fill(true);
            }
            Ok(())
        })?;
        Ok(hiding)
    }

    pub(super) fn has_row(&self, row: u32) -> bool {
        self.rows.contains(&row)
    }

    pub(super) fn has_column(&self, column: usize) -> bool {
        self.columns.get(column) == Some(&true)
    }
}
