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

pub(crate) fn steers(c: char) -> bool {
    (c.is_control() && c != '\n') || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with everything that could steer a terminal spelled out. Line breaks stay.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if steers(c) { c.escape_default().to_string() } else { c.to_string() }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escape_sequences_are_spelled_out() {
        assert_eq!(printable("a\u{1b}[2J\né"), "a\\u{1b}[2J\né");
    }
}
