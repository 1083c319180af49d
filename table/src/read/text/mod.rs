//! Delimited text, plain or packed, in any usual encoding.

mod dialect;
mod encoding;
mod source;
mod splitter;

use std::io::Read;

use anyhow::Result;
use encoding_rs::UTF_8;
use htree_support::mistake;

use super::cell::Cells;
use super::foreign;
use super::format::{FileForm, Format, Outline, Records, TEXT};
use super::table_file::TableFile;
use dialect::Dialect;
use source::Head;
pub(super) use source::TextSource;
use splitter::Splitter;

pub(super) struct TextFile {
    source: TextSource,
    separator: u8,
    outline: Outline,
}

/// Hands the file to `first_pass`. One that begins as UTF-8 is presumed to go on so, because that pass
/// fails at any cell that does not. Only then is the rest searched for its encoding.
pub(super) fn open<T>(
    input: &TableFile,
    source: TextSource,
    first_pass: impl Fn(TextFile) -> Result<T>,
) -> Result<T> {
    let refusal = |finding: &str| mistake!("{} {finding}", input.path.display());
    let (head, unreadable) = (source.head(), |error| source.unreadable(&error));
    source.check_expansion().map_err(unreadable)?;
    let read_as = |encoding, is_encoding_guessed| {
        let source = source.in_encoding(encoding);
        let mut start = Vec::new();
        source
            .decode(source.replay(&head))
            .take(encoding::START_BYTES)
            .read_to_end(&mut start)
            .map_err(unreadable)?;
        if let Some(finding) = foreign::by_text(&String::from_utf8_lossy(&start)) {
            return Err(refusal(finding));
        }
        let Dialect { separator, header } = Dialect::sniff(&source, &head, input)?;
        let form = FileForm {
            encoding: source.encoding.name().into(),
            separator: separator.into(),
            ..FileForm::structured(TEXT, header.line, None)
        };
        let outline = Outline {
            is_encoding_guessed,
            subheadings: header.subheadings,
            ..Outline::new(form, header.cells)
        };
        anyhow::Ok(TextFile { source, separator, outline })
    };

    let mut start = Vec::new();
    source.replay(&head).take(encoding::START_BYTES).read_to_end(&mut start).map_err(unreadable)?;
    if let Some(finding) = foreign::by_signature(&start) {
        return Err(refusal(&finding));
    }
    if let Some(known) = encoding::known(&start, input.encoding) {
        return first_pass(read_as(known, false)?);
    }
    if encoding::is_binary(&start) {
        return Err(refusal(
            "is not a text table, nor in another format that is read; save it as CSV or .xlsx",
        ));
    }

    if input.is_cellwise {
        return first_pass(read_as(UTF_8, false)?);
    }

    let mut failure = None;
    // A pass checks rows only, so the head must vouch for the header and the titles above it. A lenient pass checks nothing.
    if !head.is_whole_file
        && !input.is_lenient
        && encoding::may_be_utf8(&head.bytes)
        && let Ok(text) = read_as(UTF_8, false)
        && text.has_rows_in(&head)
    {
        match first_pass(text) {
            Ok(done) => return Ok(done),
            Err(error) => failure = Some(error),
        }
    }
    match encoding::legacy(source.replay(&head)).map_err(unreadable)? {
        Some(legacy) => first_pass(read_as(legacy, true)?),
        None => failure.map_or_else(|| first_pass(read_as(UTF_8, false)?), Err),
    }
}

impl TextFile {
    /// Whether a record below the header lies in `head`.
    fn has_rows_in(&self, head: &Head) -> bool {
        let mut records = Splitter::new(&self.source, Box::new(&head.bytes[..]), self.separator);
        loop {
            let line = records.line();
            match records.next(&mut Cells::default()) {
                Ok(true) if line <= self.outline.end_of_header() => {}
                Ok(is_record) => return is_record,
                Err(_) => return false,
            }
        }
    }
}

impl Format for TextFile {
    fn outline(&self) -> &Outline {
        &self.outline
    }

    fn records(&self) -> Result<Box<dyn Records + '_>> {
        let bytes = self.source.bytes().map_err(|error| self.source.unreadable(&error))?;
        Ok(Box::new(Splitter::new(&self.source, bytes, self.separator)))
    }
}
