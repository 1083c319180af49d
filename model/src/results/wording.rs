//! Phrases that several warnings share.

/// The `names` in quotes and joined by "and"; `None` if there are none.
pub(crate) fn quoted(names: impl IntoIterator<Item = impl AsRef<str>>) -> Option<String> {
    let names = Vec::from_iter(names.into_iter().map(|name| format!("{:?}", name.as_ref())));
    (!names.is_empty()).then(|| names.join(" and "))
}
