//! One cell as a private study reads it, without a look at any other.

use foldhash::HashMap;
use htree_plan::names::{label_key, name_key};

use crate::profile::ColumnSpec;
use crate::read::DecimalMark::{Comma, Point};
use crate::read::{Cell, CellType, DecimalMark, MissingCodes};

/// A column's categories, by their text and by their key.
pub(super) struct CategoryLookup {
    by_text: HashMap<String, f32>,
    by_key: HashMap<String, f32>,
}

/// What is known of a file's decimal mark without its rows.
#[derive(Clone, Copy)]
pub(super) struct NumberForm {
    pub(super) given: Option<DecimalMark>,
    pub(super) separator: char,
}

/// What a private study makes of a cell. All but a value count as missing.
#[derive(Clone, Copy)]
pub(super) enum PrivateCell {
    /// A number, or the index of a category.
    Value(f32),
    Missing,
    /// A number whose comma may be a decimal mark or may part thousands.
    Ambiguous,
    /// Anything else that the study has no place for.
    Unreadable,
}

impl CategoryLookup {
    pub(super) fn new(labels: &[String]) -> Self {
        let keyed = |key: fn(&str) -> String| {
            labels.iter().enumerate().rev().map(|(index, label)| (key(label), index as f32)).collect()
        };
        Self { by_text: keyed(name_key), by_key: keyed(label_key) }
    }

    fn find(&self, text: &str) -> Option<f32> {
        self.by_text.get(&name_key(text)).or_else(|| self.by_key.get(&label_key(text))).copied()
    }
}

impl NumberForm {
    /// Only a file that has commas between its cells is taken to have none as decimal marks.
    fn is_ambiguous(self, cell: Cell) -> bool {
        self.given.is_none()
            && self.separator != ','
            && cell.text.contains(',')
            && cell.number(Point).zip(cell.number(Comma)).is_some_and(|(point, comma)| point != comma)
    }
}

/// The text of a typed number. A statistical file may give it a value label, and the plan may name either.
fn number_text(cell: Cell) -> Option<String> {
    if let CellType::Number(value) = cell.r#type { Some(value.to_string()) } else { None }
}

/// The patient whom a cell names, if any. No plan can make a key of a blank or of a usual spelling of "missing".
pub(super) fn patient_key<'c>(cell: Cell<'c>, spec: &ColumnSpec) -> Option<&'c str> {
    let (cell, usual) = (cell.trim(), MissingCodes::default());
    let is_missing = |text: &str| usual.contains(text) || spec.missing_codes.contains(text);
    // Two keys that are garbled could read the same.
    let is_keyless =
        cell.is_garbled() || is_missing(cell.text) || number_text(cell).is_some_and(|text| is_missing(&text));
    (!is_keyless).then_some(cell.text)
}

impl PrivateCell {
    /// Reads a cell of a column that holds these `labels`, or else numbers.
    pub(super) fn read(
        cell: Cell,
        spec: &ColumnSpec,
        labels: Option<&CategoryLookup>,
        form: NumberForm,
    ) -> Self {
        let (cell, settings) = (cell.trim(), &spec.settings);
        let number = number_text(cell);
        let texts = || [cell.text].into_iter().chain(number.as_deref());
        if texts().any(|text| spec.missing_codes.contains(text)) {
            return Self::Missing;
        }
        let value = match labels {
            Some(labels) => texts().find_map(|text| {
                let renamed = settings.labels.iter().find(|(from, _)| label_key(from) == label_key(text));
                labels.find(renamed.map_or(text, |(_, to)| to))
            }),
            None if form.is_ambiguous(cell) => return Self::Ambiguous,
            None => cell
                .number_preferring(form.given.unwrap_or(Point))
                .map(|number| (number * settings.factor + settings.offset) as f32),
        };
        value.map_or(Self::Unreadable, Self::Value)
    }

    pub(super) fn number(self) -> f32 {
        if let Self::Value(value) = self { value } else { f32::NAN }
    }
}
