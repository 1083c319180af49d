//! SPSS's .sav and .zsav, a row at a time, as the PSPP Developers Guide describes them. The crates that read them
//! bring Arrow along, which takes longer to compile than all other readers together.

mod cases;
mod dictionary;
mod words;

use std::fs::File;
use std::io::BufReader;

use anyhow::{Context, Result, ensure};

use super::collector::{Collector, Variable};
use crate::read::clock::{Clock, SECOND, YEAR_1582};
use crate::read::datum::Datum;
use crate::read::table_file::TableFile;
use cases::Cases;
use dictionary::{Dictionary, SEGMENT, VariableRecord};
use words::MISSING;

/// The codes of the display formats of dates, and of durations.
const CALENDARS: [u8; 10] = [20, 22, 23, 24, 28, 29, 30, 38, 39, 41];
const DURATIONS: [u8; 3] = [21, 25, 40];

impl Dictionary {
    fn text(&self, bytes: &[u8]) -> String {
        self.encoding.decode_without_bom_handling(bytes).0.trim_end_matches([' ', '\0']).to_owned()
    }

    /// A value's `bytes` as the text by which its label is found.
    fn key(&self, entry: &VariableRecord, bytes: &[u8]) -> String {
        match bytes.try_into() {
            Ok(word) if entry.width == 0 => self.order.double(word).to_string(),
            _ => self.text(bytes),
        }
    }

    fn variable(&self, entry: &VariableRecord) -> Variable {
        let labels = entry.labels.iter().map(|(value, label)| (self.key(entry, value), self.text(label)));
        let clock = match entry.format {
            format if CALENDARS.contains(&format) => Some(Clock::Calendar { epoch: YEAR_1582, unit: SECOND }),
            format if DURATIONS.contains(&format) => Some(Clock::Elapsed { unit: SECOND }),
            _ => None,
        };
        Variable { name: self.text(&entry.name), labels: labels.collect(), clock }
    }

    /// Pushes one value. `bytes` are the entry's part of a case.
    fn push(&self, entry: &VariableRecord, bytes: &[u8], collector: &mut Collector) -> Result<()> {
        if entry.width == 0 {
            let value = self.order.double(bytes.try_into()?);
            let is_missing = value == MISSING
                || entry.missing.iter().any(|code| code == bytes)
                || entry.missing_range.as_ref().is_some_and(|range| range.contains(&value));
            return collector.push(if is_missing { Datum::Missing } else { Datum::Double(value) });
        }
        let used = bytes.chunks(SEGMENT + 1).flat_map(|segment| segment.iter().take(SEGMENT));
        let text = self.text(&Vec::from_iter(used.take(entry.width).copied()));
        let is_missing = entry.missing.iter().any(|code| self.text(code) == text);
        collector.push(if is_missing { Datum::Missing } else { Datum::Text(&text) })
    }
}

pub(super) fn read(input: &TableFile, collector: &mut Collector) -> Result<()> {
    let mut file = BufReader::new(File::open(&input.path)?);
    let dictionary = Dictionary::read(&mut file, input.encoding)?;
    let variables = dictionary.entries.iter().map(|entry| dictionary.variable(entry));
    collector.begin(variables.collect(), dictionary.cases.unwrap_or(0))?;
    let mut case = vec![[0; 8]; dictionary.entries.iter().map(|entry| entry.words).sum()];
    let (mut cases, mut count) = (Cases::new(file, &dictionary)?, 0);
    while dictionary.cases != Some(count) && cases.next(&mut case)? {
        let mut rest = case.as_flattened();
        for entry in &dictionary.entries {
            dictionary.push(
                entry,
                rest.split_off(..8 * entry.words).context("a case is cut short")?,
                collector,
            )?;
        }
        count += 1;
    }
    ensure!(dictionary.cases.is_none_or(|stated| stated == count), "cases are missing");
    Ok(())
}
