//! What `site-agent audit` adds to the summary of one state folder's log: the total of all the site's private studies.

use std::path::Path;

use crate::privacy::Ledger;

/// A line on what the site of this `log`, or state folder, has spent. There is none if it has spent nothing.
pub fn total_spent(log: &Path) -> Option<String> {
    let folder = if log.is_dir() { log } else { log.parent()? };
    match Ledger::read(folder, None).map(|ledger| ledger.total(None)) {
        Ok(total) => (total.studies > 0).then(|| format!("\nIn all, this site has spent {total}.\n")),
        // A log can be verified on a machine that lacks the ledger.
        Err(error) => Some(format!("\nWarning: {error:#}.\n")),
    }
}
