//! Formats whose columns have names and types: those of statistical programs, and Parquet. Their decoders push values,
//! which get here the text that the same table has as CSV.

mod parquet;
mod sas;
mod spss;
mod stata;

use std::collections::HashMap;
use std::fmt::Write;

use anyhow::Result;

pub(super) use self::parquet::read as parquet;
use super::cell::{Cells, Type};
use super::clock::Clock;
use super::format::{Form, Outline, Recipient};
use super::input::Input;
pub(super) use sas::{read as sas, read_transport as sas_transport};
pub(super) use spss::read as spss;
pub(super) use stata::read as stata;

/// From here on a number is written with an exponent.
const HUGE: f64 = 1e21;

#[derive(Default)]
pub(super) struct Variable {
    name: String,
    /// Value labels, by the text of their value.
    labels: HashMap<String, String>,
    clock: Option<Clock>,
}

pub(super) enum Value<'a> {
    /// Also a value that the file declares to be missing.
    Missing,
    Double(f64),
    /// Its text has no more digits than it holds.
    Single(f32),
    Whole(i128),
    Boolean(bool),
    Text(&'a str),
}

/// Takes a decoder's values, row by row.
pub(super) struct Sink<'a> {
    format: &'static str,
    recipient: &'a mut dyn Recipient,
    variables: Vec<Variable>,
    /// Whether each variable's labels cover all its values. Otherwise they only remark on a few, as on 999 among
    /// ages, and the values are used. It is empty before the first pass.
    is_labelled: Vec<bool>,
    /// Whether this pass only finds that out.
    is_surveying: bool,
    is_cellwise: bool,
    cells: Cells,
    text: String,
    line: u64,
}

/// `read` makes one pass over the file.
pub(super) fn decode(
    input: &Input,
    format: &'static str,
    read: fn(&Input, &mut Sink) -> Result<()>,
    recipient: &mut dyn Recipient,
) -> Result<()> {
    let (variables, is_labelled, cells, text) = Default::default();
    let mut sink = Sink {
        format,
        recipient,
        variables,
        is_labelled,
        is_surveying: false,
        is_cellwise: input.is_cellwise,
        cells,
        text,
        line: 0,
    };
    read(input, &mut sink)?;
    if sink.is_surveying { read(input, &mut sink) } else { Ok(()) }
}

impl Sink<'_> {
    /// `rows` is what the file states, or zero.
    fn begin(&mut self, variables: Vec<Variable>, rows: u64) -> Result<()> {
        anyhow::ensure!(!variables.is_empty(), "it has no columns");
        let is_first = self.is_labelled.is_empty();
        if is_first {
            self.is_labelled = variables.iter().map(|variable| !variable.labels.is_empty()).collect();
            let headings = variables.iter().map(|variable| variable.name.clone()).collect();
            self.recipient.begin(&Outline::new(Form::structured(self.format, 1, None), headings), rows)?;
        }
        anyhow::ensure!(variables.len() == self.is_labelled.len(), "it has changed");
        self.is_surveying = is_first && !self.is_cellwise && self.is_labelled.contains(&true);
        // Rows are numbered as the lines of the same table in CSV.
        (self.variables, self.line) = (variables, 2);
        Ok(())
    }

    fn push(&mut self, value: Value) -> Result<()> {
        let column = self.cells.len();
        self.text.clear();
        let r#type = value.write(&mut self.text)?;
        let Variable { labels, clock, .. } = &self.variables[column];
        let label = labels.get(&self.text).filter(|label| !label.trim().is_empty());
        self.is_labelled[column] &= label.is_some() || self.text.is_empty();
        let time =
            if let (Some(clock), Type::Number(count)) = (clock, r#type) { clock.text(count) } else { None };
        match (label.filter(|_| self.is_cellwise || self.is_labelled[column]), time) {
            (Some(label), _) if self.is_cellwise => self.cells.push(label.as_bytes(), r#type),
            (Some(label), _) => self.cells.push(label.as_bytes(), Type::Text),
            (None, Some(time)) => self.cells.push(time.as_bytes(), Type::Time),
            (None, None) => self.cells.push(self.text.as_bytes(), r#type),
        }
        if self.cells.len() == self.variables.len() {
            if !self.is_surveying {
                self.recipient.record(self.line, &self.cells)?;
            }
            self.cells.truncate(0);
            self.line += 1;
        }
        Ok(())
    }
}

impl Value<'_> {
    fn write(&self, text: &mut String) -> Result<Type> {
        match *self {
            Self::Missing => return Ok(Type::Text),
            Self::Double(value) if value.is_nan() => return Ok(Type::Text),
            Self::Single(value) if value.is_nan() => return Ok(Type::Text),
            Self::Text(own) => return Ok(text.write_str(own).map(|()| Type::Text)?),
            Self::Boolean(truth) => {
                return Ok(text.write_str(if truth { "TRUE" } else { "FALSE" }).map(|()| Type::Boolean)?);
            }
            Self::Double(value) if value.abs() >= HUGE || (value != 0.0 && value.abs() < HUGE.recip()) => {
                write!(text, "{value:e}")?
            }
            Self::Double(value) => write!(text, "{value}")?,
            Self::Single(value) => write!(text, "{value}")?,
            Self::Whole(value) => write!(text, "{value}")?,
        }
        Ok(Type::Number(text.parse()?))
    }
}
