//! The comparison of columns' names and categories' labels.

/// A key that is equal for all spellings of one name: it ignores case and outer spaces, and reads a run of
/// inner spaces as one.
pub fn name_key(name: &str) -> String {
    name.split_whitespace().collect::<Vec<_>>().join(" ").to_lowercase()
}
