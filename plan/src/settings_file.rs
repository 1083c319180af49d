//! TOML that people write, with errors that name file, line and remedy.

use anyhow::Result;
use htree_support::mistake;
use serde::de::DeserializeOwned;

use crate::names::nearest;

/// Parses `text`, which came from `origin`.
pub fn parse<T: DeserializeOwned>(text: &str, origin: &str) -> Result<T> {
    toml::from_str(text).map_err(|error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        mistake!("{origin}, line {line}: {}", advice(error.message()))
    })
}

/// The parser's `message` with a remedy. serde quotes an unknown word first, and then all that it knows.
fn advice(message: &str) -> String {
    let mut quoted = message.split('`').skip(1).step_by(2);
    let what = [("unknown field", "key"), ("unknown variant", "value")]
        .into_iter()
        .find(|(start, _)| message.starts_with(start));
    if let (Some((_, what)), Some(unknown)) = (what, quoted.next())
        && let Some(known) = nearest(unknown, quoted.clone())
    {
        return format!(
            "unknown {what} `{unknown}`; did you mean `{known}`? (known here: {})",
            quoted.collect::<Vec<_>>().join(", ")
        );
    }
    format!("{}; correct that line", message.trim())
}
