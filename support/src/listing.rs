//! A list of names, as a sentence has it.

use std::borrow::Borrow;

/// So many names are given in full.
const SHOWN: usize = 15;

/// A few names in full, and a count of the rest.
pub fn listing(names: &[impl Borrow<str>]) -> String {
    match names.split_at_checked(SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}
