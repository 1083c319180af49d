//! A workbook's zip file of XML parts.

use std::io::{BufReader, Cursor, Read};
use std::str::FromStr;

use anyhow::{Context, Result, ensure};
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use zip::{ZipArchive, ZipWriter};

use super::limits::MAX_WORKBOOK;

pub(super) struct Package<'a>(ZipArchive<Cursor<&'a [u8]>>);

pub(super) fn attribute<T: FromStr>(element: &BytesStart, name: &str) -> Option<T> {
    let found = element
        .attributes()
        .with_checks(false)
        .flatten()
        .find(|found| found.key.local_name().as_ref() == name)?;
    found.normalized_value(XmlVersion::Implicit1_0).ok()?.parse().ok()
}

impl<'a> Package<'a> {
    /// A zip's stated sizes cannot be trusted, so it is unpacked once into nothing.
    pub(super) fn open(bytes: &'a [u8]) -> Result<Self> {
        let (mut archive, mut room) = (ZipArchive::new(Cursor::new(bytes))?, MAX_WORKBOOK);
        for entry in 0..archive.len() {
            room -= std::io::copy(&mut archive.by_index(entry)?.take(room), &mut std::io::sink())?;
            ensure!(room > 0, "it unpacks to more than {} MB", MAX_WORKBOOK >> 20);
        }
        Ok(Self(archive))
    }

    /// The same parts in a new zip, if this one's two headers of some part differ. Spreadsheet programs go by the directory alone,
    /// but calamine refuses such a file, even for a timestamp.
    pub(super) fn repacked(&mut self) -> Result<Option<Vec<u8>>> {
        if self.0.validate_header_consistency().is_ok() {
            return Ok(None);
        }
        let mut copy = ZipWriter::new(Cursor::new(Vec::new()));
        for entry in 0..self.0.len() {
            copy.raw_copy_file(self.0.by_index_raw(entry)?)?;
        }
        Ok(Some(copy.finish()?.into_inner()))
    }

    fn find(&self, part: &str) -> Option<usize> {
        let is_part = |name: &str| name.replace('\\', "/").eq_ignore_ascii_case(part);
        self.0.file_names().position(|name| name.is_ok_and(|name| is_part(&name)))
    }

    pub(super) fn has(&self, part: &str) -> bool {
        self.find(part).is_some()
    }

    /// Shows `visit` the events of a part. An empty element has a start and an end.
    pub(super) fn events(&mut self, part: &str, mut visit: impl FnMut(Event) -> Result<()>) -> Result<()> {
        let entry = self.0.by_index(self.find(part).context("a part of it is missing")?)?;
        let (mut reader, mut buffer) = (Reader::from_reader(BufReader::new(entry)), Vec::new());
        (reader.config_mut().check_end_names, reader.config_mut().expand_empty_elements) = (false, true);
        loop {
            // The parser's own message might quote a cell.
            match reader.read_event_into(&mut buffer).ok().context("its XML is damaged")? {
                Event::Eof => return Ok(()),
                event => visit(event)?,
            }
            buffer.clear();
        }
    }

    /// Shows `visit` the elements of a part, with their names.
    pub(super) fn walk(
        &mut self,
        part: &str,
        mut visit: impl FnMut(&str, &BytesStart) -> Result<()>,
    ) -> Result<()> {
        self.events(part, |event| match event {
            Event::Start(element) => visit(element.local_name().as_ref(), &element),
            _ => Ok(()),
        })
    }

    /// The attribute `wanted` of the first element whose attribute `key` `fits`.
    pub(super) fn look_up(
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
    pub(super) fn follow(&mut self, from: &str, key: &str, fits: impl Fn(&str) -> bool) -> Result<String> {
        let (folder, name) = from.split_at(from.rfind('/').map_or(0, |slash| slash + 1));
        let target = self.look_up(&format!("{folder}_rels/{name}.rels"), key, fits, "Target")?;
        Ok(target.strip_prefix('/').map_or_else(|| format!("{folder}{target}"), String::from))
    }
}
