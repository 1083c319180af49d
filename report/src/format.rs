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

/// A p-value as journals print it.
pub(crate) fn p_value(p: f64) -> String {
    match p {
        ..0.001 => "<0.001".into(),
        ..0.1 => format!("{p:.3}"),
        _ => format!("{p:.2}"),
    }
}

/// A number with the digits that a cell holds, and no zeros at its end.
pub(crate) fn plain(value: f64) -> String {
    (value as f32).to_string()
}

/// A number in full, for other programs. A tiny one has an exponent in place of its many zeros.
pub(crate) fn number(value: f64) -> String {
    if value != 0.0 && value.abs() < 1e-6 { format!("{value:e}") } else { value.to_string() }
}
