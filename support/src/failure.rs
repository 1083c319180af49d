//! Telling the user's mistakes, which exit with code 2, from every other failure.

/// A mistake in the user's input or settings. The text names the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Mistake(pub String);

/// Makes an error of a [`Mistake`], from a format string.
#[macro_export]
macro_rules! mistake {
    ($($text:tt)*) => {
        anyhow::Error::new($crate::failure::Mistake(format!($($text)*)))
    };
}

/// Whether a character could steer a terminal: a control character other than a line break, or one that
/// changes the direction of text.
pub(crate) fn steers_terminal(character: char) -> bool {
    (character.is_control() && character != '\n')
        || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with everything that could steer a terminal spelled out. Line breaks stay.
pub fn printable(text: &str) -> String {
    let escaped = |character: char| match steers_terminal(character) {
        true => character.escape_default().to_string(),
        false => character.to_string(),
    };
    text.chars().map(escaped).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escape_sequences_are_spelled_out() {
        assert_eq!(printable("a\u{1b}[2J\né"), "a\\u{1b}[2J\né");
    }
}
