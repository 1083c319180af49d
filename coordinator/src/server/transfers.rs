//! How many bytes have passed over each site's connections. A large message on a slow link is no report until all of it has arrived, so
//! only this shows that its site is at work.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use htree_proto::SLOWEST_LINK;
use htree_proto::identity::SiteName;

/// Fewer bytes than this may be keepalives and short messages, and show no transfer. The slowest link carries them in a quarter of a second.
const LEAST_TRANSFER: u64 = SLOWEST_LINK as u64 / 4;

#[derive(Clone, Default)]
pub(super) struct Transfers(Arc<Mutex<BTreeMap<SiteName, Arc<AtomicU64>>>>);

impl Transfers {
    /// The counter to which a `site`'s connections add their bytes.
    pub(super) fn counter(&self, site: SiteName) -> Option<Arc<AtomicU64>> {
        Some(self.0.lock().ok()?.entry(site).or_default().clone())
    }

    /// Each site that has transferred something since this last named it, with its bytes.
    pub(super) fn take(&self) -> Vec<(SiteName, u64)> {
        let Ok(counters) = self.0.lock() else { return Vec::new() };
        let active = counters.iter().filter(|(_, bytes)| bytes.load(Relaxed) >= LEAST_TRANSFER);
        active.map(|(site, bytes)| (site.clone(), bytes.swap(0, Relaxed))).collect()
    }

    /// Forgets a `site`'s bytes so far, because the message that they belong to has arrived.
    pub(super) fn settle(&self, site: &SiteName) {
        self.0
            .lock()
            .iter()
            .filter_map(|counters| counters.get(site))
            .for_each(|bytes| bytes.store(0, Relaxed));
    }
}
