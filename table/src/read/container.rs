//! Which format a file is in, by its first bytes.

use serde::{Deserialize, Serialize};

/// Enough of a file to tell its format.
pub(super) const SIGNATURE_BYTES: u64 = 32;

/// The kinds of file that are opened in different ways.
pub(super) enum Container {
    Text,
    /// .xlsx, .ods, or a zipped table.
    Zip,
    Binary(BinaryFormat),
}

/// The formats that are decoded in a process of their own.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum BinaryFormat {
    Parquet,
    Stata,
    Spss,
    SasTransport,
    Sas,
    Xls,
}

impl Container {
    pub(super) fn of(signature: &[u8]) -> Self {
        Self::Binary(match signature {
            [b'P', b'K', 3, 4, ..] => return Self::Zip,
            // A table whose first column is called PAR1 goes on with text.
            [b'P', b'A', b'R', b'1', next, ..] if !next.is_ascii_graphic() && !next.is_ascii_whitespace() => {
                BinaryFormat::Parquet
            }
            // Before release 13: the version, the byte order, and two fixed bytes.
            [102..=115, 0..=2, 1, 0, ..] => BinaryFormat::Stata,
            _ if signature.starts_with(b"<stata_dta>") => BinaryFormat::Stata,
            [b'$', b'F', b'L', b'2' | b'3', ..] => BinaryFormat::Spss,
            _ if signature.starts_with(b"HEADER RECORD*******LIB") => BinaryFormat::SasTransport,
            _ if signature.get(12..20) == Some(b"\xc2\xea\x81\x60\xb3\x14\x11\xcf") => BinaryFormat::Sas,
            [0xd0, 0xcf, 0x11, 0xe0, ..] => BinaryFormat::Xls,
            _ => return Self::Text,
        })
    }
}

impl BinaryFormat {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Parquet => "Parquet",
            Self::Stata => "Stata",
            Self::Spss => "SPSS",
            Self::SasTransport => "SAS transport",
            Self::Sas => "SAS",
            Self::Xls => "Excel 97",
        }
    }
}
