//! One attempt at one sum: keys if the roster has none, then shares, then seeds if there are self masks.
//! A job is a series of these.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use htree_proto::fixed_point::{Accumulator, OutOfRange};
use htree_proto::identity::SiteName;
use htree_proto::wire::ask::Masks;
use htree_proto::wire::{Ask, Key, Rekey, Release, instruction, report};

use crate::job::RosterScope;

/// What every site of the roster must send next.
enum Awaited {
    /// Fresh keys for the masks, with those that have arrived.
    Keys(BTreeMap<SiteName, Key>),
    Shares,
    /// The seeds of the self masks.
    Seeds,
}

/// An attempt at a sum. It is abandoned if it loses a site of its roster.
pub(super) struct Collection {
    ask: Ask,
    scope: Option<RosterScope>,
    awaited: Awaited,
    pub(super) roster: BTreeSet<SiteName>,
    /// The sites whose key, share or seed has not arrived.
    pub(super) pending: BTreeSet<SiteName>,
    pub(super) deadline: Duration,
    /// Shares are added as they arrive, so memory does not grow with the sites.
    sum: Accumulator,
}

impl Collection {
    /// Asks for keys first, unless the roster `has_keys`. Their epoch takes the number of this attempt.
    pub(super) fn new(
        ask: Ask,
        scope: Option<RosterScope>,
        sum: Accumulator,
        roster: BTreeSet<SiteName>,
        has_keys: bool,
        deadline: Duration,
    ) -> Self {
        let awaited = if has_keys || ask.masks() == Masks::None {
            Awaited::Shares
        } else {
            Awaited::Keys(BTreeMap::new())
        };
        Self { ask, scope, awaited, pending: roster.clone(), roster, deadline, sum }
    }

    /// What to ask of `site`, unless it owes nothing. It is not sent the model again if that is its `held_model`.
    pub(super) fn instruction_for(&self, site: &SiteName, held_model: &str) -> Option<instruction::Body> {
        self.pending.contains(site).then(|| match self.awaited {
            Awaited::Keys(_) => {
                instruction::Body::Rekey(Rekey { epoch: self.ask.attempt, sites: self.roster.len() as u32 })
            }
            Awaited::Shares if held_model == self.ask.model_digest => {
                instruction::Body::Ask(Ask { model: Bytes::new(), ..self.ask.clone() })
            }
            Awaited::Shares => instruction::Body::Ask(self.ask.clone()),
            Awaited::Seeds => instruction::Body::Release(Release { attempt: self.ask.attempt }),
        })
    }

    /// Takes a site's key, share or seed, and ignores one that is late or repeated. Returns `false` for a
    /// share or seed of the wrong size.
    pub(super) fn add(&mut self, site: &SiteName, body: report::Body) -> bool {
        let attempt = self.ask.attempt;
        let has_right_size = match (&mut self.awaited, body) {
            _ if !self.pending.contains(site) => return true,
            (Awaited::Keys(keys), report::Body::Key(key)) if key.epoch == attempt => {
                keys.insert(site.clone(), key).is_none()
            }
            (Awaited::Shares, report::Body::Share(share)) if share.attempt == attempt => {
                self.sum.add(&share.values)
            }
            (Awaited::Seeds, report::Body::Seed(seed)) if seed.attempt == attempt => {
                seed.seed[..].try_into().map(|seed| self.sum.unmask(seed)).is_ok()
            }
            _ => return true,
        };
        has_right_size && self.pending.remove(site)
    }

    /// Once nobody is pending, asks for what comes next. Returns `false` if the sum is complete.
    pub(super) fn await_next(&mut self, deadline: Duration) -> bool {
        match std::mem::replace(&mut self.awaited, Awaited::Shares) {
            Awaited::Keys(keys) => self.ask.keys = keys.into_values().collect(),
            Awaited::Shares if self.ask.masks() == Masks::PairwiseAndSelf => self.awaited = Awaited::Seeds,
            Awaited::Shares | Awaited::Seeds => return false,
        }
        (self.pending, self.deadline) = (self.roster.clone(), deadline);
        true
    }

    /// The sum's scope, if the replies now awaited remove the last mask. They show the total even if they
    /// come late. Sums without masks hide nothing, but those of an analysis must still all be over one roster.
    pub(super) fn exposed_scope(&self, is_analysis: bool) -> Option<RosterScope> {
        let unmasks = match (&self.awaited, self.ask.masks()) {
            (Awaited::Shares, Masks::Pairwise) | (Awaited::Seeds, _) => true,
            (_, masks) => masks == Masks::None && is_analysis,
        };
        self.scope.filter(|_| unmasks)
    }

    /// The total of a complete sum.
    pub(super) fn total(self) -> Result<Vec<f64>, OutOfRange> {
        self.sum.decode()
    }
}
