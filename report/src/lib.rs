//! Accounts of a study for people to read, as text and as HTML. Not a stable interface.

mod evaluation;
mod page;
pub mod plot;
mod site;
mod study;

pub use evaluation::{regressions_csv, text as evaluation_text};
pub use page::page;
pub use site::{ColumnSummary, Membership, Occasion, SiteReport, site_findings};
pub use study::{Live, StudyReport};

/// A few names in full, and a count of the rest.
pub fn listing(names: &[impl std::borrow::Borrow<str>]) -> String {
    const SHOWN: usize = 15;
    match names.split_at_checked(SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(", "), rest.len()),
        _ => names.join(", "),
    }
}

fn percent(share: f64) -> String {
    match format!("{:.0}%", 100.0 * share) {
        none if none == "0%" && share > 0.0 => "<1%".into(),
        all if all == "100%" && share < 0.999_999 => ">99%".into(),
        rounded => rounded,
    }
}

/// `12,345`
fn thousands(count: u64) -> String {
    match count {
        0..1000 => count.to_string(),
        _ => format!("{},{:03}", thousands(count / 1000), count % 1000),
    }
}

/// `1 cell`, `2 cells`
fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", thousands(count), if count == 1 { "" } else { "s" })
}
