//! Text that a spreadsheet would run.

use std::borrow::Cow;

/// Keeps text from becoming a formula when a CSV file is opened. A sign before a plain word, as in `+ve`, can
/// call nothing.
pub fn defused(text: &str) -> Cow<'_, str> {
    let is_harmless = |character: char| character.is_alphanumeric() || " +-/±.,:%".contains(character);
    let is_formula = match text.trim_start().split_at_checked(1) {
        Some(("=" | "@", _)) => true,
        Some(("+" | "-", rest)) => !rest.chars().all(is_harmless),
        _ => false,
    };
    if is_formula { format!("'{text}").into() } else { text.into() }
}

#[cfg(test)]
mod tests {
    use super::defused;

    #[test]
    fn only_what_could_run_is_defused() {
        for text in ["=1+1", " @cmd", "-SUM(A1)", "+cmd|' /C calc'!A0"] {
            assert_eq!(defused(text), format!("'{text}"));
        }
        for text in ["+ve", "-1.5", "++", "+/-", "a=b", "é"] {
            assert_eq!(defused(text), text);
        }
    }
}
