//! One attempt at one sum. Every phase of a study is a series of these.

use std::collections::BTreeSet;
use std::time::Duration;

use htree_proto::fixed_point::{OutOfRange, Sum};
use htree_proto::identity::SiteName;
use htree_proto::wire::instruction::Body;
use htree_proto::wire::{Ask, Share};

pub(super) struct Collection {
    ask: Ask,
    pub(super) roster: BTreeSet<SiteName>,
    /// The sites whose share has not arrived.
    pub(super) pending: BTreeSet<SiteName>,
    pub(super) deadline: Duration,
    /// Shares are added as they arrive, so memory does not grow with the sites.
    sum: Sum,
}

impl Collection {
    pub(super) fn new(ask: Ask, roster: BTreeSet<SiteName>, len: usize, deadline: Duration) -> Self {
        Self { ask, pending: roster.clone(), roster, deadline, sum: Sum::new(len) }
    }

    pub(super) fn instruction_for(&self, site: &SiteName) -> Option<Body> {
        self.pending.contains(site).then(|| Body::Ask(self.ask.clone()))
    }

    /// Ignores a share that is late or repeated. Returns `false` for one of the wrong size.
    pub(super) fn add(&mut self, site: &SiteName, share: &Share) -> bool {
        if share.attempt != self.ask.attempt || !self.pending.contains(site) {
            return true;
        }
        self.sum.add(&share.values) && self.pending.remove(site)
    }

    pub(super) fn total(self) -> Result<Vec<f64>, OutOfRange> {
        self.sum.decode()
    }
}
