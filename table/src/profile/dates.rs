//! Which texts are dates or times.

use std::borrow::Cow;

use crate::read::Conventions;

const MONTHS: [&str; 12] =
    ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"];

/// The number of the month whose English name begins the `word`.
pub(crate) fn month_number(word: &str) -> Option<u8> {
    let start = word.get(..3)?;
    (1..).zip(MONTHS).find(|(_, name)| name.eq_ignore_ascii_case(start)).map(|(number, _)| number)
}

/// A date with its month set apart, which it is not in SAS's `05MAR2020`, and in small letters, so that the T of `OCT` begins no time.
pub(crate) fn plain_date(text: &str, conventions: Conventions) -> Cow<'_, str> {
    let (before, rest) = text.split_at(text.find(|c: char| c.is_ascii_alphabetic()).unwrap_or(text.len()));
    let (month, after) = rest.split_at(rest.bytes().take_while(u8::is_ascii_alphabetic).count());
    // `DEC01-12` is more likely a code.
    let is_numbered = before.is_empty() && after.starts_with(|c: char| c.is_ascii_digit());
    match conventions.is_current() && month_number(month).is_some() && !is_numbered {
        true => format!("{before} {} {after}", month.to_ascii_lowercase()).into(),
        false => text.into(),
    }
}

/// Whether `text` is like `2024-03-01`, `1/3/24 10:30`, `10:30` or `1 Mar 2024`.
pub(super) fn is_date(text: &str, conventions: Conventions) -> bool {
    let text = plain_date(text, conventions);
    let parts: Vec<&str> =
        text.split(['-', '/', '.', ' ', ',', ':', 'T']).filter(|part| !part.is_empty()).take(3).collect();
    let digits = |part: &str, lengths: &[usize]| {
        lengths.contains(&part.len()) && part.bytes().all(|byte| byte.is_ascii_digit())
    };
    let (day, year) = (|part| digits(part, &[1, 2]), |part| digits(part, &[2, 4]));
    let word = |part: &str| (3..=12).contains(&part.len()) && part.chars().all(char::is_alphabetic);
    match parts[..] {
        [a, b, ..] if day(a) && digits(b, &[2]) && text[a.len()..].starts_with(':') => true,
        [a, b, c] => {
            (digits(a, &[4]) && (day(b) || word(b)) && day(c))
                || (year(c) && ((day(a) && (day(b) || word(b))) || (word(a) && day(b))))
        }
        [a, b] => digits(a, &[4]) && digits(b, &[2]) && ("1900".."2200").contains(&a) && b <= "12",
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_and_times_are_told_from_labels() {
        let is_date = |text| is_date(text, Conventions::Current);
        assert!(
            [
                "2024-03-01",
                "2024-03-01T10:30:00Z",
                "1/3/24 10:30",
                "01.03.2024",
                "9:05",
                "1 Mar 2024",
                "March 1, 2024",
                "2024-03",
                "05MAR2020",
                "5mar20",
                "05MAR2020:05:06:07"
            ]
            .into_iter()
            .all(is_date)
        );
        assert!(
            !["40-60", "1:2", "ICD-10", "120/80", "T1", "stage 2", ":1:23", "10MGX20", "1mar"]
                .into_iter()
                .any(is_date)
        );
        for month in MONTHS.map(str::to_uppercase) {
            let texts = [format!("14{month}2024"), format!("14-{month}-24"), format!("{month} 14, 2024")];
            assert!(texts.iter().all(|text| super::is_date(text, Conventions::Current)), "{month}");
        }
        assert!(!super::is_date("05MAR2020", Conventions::Release02));
    }
}
