//! Counts and shares, formatted for a sentence.

/// A whole percentage, which is 0% or 100% only for none or all.
pub(crate) fn percent(share: f64) -> String {
    match format!("{:.0}%", 100.0 * share) {
        none if none == "0%" && share > 0.0 => "<1%".into(),
        all if all == "100%" && share < 0.999_999 => ">99%".into(),
        rounded => rounded,
    }
}

/// A count with commas between its thousands, such as `12,345`.
pub(crate) fn thousands(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", thousands(count / 1000), count % 1000),
    }
}

/// A count with its noun in the right number, such as `1 cell` or `2 cells`.
pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", thousands(count), if count == 1 { "" } else { "s" })
}
