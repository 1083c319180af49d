//! Which texts mean that a cell is missing.

use htree_plan::names::label_key;

use super::conventions::Conventions;
use super::number::is_number;

const USUAL: [&str; 9] = ["na", "n/a", "nan", "null", ".", "?", "??", "<na>", "\\n"];
const SHOWN_NULLS: [&str; 3] = ["(null)", "[null]", "<null>"];
/// Spreadsheet errors that end in neither `!` nor `?`.
const PLAIN_ERRORS: [&str; 14] = [
    "n/a",
    "na",
    "nv",
    "n/d",
    "n/b",
    "n.a.",
    "i/t",
    "n/e",
    "yok",
    "н/д",
    "saknas",
    "puuttuu",
    "hiányzik",
    "δ/υ",
];
const LONGEST_ERROR: usize = 24;

/// `#N/A`, `#DIV/0!`, `#BOŞ!` or `#####`, but not a category such as `#3` or `#hip`.
fn is_spreadsheet_error(text: &str) -> bool {
    text.strip_prefix('#').is_some_and(|rest| {
        let is_shouted = rest.chars().count() <= LONGEST_ERROR && !rest.chars().any(char::is_lowercase);
        (is_shouted && rest.ends_with(['!', '?']))
            || (rest.len() > 1 && rest.bytes().all(|byte| byte == b'#'))
            || PLAIN_ERRORS.contains(&rest.to_lowercase().as_str())
    })
}

/// `.a` to `.z` and `._`, as Stata and SAS write their further missing values, or a null as a database's client shows it.
fn is_extended(text: &str) -> bool {
    matches!(text.as_bytes(), [b'.', letter] if letter.is_ascii_alphabetic() || *letter == b'_')
        || SHOWN_NULLS.iter().any(|null| null.eq_ignore_ascii_case(text))
}

/// One column's spellings of "missing".
#[derive(Clone, Default)]
pub(crate) struct MissingCodes {
    /// The keys of texts that mean "missing" besides the usual ones.
    further: Vec<String>,
    /// The keys of usual spellings that are values in this column.
    exempt: Vec<String>,
    /// Whether every text that is no number means "missing" too.
    has_all_but_numbers: bool,
    conventions: Conventions,
}

/// `999,0` and `999.0` are both the code 999.
fn key(text: &str) -> String {
    label_key(&text.replace(',', "."))
}

impl MissingCodes {
    pub(crate) fn new(further: &[String], exempt: &[String], conventions: Conventions) -> Self {
        let keys = |texts: &[String]| texts.iter().map(|text| key(text)).collect();
        Self { further: keys(further), exempt: keys(exempt), has_all_but_numbers: false, conventions }
    }

    pub(crate) fn add_all_but_numbers(&mut self) {
        self.has_all_but_numbers = true;
    }

    /// Whether the plan or the settings say of `text` that it is a missing value, or that it is none.
    pub(crate) fn decides(&self, text: &str) -> bool {
        self.further.iter().chain(&self.exempt).any(|listed| *listed == key(text))
    }

    /// Whether `text`, which has no outer spaces, stands for a missing value.
    #[inline]
    pub(crate) fn contains(&self, text: &str) -> bool {
        if self.has_all_but_numbers && !is_number(text) {
            return true;
        }
        let Some(first) = text.bytes().next() else { return !self.exempt.iter().any(String::is_empty) };
        let is_usual = !first.is_ascii_digit()
            && first != b'-'
            && (USUAL.iter().any(|usual| usual.eq_ignore_ascii_case(text))
                || is_spreadsheet_error(text)
                || (is_extended(text) && self.conventions.is_current()));
        let listed = if is_usual { &self.exempt } else { &self.further };
        let as_number = || text.strip_suffix('%').filter(|_| self.conventions.is_current());
        is_usual
            != (!listed.is_empty()
                && [text].into_iter().chain(as_number()).any(|text| listed.contains(&key(text))))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_are_missing_and_the_plan_has_the_last_word() {
        let usual = MissingCodes::default();
        assert!(
            [
                "",
                "NA",
                "n/a",
                "NaN",
                "NULL",
                ".",
                "??",
                "#N/A",
                "#DIV/0!",
                "#BOŞ!",
                "#¡VALOR!",
                "#NV",
                ".a",
                ".Z",
                "._",
                "(null)",
                "[NULL]"
            ]
            .iter()
            .all(|text| usual.contains(text))
        );
        assert!(
            !["None", "0", "-", "#3", "#hip", "nap", ".5", ".ab"].iter().any(|text| usual.contains(text))
        );
        let planned = MissingCodes::new(&["0".into()], &["NA".into()], Conventions::Release02);
        assert!(!planned.contains(".a"));
        assert!(planned.contains("0.0") && planned.contains("?") && !planned.contains("NA"));
    }
}
