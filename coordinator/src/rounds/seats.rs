//! What the coordinator knows of each site since it started, and whether there is a quorum.

use std::collections::{BTreeMap, BTreeSet};

use htree_proto::identity::SiteName;
use htree_proto::wire::Offer;

#[derive(Default)]
pub(super) struct Seat {
    /// The run of the site's agent that was last heard; zero before the first.
    pub(super) run: u64,
    /// Present once this run has joined.
    pub(super) offers: Option<Vec<Offer>>,
    /// Whether a call of the site awaits its instruction.
    pub(super) is_listening: bool,
    /// Why the study has stopped waiting for the site. Its next report clears this.
    pub(super) absence: Option<String>,
    /// Whether the site has heard that the study failed.
    pub(super) is_told: bool,
}

/// A seat for every invited site.
#[derive(Default)]
pub(super) struct Seats(pub(super) BTreeMap<SiteName, Seat>);

impl Seats {
    pub(super) fn set_invited(&mut self, invited: BTreeSet<SiteName>) {
        self.0.retain(|site, _| invited.contains(site));
        invited.into_iter().for_each(|site| _ = self.0.entry(site).or_default());
    }

    pub(super) fn is_present(&self, site: &SiteName) -> bool {
        self.0.get(site).is_some_and(|seat| seat.offers.is_some() && seat.absence.is_none())
    }

    /// Whether the site is neither here nor given up on.
    pub(super) fn is_awaited(&self, site: &SiteName) -> bool {
        self.0.get(site).is_some_and(|seat| seat.offers.is_none() && seat.absence.is_none())
    }

    /// Stops waiting for a site.
    pub(super) fn excuse(&mut self, site: &SiteName, reason: &str) {
        if let Some(seat) = self.0.get_mut(site) {
            seat.absence = Some(reason.to_owned());
        }
    }

    /// Why a site that is not present is not.
    pub(super) fn absence(&self, site: &SiteName) -> &str {
        match self.0.get(site) {
            None => "revoked",
            Some(Seat { absence: Some(reason), .. }) => reason,
            Some(Seat { run: 0, .. }) => "not connected",
            Some(Seat { offers: None, .. }) => "reading its table",
            Some(_) => "came too late",
        }
    }
}
