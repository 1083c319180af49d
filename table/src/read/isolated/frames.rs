//! What a decoder writes to its parent: a tag, a length and so many bytes, again and again.

use std::io::{self, Read, Write};

use anyhow::{Context, Result, bail, ensure};

use crate::read::cell::{CellType, Cells};
use crate::read::format::Outline;

/// Frames are written and read in pieces of this size.
pub(super) const PIPE_BYTES: usize = 1 << 16;

/// It has no `Debug`, so that no value can reach a log.
pub(super) enum Frame {
    Outline(Box<Outline>),
    /// The line of the record whose cells are the frame's body.
    Record(u64),
    End,
    /// A whole message for the user.
    Refusal(String),
}

fn put(out: &mut impl Write, tag: u8, parts: &[&[u8]]) -> io::Result<()> {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    out.write_all(&[tag])?;
    out.write_all(&u32::try_from(length).map_err(io::Error::other)?.to_le_bytes())?;
    parts.iter().try_for_each(|part| out.write_all(part))
}

/// Makes `body` the body of a record's frame, in which each of its `cells` is framed in turn.
pub(super) fn pack_cells(cells: &Cells, body: &mut Vec<u8>) -> io::Result<()> {
    body.clear();
    (0..cells.len()).try_for_each(|cell| {
        let text = cells.bytes(cell);
        match cells.r#type(cell) {
            CellType::Text => put(body, b't', &[text]),
            CellType::Number(value) => put(body, b'n', &[&value.to_le_bytes(), text]),
            CellType::Time => put(body, b'd', &[text]),
            CellType::Boolean => put(body, b'b', &[text]),
            CellType::Error => put(body, b'e', &[text]),
            CellType::Uncalculated => put(body, b'u', &[text]),
        }
    })
}

/// Appends the cells in the `body` of a record's frame.
pub(super) fn unpack_cells(mut body: &[u8], cells: &mut Cells) -> Result<()> {
    while let Some((&[tag, length @ ..], rest)) = body.split_first_chunk::<5>() {
        let (cell, rest) =
            rest.split_at_checked(u32::from_le_bytes(length) as usize).context("a cell is cut short")?;
        match (tag, cell.split_first_chunk()) {
            (b't', _) => cells.push(cell, CellType::Text),
            (b'n', Some((&value, text))) => cells.push(text, CellType::Number(f64::from_le_bytes(value))),
            (b'd', _) => cells.push(cell, CellType::Time),
            (b'b', _) => cells.push(cell, CellType::Boolean),
            (b'e', _) => cells.push(cell, CellType::Error),
            (b'u', _) => cells.push(cell, CellType::Uncalculated),
            _ => bail!("the cell's type is unknown"),
        }
        body = rest;
    }
    Ok(())
}

impl Frame {
    /// Writes the frame. Only that of a record has a use for packed `cells`.
    pub(super) fn write(&self, cells: &[u8], out: &mut impl Write) -> io::Result<()> {
        match self {
            Self::Outline(outline) => put(out, b'O', &[&serde_json::to_vec(outline)?]),
            Self::Record(line) => put(out, b'L', &[cells, &line.to_le_bytes()]),
            Self::End => put(out, b'E', &[]),
            Self::Refusal(reason) => put(out, b'R', &[reason.as_bytes()]),
        }
    }

    /// The next frame. That of a record leaves its packed cells in `body`.
    pub(super) fn read(input: &mut impl Read, body: &mut Vec<u8>) -> Result<Self> {
        let mut head = [0; 5];
        input.read_exact(&mut head)?;
        let [tag, length @ ..] = head;
        let length = u32::from_le_bytes(length).into();
        body.clear();
        ensure!(input.take(length).read_to_end(body)? as u64 == length, "the frame is cut short");
        Ok(match (tag, body.split_last_chunk()) {
            (b'O', _) => Self::Outline(serde_json::from_slice(body)?),
            (b'L', Some((cells, &line))) => {
                body.truncate(cells.len());
                Self::Record(u64::from_le_bytes(line))
            }
            (b'E', _) => Self::End,
            (b'R', _) => Self::Refusal(str::from_utf8(body)?.to_owned()),
            _ => bail!("the frame is unknown"),
        })
    }
}
