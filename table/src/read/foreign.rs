//! Files that are not read, and would otherwise pass for text or for damage. Each is named for what it is, with the remedy.

use super::container::Container;

/// Each format's signature, at its offset.
const SIGNATURES: [(usize, &[u8], &str); 15] = [
    (4, b"1AY&SY", "is packed with bzip2; unpack it first"),
    (0, b"\xfd7zXZ\0", "is packed with xz; unpack it first"),
    (0, b"\x28\xb5\x2f\xfd", "is packed with Zstandard; unpack it first"),
    (0, b"7z\xbc\xaf\x27\x1c", "is a 7-Zip archive; unpack it first"),
    (0, b"Rar!\x1a\x07", "is a RAR archive; unpack it first"),
    (257, b"ustar", "is a tar archive; unpack it first"),
    (0, b"ARROW1\0", "is an Arrow or Feather file; save the table as Parquet or CSV"),
    (0, b"SQLite format 3\0", "is an SQLite database; export the table as CSV"),
    (0, b"\0\x01\0\0Standard ", "is an Access database; export the table as CSV"),
    (0, b"X\n\0\0\0", "is an RDS file of R; save the table with write.csv"),
    (4, b"\nX\n\0\0\0", "is a workspace of R; save the table with write.csv"),
    (
        0,
        b"**COMPRESSED**",
        "was written by SAS's PROC CPORT; export the table with the XPORT engine, or as CSV",
    ),
    (8, b"ENCRYPTEDSAV", "is an SPSS file with a password; save a copy without one"),
    (0, b"%PDF-", "is a PDF document; export the table as CSV"),
    (0, b"{\\rtf", "is an RTF document; export the table as CSV"),
];
/// The length of the first page header follows it, in four bytes.
const ENCRYPTED_PARQUET: &[u8] = b"PARE";
/// A text that begins with a tag is markup if it has one of these. A header such as `<ID>,<AGE>` has none.
const MARKUP: [&str; 7] = ["<!doctype", "<?xml", "<html", "<meta", "<style", "<table", "</"];

/// What a file is and what to do about it, if its unpacked bytes have this `start` and are no text.
pub(super) fn by_signature(start: &[u8]) -> Option<String> {
    let has =
        |offset: usize, signature: &[u8]| start.get(offset..).is_some_and(|rest| rest.starts_with(signature));
    let is_text = |byte: &u8| byte.is_ascii_graphic() || byte.is_ascii_whitespace();
    let is_binary = start.iter().any(|byte| byte.is_ascii_control() && !is_text(byte));
    match Container::of(start) {
        Container::Zip => Some("holds a workbook or a zip file; unpack it first".into()),
        Container::Binary(format) => {
            Some(format!("holds a file in the format {}; unpack it first", format.name()))
        }
        Container::Text if has(0, ENCRYPTED_PARQUET) && start.get(6..8) == Some(b"\0\0") => {
            Some("is an encrypted Parquet file; export the table without encryption".into())
        }
        Container::Text => {
            // Further into a file, a signature could be a part of any word.
            let fits = |&(offset, signature, _): &(usize, &[u8], &str)| {
                has(offset, signature) && (offset == 0 || is_binary)
            };
            SIGNATURES.into_iter().find(fits).map(|(.., finding)| finding.into())
        }
    }
}

/// The same for a file whose decoded text has this `start`.
pub(super) fn by_text(start: &str) -> Option<&'static str> {
    let start = start.trim_start().to_lowercase();
    let is_markup = start.starts_with('<') && MARKUP.iter().any(|tag| start.contains(tag));
    let opening = String::from_iter(start.chars().filter(|c| !c.is_whitespace()).take(3));
    if is_markup || start.starts_with("mime-version:") {
        Some(
            "is a web page (HTML) or XML, whatever it is called; open it in a spreadsheet program, and save it as .xlsx or CSV",
        )
    } else {
        (opening.starts_with("{\"") || opening == "[{\"").then_some("is JSON; export the table as CSV")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn markup_and_json_are_told_from_headers() {
        assert!(
            ["\n<TABLE border=1><TR>", "<?xml version", "[\n {\"age\": 1}"]
                .iter()
                .all(|text| by_text(text).is_some())
        );
        assert!(
            ["<ID>,<AGE>\n1,<5", "note\n<b>x</b>", "[age],[sex]"].iter().all(|text| by_text(text).is_none())
        );
        assert!(by_signature(format!("{:257}ustard", "m").as_bytes()).is_none());
    }
}
