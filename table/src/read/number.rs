//! Numbers as people write them: either decimal mark, grouped digits, detection limits, money and percentages.

use std::borrow::Cow;

/// Larger values are not measurements.
const LARGEST: f64 = 1e18;

const CURRENCIES: [char; 9] = ['$', '€', '£', '¥', '₹', '₩', '₺', '₽', '₪'];

/// The character before a number's fraction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DecimalMark {
    /// A point, as in 1,234.5.
    Point,
    /// A comma, as in 1.234,5.
    Comma,
}

pub(super) fn is_in_range(value: f64) -> bool {
    value.abs() <= LARGEST
}

fn is_plain(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit() || matches!(byte, b'.' | b'-' | b'+' | b'e' | b'E'))
}

/// Splits `<0.02` into its sign of a detection limit and the rest.
pub(crate) fn split_limit(text: &str) -> (&str, &str) {
    let rest = text
        .strip_prefix(['<', '>', '≤', '≥'])
        .map_or(text, |rest| rest.strip_prefix('=').unwrap_or(rest).trim_start());
    text.split_at(text.len() - rest.len())
}

/// Splits `$12` and `12 %` into what stands before the number, the number, and what stands after it.
pub(crate) fn split_unit(text: &str) -> [&str; 3] {
    let start = text.strip_prefix(CURRENCIES).map_or(0, |rest| text.len() - rest.trim_start().len());
    let number = text[start..]
        .strip_suffix(|c| c == '%' || CURRENCIES.contains(&c))
        .map_or(&text[start..], str::trim_end);
    [&text[..start], number, &text[start + number.len()..]]
}

/// The digits of `whole` without its group separators, if those stand where they should.
fn ungrouped(whole: &str, other_mark: char) -> Option<String> {
    let groups: Vec<&str> =
        whole.split([other_mark, ' ', '\u{a0}', '\u{202f}', '\u{2009}', '\'', '’']).collect();
    let sound = match &groups[..] {
        // South Asian numbers have groups of two before the last.
        [first, middle @ .., last] => {
            (1..=3).contains(&first.len())
                && !first.starts_with('0')
                && last.len() == 3
                && [2, 3]
                    .iter()
                    .any(|&size| middle.iter().all(|group| group.len() == size && first.len() <= size))
        }
        _ => true,
    };
    sound.then(|| groups.concat())
}

impl DecimalMark {
    /// Trimmed `text` with a decimal point and no group separators, if it has the form of a number.
    pub(crate) fn rewrite(self, text: &str) -> Option<Cow<'_, str>> {
        if is_plain(text) && (self == Self::Point || !text.contains('.')) {
            return Some(text.into());
        }
        let (mark, other) = if self == Self::Point { ('.', ',') } else { (',', '.') };
        let [before, text, after] = split_unit(text);
        let (limit, signed) = split_limit(text);
        let digits = signed.strip_prefix(['-', '−', '+']).unwrap_or(signed);
        if !digits.starts_with(|c: char| c.is_ascii_digit() || c == mark) {
            return None;
        }
        let sign = signed[..signed.len() - digits.len()].replace('−', "-");
        let (whole, fraction) = digits
            .split_once(mark)
            .map_or((digits, String::new()), |(whole, fraction)| (whole, format!(".{fraction}")));
        let number = format!("{sign}{}{fraction}", ungrouped(whole, other)?);
        is_plain(&number).then(|| format!("{before}{limit}{number}{after}").into())
    }

    /// The value of trimmed `text`. A result at a detection limit counts as that limit.
    pub(crate) fn parse(self, text: &str) -> Option<f64> {
        let quick = if self == Self::Point { fast_float2::parse(text).ok() } else { None };
        quick
            .or_else(|| fast_float2::parse(split_limit(split_unit(&self.rewrite(text)?)[1]).1).ok())
            .filter(|&value| is_in_range(value))
    }
}

pub(super) fn under_either_mark(text: &str) -> Option<f64> {
    DecimalMark::Point.parse(text).or_else(|| DecimalMark::Comma.parse(text))
}

pub(crate) fn is_number(text: &str) -> bool {
    under_either_mark(text).is_some()
}

/// Whether `text` is like `(2.1)` or `2.1-`. In accounts these are negative, and elsewhere a remark or a grade, so they are given no value.
pub(crate) fn is_bookkeepers_negative(text: &str) -> bool {
    let bracketed = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
    bracketed.or(text.strip_suffix('-')).is_some_and(is_number)
}

/// Whether `text` is `Inf` or its kin, or a number too large to be anything else.
pub(crate) fn is_infinite(text: &str) -> bool {
    text.ends_with('∞')
        || fast_float2::parse(text)
            .is_ok_and(|value: f64| value.abs() > LARGEST && !text.bytes().all(|byte| byte.is_ascii_digit()))
}

#[cfg(test)]
mod tests {
    use super::DecimalMark::{Comma, Point};

    #[test]
    fn each_spelling_has_the_right_value_under_each_mark() {
        for (text, point, comma) in [
            ("63", Some(63.0), Some(63.0)),
            (".7", Some(0.7), None),
            ("1,5", None, Some(1.5)),
            ("0,125", None, Some(0.125)),
            ("1,234", Some(1234.0), Some(1.234)),
            ("1.234", Some(1.234), Some(1234.0)),
            ("1.234,5", None, Some(1234.5)),
            ("12,34,567.5", Some(1_234_567.5), None),
            ("−1\u{a0}234", Some(-1234.0), Some(-1234.0)),
            ("1,5E-3", None, Some(0.0015)),
            ("<0.02", Some(0.02), None),
            (">= 89", Some(89.0), Some(89.0)),
            ("$2,334.07", Some(2334.07), None),
            ("12,5 %", None, Some(12.5)),
            ("$", None, None),
            ("1.2.3", None, None),
            ("12 34", None, None),
            ("inf", None, None),
            ("NaN", None, None),
            ("-", None, None),
        ] {
            assert_eq!((Point.parse(text), Comma.parse(text)), (point, comma), "{text}");
        }
    }
}
