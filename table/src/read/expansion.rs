//! How far a packed file may expand. Rare flags pack as well as any bomb, so a file is judged by the table that it holds.

use std::io::{self, Read};

/// A table that needs no more than this is read however well it packs.
pub(super) const ALWAYS_READ: u64 = 2 << 30;
/// What a study keeps in memory for each row, and for each cell.
const ROW_BYTES: u64 = 64;
const CELL_BYTES: u64 = 4;
/// So much of a cell's text takes no time worth counting.
const FREE_TEXT_BYTES: u64 = 8;
/// A cell of a text takes at least one character and one separator.
const LEAST_TEXT_OF_A_CELL: u64 = 2;
/// Beyond [`ALWAYS_READ`], packed text may unpack to so many times its size. Most tables shrink to a tenth or so.
const MAX_TEXT_EXPANSION: u64 = 200;

/// The memory that so many `rows` and `cells` need, plus the part of their `text` that costs time.
pub(super) fn footprint(rows: u64, cells: u64, text: u64) -> u64 {
    let long_text = text.saturating_sub(cells.saturating_mul(FREE_TEXT_BYTES));
    rows.saturating_mul(ROW_BYTES).saturating_add(cells.saturating_mul(CELL_BYTES)).saturating_add(long_text)
}

/// Why a file is refused that exceeds both [`ALWAYS_READ`] and this `multiple` of its size.
pub(super) fn excess(multiple: u64) -> String {
    format!(
        "it unpacks to more than {multiple} times its size, and its table would need over {} GB",
        ALWAYS_READ >> 30
    )
}

/// Unpacked text, which ends in an error once it has expanded too far.
pub(super) struct LimitedText<R> {
    bytes: R,
    packed_size: u64,
    read: u64,
    lines: u64,
}

impl<R> LimitedText<R> {
    pub(super) fn new(bytes: R, packed_size: u64) -> Self {
        Self { bytes, packed_size, read: 0, lines: 0 }
    }
}

impl<R: Read> Read for LimitedText<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.read / MAX_TEXT_EXPANSION > self.packed_size
            && footprint(self.lines, self.read / LEAST_TEXT_OF_A_CELL, 0) > ALWAYS_READ
        {
            return Err(io::Error::other(excess(MAX_TEXT_EXPANSION)));
        }
        let read = self.bytes.read(buffer)?;
        self.read += read as u64;
        self.lines += buffer[..read].iter().filter(|&&byte| byte == b'\n' || byte == b'\r').count() as u64;
        Ok(read)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn many_rare_flags_are_no_bomb_but_as_many_rows_are() {
        let of_flags = |rows: u64, columns: u64| footprint(rows, rows * columns, 5 * rows * columns);
        assert!(of_flags(500_000, 1000) < ALWAYS_READ && of_flags(100_000_000, 1) > ALWAYS_READ);
        assert!(footprint(3000, 3000, 3000 << 20) > ALWAYS_READ);
    }
}
