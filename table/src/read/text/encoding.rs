//! Which encoding a text is in.

use std::io::{self, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

use super::source::HEAD_BYTES;

/// How much of a file's start is searched for zero bytes.
pub(super) const START_BYTES: u64 = 4096;
/// In UTF-16, more than one byte in so many is the zero half of an ASCII character,
const HIGH_ZEROS_ONE_IN: usize = 4;
/// and fewer than one in so many is a zero in the other half.
const LOW_ZEROS_ONE_IN: usize = 20;
/// With more zeros than one byte in so many, anything else is no text.
const BINARY_ZEROS_ONE_IN: usize = 100;
/// With more sound characters beyond ASCII than this for each bad byte, a text is damaged UTF-8.
const SOUND_PER_DAMAGED: usize = 2;

/// The encoding that a byte-order mark names, or else the user, or else that of UTF-16 without its mark.
pub(super) fn known(start: &[u8], given: Option<&'static Encoding>) -> Option<&'static Encoding> {
    Encoding::for_bom(start).map(|(marked, _)| marked).or(given).or_else(|| unmarked_utf16(start))
}

fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let zeros = |first: usize| start.iter().skip(first).step_by(2).filter(|&&byte| byte == 0).count();
    [(UTF_16LE, 1), (UTF_16BE, 0)]
        .into_iter()
        .find(|&(_, high)| {
            HIGH_ZEROS_ONE_IN * zeros(high) > start.len() && LOW_ZEROS_ONE_IN * zeros(1 - high) < start.len()
        })
        .map(|(encoding, _)| encoding)
}

pub(super) fn is_binary(start: &[u8]) -> bool {
    BINARY_ZEROS_ONE_IN * start.iter().filter(|&&byte| byte == 0).count() > start.len()
}

/// Whether `head` is UTF-8, but for a character that its end may cut short.
pub(super) fn may_be_utf8(head: &[u8]) -> bool {
    str::from_utf8(head).err().is_none_or(|error| error.error_len().is_none())
}

/// The likeliest legacy code page, unless the text is UTF-8. The first byte that is not may be anywhere.
pub(super) fn legacy(mut bytes: impl Read) -> io::Result<Option<&'static Encoding>> {
    let (mut chunk, mut has_utf8) = (Vec::new(), false);
    loop {
        let is_last = bytes.by_ref().take(HEAD_BYTES).read_to_end(&mut chunk)? == 0;
        match str::from_utf8(&chunk) {
            Ok(_) if is_last => return Ok(None),
            Ok(text) => {
                has_utf8 |= !text.is_ascii();
                chunk.clear();
            }
            Err(error) if error.error_len().is_none() && !is_last => drop(chunk.drain(..error.valid_up_to())),
            Err(_) => break,
        }
    }
    // UTF-8 with a damaged byte is still UTF-8. Read as anything else, all its accents would be wrong.
    let count = |(sound, damaged), part: std::str::Utf8Chunk| {
        (sound + part.valid().chars().filter(|c| !c.is_ascii()).count(), damaged + part.invalid().len())
    };
    let (sound, damaged) = chunk.utf8_chunks().fold((0, 0), count);
    if has_utf8 || sound > SOUND_PER_DAMAGED * damaged {
        return Ok(None);
    }
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    detector.feed(&chunk, false);
    Ok(Some(detector.guess(None, Utf8Detection::Deny)))
}
