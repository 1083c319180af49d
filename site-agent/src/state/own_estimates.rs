//! The site's own coefficients for `heterogeneity`. They are made during the sums, wait in a file for the results, and are never sent.

use std::path::PathBuf;

use anyhow::Result;
use htree_model::SiteEstimate;
use htree_support::files::{self, Access};

/// The name of the file, in the state folder for a study and in a question's folder for that.
pub(super) const OWN_ESTIMATES: &str = "own_estimates.json";

/// The file of one study or question.
pub(crate) struct OwnEstimates {
    pub(super) path: PathBuf,
    /// What they belong to. A file with another owner is left from earlier.
    pub(super) owner: String,
}

impl OwnEstimates {
    /// There are none if the file is lost or damaged.
    pub(crate) fn read(&self) -> Vec<SiteEstimate> {
        let stored = files::read(&self.path)
            .ok()
            .and_then(|bytes| serde_json::from_slice::<(String, Vec<SiteEstimate>)>(&bytes).ok());
        stored.filter(|(owner, _)| *owner == self.owner).map_or(Vec::new(), |(_, estimates)| estimates)
    }

    /// Stores some `estimates`, in place of any earlier ones of their regressions.
    pub(crate) fn add(&self, estimates: Vec<SiteEstimate>) -> Result<()> {
        let mut all = self.read();
        all.retain(|known| estimates.iter().all(|new| new.analysis != known.analysis));
        all.extend(estimates);
        self.path.parent().into_iter().try_for_each(|folder| files::create_folder(folder, Access::Owner))?;
        files::write(&self.path, serde_json::to_vec(&(&self.owner, all))?, Access::Owner)
    }
}
