//! What the coordinator knows of each site since its process started. None of it is stored.

use std::collections::{BTreeMap, BTreeSet};

use htree_plan::columns::Offer;
use htree_proto::identity::SiteName;
use htree_proto::wire::Standing;

use super::question::Decision;

/// What is known of the latest run of one site's agent.
#[derive(Default)]
pub(super) struct Session {
    /// The run of the site's agent that was last heard; zero before the first.
    pub(super) run: u64,
    /// The columns that the site offers, once this run has joined.
    pub(super) offers: Option<Vec<Offer>>,
    /// Whether a call of the site awaits its instruction.
    pub(super) is_listening: bool,
    /// Why the study has stopped waiting for the site. Its next report clears this.
    pub(super) absence: Option<String>,
    /// Whether the site has heard that the study failed.
    pub(super) knows_of_failure: bool,
    /// What the site last said of its study and its decisions, unless it has left since.
    pub(super) standing: Option<Standing>,
    /// What the site has said of this study, if that is a next one to it.
    pub(super) decision_on_study: Option<Decision>,
    /// Whether the site has said that it holds no model of this study, though it may once have stored one.
    pub(super) lacks_model: bool,
    /// The digest of the model that the site holds for an analysis.
    pub(super) held_model: String,
}

/// A session for every invited site.
#[derive(Default)]
pub(super) struct Sessions(BTreeMap<SiteName, Session>);

impl Sessions {
    /// Keeps a session for each of the `invited` sites, and for no other.
    pub(super) fn set_invited(&mut self, invited: BTreeSet<SiteName>) {
        self.0.retain(|site, _| invited.contains(site));
        invited.into_iter().for_each(|site| _ = self.0.entry(site).or_default());
    }

    pub(super) fn get(&self, site: &SiteName) -> Option<&Session> {
        self.0.get(site)
    }

    pub(super) fn get_mut(&mut self, site: &SiteName) -> Option<&mut Session> {
        self.0.get_mut(site)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&SiteName, &Session)> {
        self.0.iter()
    }

    /// The invited sites, sorted by name.
    pub(super) fn sites(&self) -> impl Iterator<Item = &SiteName> {
        self.0.keys()
    }

    /// Whether the site has joined, and the study has not stopped waiting for it.
    pub(super) fn is_present(&self, site: &SiteName) -> bool {
        self.0.get(site).is_some_and(|session| session.offers.is_some() && session.absence.is_none())
    }

    /// Whether the site has yet to join, and the study is still waiting for it.
    pub(super) fn is_awaited(&self, site: &SiteName) -> bool {
        self.0.get(site).is_some_and(|session| session.offers.is_none() && session.absence.is_none())
    }

    /// Whether the site has said where it stands, and has neither left nor been given up on since.
    pub(super) fn is_at_hand(&self, site: &SiteName) -> bool {
        self.0.get(site).is_some_and(|session| session.standing.is_some() && session.absence.is_none())
    }

    /// Forgets who has joined, because the sums are now for another job. Each site that is listening is waited for again.
    pub(super) fn begin_job(&mut self) {
        for session in self.0.values_mut() {
            session.offers = None;
            session.absence.take_if(|_| session.is_listening);
        }
    }

    /// Stops waiting for a site.
    pub(super) fn excuse(&mut self, site: &SiteName, reason: &str) {
        if let Some(session) = self.0.get_mut(site) {
            session.absence = Some(reason.to_owned());
        }
    }

    /// Why a site is missing from a roster, in a few words.
    pub(super) fn absence(&self, site: &SiteName) -> &str {
        match self.0.get(site) {
            None => "revoked",
            Some(Session { absence: Some(reason), .. }) => reason,
            Some(Session { run: 0, .. }) => "not connected",
            Some(Session { offers: None, .. }) => "reading its table",
            Some(_) => "came too late",
        }
    }
}
