//! What one pass over a column's cells finds out, in bounded memory.

use foldhash::HashMap;
use htree_model::MAX_LABELS;

use super::dates::is_date;
use super::number_sketch::NumberSketch;
use super::occurrences::Occurrences;
use super::spec::ColumnSpec;
use crate::read::DecimalMark::{Comma, Point};
use crate::read::number::{is_infinite, split_limit, split_unit};
use crate::read::{Cell, CellType, Conventions, DecimalMark};

/// How many different spellings are kept, by what the column seems to hold.
const KEPT_FRACTIONS: usize = 32;
const KEPT_WHOLE_NUMBERS: usize = 512;
const KEPT_CATEGORIES: usize = 2 * MAX_LABELS;
/// A longer text is no category.
pub(crate) const LONGEST_LABEL: usize = 200;

/// The counts and samples from which a column's role is inferred.
#[derive(Default)]
pub(crate) struct ColumnProfile {
    pub(crate) missing: u64,
    pub(crate) recorded: u64,
    /// Numbers that can be read with one decimal mark only.
    pub(crate) points: Occurrences,
    pub(crate) commas: Occurrences,
    /// Numbers like `1.234` and `1,234`, whose value depends on the mark.
    pub(crate) unclear_points: Occurrences,
    pub(crate) unclear_commas: Occurrences,
    pub(crate) text: Occurrences,
    pub(crate) infinite: Occurrences,
    pub(crate) uncalculated: Occurrences,
    pub(crate) dates: u64,
    /// What stands before and after the first number that has a currency or a percent sign; and a number with another.
    pub(crate) unit: Option<[String; 2]>,
    pub(crate) other_units: Occurrences,
    /// The numbers that have no such sign, and the size of the largest.
    bare: Occurrences,
    largest_bare: f64,
    /// Whether some number is stored as a share, and shown as a percentage.
    has_stored_percentages: bool,
    /// How many cells are censored results, such as `<5`.
    pub(crate) limits: u64,
    pub(crate) has_leading_zeros: bool,
    pub(crate) has_foreign_text: bool,
    pub(crate) has_fractions: bool,
    /// The numbers as read with a decimal point, and with a decimal comma.
    values: [NumberSketch; 2],
    /// The first different spellings, each with its count and its rank by first appearance.
    pub(crate) spellings: HashMap<Box<str>, (u64, usize)>,
    /// Whether `spellings` is full, and has stopped counting.
    pub(crate) has_more_spellings: bool,
}

impl ColumnProfile {
    /// Counts a cell. If the column `may_be_categorical`, as many spellings are kept of numbers as of text.
    pub(crate) fn add(&mut self, cell: Cell, line: u64, spec: &ColumnSpec, may_be_categorical: bool) {
        let cell @ Cell { text, .. } = cell.trim();
        if cell.r#type == CellType::Uncalculated {
            self.uncalculated.note(line);
        }
        if spec.missing_codes.contains(text) {
            self.missing += 1;
            return;
        }
        self.recorded += 1;
        self.classify(cell, line, spec.conventions);
        if self.has_more_spellings {
            return;
        }
        let room = if may_be_categorical || self.text.any() || self.has_leading_zeros {
            KEPT_CATEGORIES
        } else if self.has_fractions && !self.commas.any() {
            KEPT_FRACTIONS
        } else {
            KEPT_WHOLE_NUMBERS
        };
        let rank = self.spellings.len();
        if let Some((count, _)) = self.spellings.get_mut(text) {
            *count += 1;
        } else if rank < room && text.len() <= LONGEST_LABEL {
            self.spellings.insert(text.into(), (1, rank));
        } else {
            self.has_more_spellings = true;
        }
    }

    fn classify(&mut self, cell: Cell, line: u64, conventions: Conventions) {
        let (text, bytes) = (cell.text, cell.text.as_bytes());
        if cell.r#type == CellType::Boolean {
            return self.text.note(line);
        }
        self.has_leading_zeros |= matches!(bytes, [b'0', _, ..] if bytes.iter().all(u8::is_ascii_digit));
        let point = cell.number(Point);
        // Only a point with three digits after it can be a group separator.
        let is_surely_point = point.is_some() && text.contains('.') && !matches!(bytes, [.., b'.', _, _, _]);
        let comma = if matches!(cell.r#type, CellType::Number(_)) {
            point
        } else if is_surely_point {
            None
        } else if point.is_some() && !text.contains(['.', ',']) {
            point
        } else {
            cell.number(Comma)
        };
        match (point, comma) {
            (Some(point), Some(comma)) if point == comma => {}
            (Some(_), Some(_)) if text.contains('.') => self.unclear_points.note(line),
            (Some(_), Some(_)) => self.unclear_commas.note(line),
            (Some(_), None) => self.points.note(line),
            (None, Some(_)) => self.commas.note(line),
            (None, None) => {
                if is_infinite(text) {
                    self.infinite.note(line);
                }
                self.dates += u64::from(cell.r#type == CellType::Time || is_date(text, conventions));
                self.has_foreign_text |= !text.is_ascii();
                return self.text.note(line);
            }
        }
        self.values
            .iter_mut()
            .zip([point, comma])
            .for_each(|(values, value)| value.into_iter().for_each(|value| values.add(value, line)));
        let size = point.or(comma).unwrap_or(0.0).abs();
        let has_unit = !matches!(bytes, [b'0'..=b'9', .., b'0'..=b'9'] | [_]) && self.note_unit(text, line);
        self.has_stored_percentages |= has_unit && cell.r#type != CellType::Text;
        if !has_unit && size > 0.0 {
            self.bare.note(line);
            self.largest_bare = self.largest_bare.max(size);
        }
        self.limits += u64::from(!split_limit(text).0.is_empty());
        self.has_fractions |= point.into_iter().chain(comma).all(|value| value != (value as i64) as f64);
    }

    /// Notes the currency or the percent sign of a number, and returns whether it has one.
    fn note_unit(&mut self, text: &str, line: u64) -> bool {
        let [before, _, after] = split_unit(text);
        let has_unit = !(before.is_empty() && after.is_empty());
        if has_unit {
            let first = self.unit.get_or_insert_with(|| [before, after].map(String::from));
            if first.concat().trim() != [before, after].concat().trim() {
                self.other_units.note(line);
            }
        }
        has_unit
    }

    pub(crate) fn has_percentages(&self) -> bool {
        self.unit.as_ref().is_some_and(|[_, after]| after.ends_with('%'))
    }

    /// The line of the first number without a percent sign, if those could be shares of 1 among percentages. In a workbook any could, since only a format sets them apart.
    pub(crate) fn share_among_percentages(&self) -> Option<u64> {
        let exceeds_one = self
            .values
            .iter()
            .any(|values| values.highest.first().is_some_and(|highest| highest.value > 1.0));
        let could_be_shares = self.has_stored_percentages || (self.largest_bare <= 1.0 && exceeds_one);
        (self.has_percentages() && self.bare.any() && could_be_shares).then_some(self.bare.line)
    }

    pub(crate) fn values(&self, mark: DecimalMark) -> &NumberSketch {
        &self.values[mark as usize]
    }

    /// The kept spellings and their counts, in order of first appearance.
    pub(crate) fn sample(&self) -> Vec<(&str, u64)> {
        let mut sample: Vec<_> = self.spellings.iter().collect();
        sample.sort_unstable_by_key(|(_, (_, rank))| rank);
        sample.into_iter().map(|(text, &(count, _))| (&**text, count)).collect()
    }
}
