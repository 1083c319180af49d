//! Telling, from one run to the next, that a table would be read as it was.

use std::fs::File;

use anyhow::Result;
use htree_support::files;
use htree_table::{DecimalMark, TableFile};

use crate::privacy::Policy;

/// A digest of the `input`'s files, and of all else that decides how they are read.
pub(super) fn fingerprint(input: &TableFile, policy: &Policy) -> Result<String> {
    let TableFile { encoding, separator, decimal, header_line, sheet, .. } = input;
    let has_comma = decimal.map(|mark| mark == DecimalMark::Comma);
    let flags = (encoding.map(|encoding| encoding.name()), separator, has_comma, header_line, sheet);
    let mut all = blake3::Hasher::new();
    all.update(&htree_proto::pack(&(flags, policy.way_of_reading()))?);
    for path in input.files() {
        let digest =
            File::open(path).and_then(|file| Ok(blake3::Hasher::new().update_reader(file)?.finalize()));
        all.update(digest.map_err(|error| files::explain("read", path, &error))?.as_bytes());
    }
    Ok(all.finalize().to_string())
}
