//! What a decoder writes to its parent: a tag, a length and so many bytes, again and again.

use std::io::{self, BufRead, Read, Write};

use anyhow::{Result, bail};

use crate::read::cell::{CellType, Cells};
use crate::read::format::Outline;

/// Any frame but that of a cell. It has no `Debug`, so that no value can reach a log.
pub(super) enum Frame {
    Outline(Box<Outline>),
    /// The record on this line follows.
    Line(u64),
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

pub(super) fn write_cell(out: &mut impl Write, text: &[u8], r#type: CellType) -> io::Result<()> {
    match r#type {
        CellType::Text => put(out, b't', &[text]),
        CellType::Number(value) => put(out, b'n', &[&value.to_le_bytes(), text]),
        CellType::Time => put(out, b'd', &[text]),
        CellType::Boolean => put(out, b'b', &[text]),
        CellType::Error => put(out, b'e', &[text]),
        CellType::Uncalculated => put(out, b'u', &[text]),
    }
}

impl Frame {
    pub(super) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        match self {
            Self::Outline(outline) => put(out, b'O', &[&serde_json::to_vec(outline)?]),
            Self::Line(line) => put(out, b'L', &[&line.to_le_bytes()]),
            Self::End => put(out, b'E', &[]),
            Self::Refusal(reason) => put(out, b'R', &[reason.as_bytes()]),
        }
    }

    /// The next frame, after the cells before it have been appended to `cells`.
    pub(super) fn read(input: &mut impl BufRead, cells: &mut Cells) -> Result<Self> {
        let (mut head, mut body) = ([0; 5], Vec::new());
        loop {
            input.read_exact(&mut head)?;
            let [tag, length @ ..] = head;
            let length = u32::from_le_bytes(length).into();
            body.clear();
            if input.by_ref().take(length).read_to_end(&mut body)? as u64 != length {
                bail!("the frame is cut short");
            }
            match (tag, body.split_first_chunk()) {
                (b't', _) => cells.push(&body, CellType::Text),
                (b'n', Some((&value, text))) => cells.push(text, CellType::Number(f64::from_le_bytes(value))),
                (b'd', _) => cells.push(&body, CellType::Time),
                (b'b', _) => cells.push(&body, CellType::Boolean),
                (b'e', _) => cells.push(&body, CellType::Error),
                (b'u', _) => cells.push(&body, CellType::Uncalculated),
                (b'O', _) => return Ok(Self::Outline(serde_json::from_slice(&body)?)),
                (b'L', Some((&line, _))) => return Ok(Self::Line(u64::from_le_bytes(line))),
                (b'E', _) => return Ok(Self::End),
                (b'R', _) => return Ok(Self::Refusal(String::from_utf8(body)?)),
                _ => bail!("the frame is unknown"),
            }
        }
    }
}
