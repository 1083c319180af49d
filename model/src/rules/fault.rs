//! What is wrong with an expression, and where.

use std::fmt;

use crate::error::Error;

/// The position of a fault that lies at no one character.
pub(super) const AS_A_WHOLE: usize = 0;
/// An error quotes this many characters, from the position of the fault on.
const QUOTED_CHARACTERS: usize = 20;

/// What is wrong with an expression, and at which character, counted from 1.
#[derive(Debug)]
pub(super) struct Fault {
    pub(super) at: usize,
    pub(super) problem: String,
}

/// Fails with a `problem` at the character `at`.
pub(super) fn fault<T>(at: usize, problem: impl Into<String>) -> Result<T, Fault> {
    Err(Fault { at, problem: problem.into() })
}

impl Fault {
    /// The error for a fault in `text`, which has this `place` in the plan.
    pub(super) fn error(self, place: impl fmt::Display, text: &str) -> Error {
        let Self { at, problem } = self;
        let quoted = || String::from_iter(text.chars().skip(at - 1).take(QUOTED_CHARACTERS));
        let within = match (at != AS_A_WHOLE).then(quoted) {
            None => String::new(),
            Some(rest) if rest.is_empty() => format!(", at its end (character {at})"),
            Some(rest) => format!(", at character {at} ({rest:?})"),
        };
        Error::Unusable(format!("{place}{within}: {problem}"))
    }
}
