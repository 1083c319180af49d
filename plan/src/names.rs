//! When two spellings of a column's name, or of a category, mean the same.

use unicode_normalization::UnicodeNormalization;

/// These characters take up no room, and come along when text is pasted.
const INVISIBLE: [char; 4] = ['\u{200b}', '\u{200e}', '\u{200f}', '\u{feff}'];

/// A key that is equal for texts that look the same, but for their case and spaces.
pub fn name_key(name: &str) -> String {
    match name.is_ascii() {
        true => htree_model::name_key(name),
        false => htree_model::name_key(&String::from_iter(name.nfc().filter(|c| !INVISIBLE.contains(c)))),
    }
}

/// Whether two of the `labels` are one number with different zeros after its point, as the diagnoses 250.1 and 250.10 are.
pub fn have_telling_zeros<'a>(labels: impl IntoIterator<Item = &'a str>) -> bool {
    let mut seen = std::collections::HashMap::new();
    labels
        .into_iter()
        .filter_map(|label| Some((tidy_label(label), label.trim().split_once('.')?.1)))
        .any(|(tidy, fraction)| !fraction.is_empty() && *seen.entry(tidy).or_insert(fraction) != fraction)
}

/// A category's text without outer spaces, and a number without needless digits: `63.0` is `63`.
/// Leading zeros stay, because `01234` is a code.
pub fn tidy_label(label: &str) -> String {
    let label = label.trim();
    let (sign, digits) = label.strip_prefix('-').map_or(("", label), |digits| ("-", digits));
    match digits.split_once('.') {
        Some((whole, fraction))
            if digits.len() > 1
                && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit()) =>
        {
            let (whole, fraction) =
                (if whole.is_empty() { "0" } else { whole }, fraction.trim_end_matches('0'));
            match (whole, fraction) {
                ("0", "") => "0".to_owned(),
                (_, "") => format!("{sign}{whole}"),
                _ => format!("{sign}{whole}.{fraction}"),
            }
        }
        _ => label.to_owned(),
    }
}

/// A key that is equal for all spellings of one category.
pub fn label_key(label: &str) -> String {
    name_key(&tidy_label(label))
}

/// The candidate most like `word`.
pub fn nearest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let likeness = |candidate: &&str| strsim::jaro_winkler(&name_key(word), &name_key(candidate));
    candidates.into_iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_zeros_after_a_point_tell_labels_apart() {
        assert!(have_telling_zeros(["250.1", "486", "250.10"]) && have_telling_zeros(["250.0", "250.00"]));
        assert!(!have_telling_zeros(["63", "63.0", ".5", "0.5", "a.1", "a.10"]));
        assert_eq!(name_key("Gue\u{301}ri\u{200b}"), "gu\u{e9}ri");
    }

    #[test]
    fn spellings_of_one_label_share_a_key() {
        let keys = ["No ", "NO", "63.0", "63", ".70", "-0.0", "01234", "100", "1.2.3", "."].map(label_key);
        assert_eq!(keys, ["no", "no", "63", "63", "0.7", "0", "01234", "100", "1.2.3", "."]);
    }
}
