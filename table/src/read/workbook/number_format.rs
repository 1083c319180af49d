//! The number formats that change what a cell says (ECMA-376, part 1, 18.8.30 and 18.8.31). calamine sees to those of dates.

use std::collections::HashMap;
use std::rc::Rc;

/// A format of fewer digits lines up measurements, and makes no code of them.
const FEWEST_DIGITS: usize = 3;
const LONGEST_PATTERN: usize = 40;
/// The formats `0%` and `0.00%`, which a workbook need not define.
const BUILT_IN_PERCENTAGES: [u32; 2] = [9, 10];

#[derive(Clone)]
pub(super) enum NumberFormat {
    /// A pattern such as `00000000` or `000-00-0000`, which shows a whole number as a code.
    Code(Rc<str>),
    /// It shows a hundred times the number.
    Percentage,
}

/// A workbook's formats, by their ids.
#[derive(Default)]
pub(super) struct NumberFormats(HashMap<u32, Option<NumberFormat>>);

/// Whether a format's `code` has a percent sign that is not just text.
fn is_percentage(code: &str) -> bool {
    let mut letters = code.chars();
    while let Some(letter) = letters.next() {
        match letter {
            '%' => return true,
            ';' => break,
            '"' => _ = letters.find(|&letter| letter == '"'),
            '[' => _ = letters.find(|&letter| letter == ']'),
            '\\' | '_' | '*' => _ = letters.next(),
            _ => {}
        }
    }
    false
}

impl NumberFormat {
    fn of(code: &str) -> Option<Self> {
        let pattern = code.split(';').next()?.replace(['\\', '"'], "");
        let is_code = pattern.len() <= LONGEST_PATTERN
            && pattern.matches('0').count() >= FEWEST_DIGITS
            && pattern.bytes().all(|byte| b"0-".contains(&byte));
        if is_code {
            Some(Self::Code(pattern.into()))
        } else {
            is_percentage(code).then_some(Self::Percentage)
        }
    }
}

impl NumberFormats {
    pub(super) fn define(&mut self, id: u32, code: &str) {
        self.0.insert(id, NumberFormat::of(code));
    }

    pub(super) fn get(&self, id: u32) -> Option<NumberFormat> {
        self.0
            .get(&id)
            .cloned()
            .unwrap_or(BUILT_IN_PERCENTAGES.contains(&id).then_some(NumberFormat::Percentage))
    }
}

/// The `digits` in the places of a `pattern`. Those for which it has no place stand before it.
pub(super) fn as_code(digits: &str, pattern: &str) -> String {
    let mut digits = digits.chars().rev();
    let fill = |place| if place == '0' { digits.next().unwrap_or('0') } else { place };
    let shown: Vec<char> = pattern.chars().rev().map(fill).collect();
    digits.rev().chain(shown.into_iter().rev()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_of_zeros_shows_a_code() {
        let show = |code, digits| match NumberFormat::of(code) {
            Some(NumberFormat::Code(pattern)) => Some(as_code(digits, &pattern)),
            _ => None,
        };
        assert_eq!(show("00000000", "1234").unwrap(), "00001234");
        assert_eq!(show("000\\-00;@", "1234").unwrap(), "012-34");
        assert_eq!(show("000", "12345").unwrap(), "12345");
        assert!(["0", "0.00", "#,##0", "General"].iter().all(|code| show(code, "1").is_none()));
    }

    #[test]
    fn a_percent_sign_that_is_text_scales_nothing() {
        assert!(["0%", "0.0\\ %", "[Red]0.00%;-0.00%"].into_iter().all(is_percentage));
        assert!(!["0\"%\"", "0.0\\%", "0_%", "[$%-409]0", "0.00"].into_iter().any(is_percentage));
    }
}
