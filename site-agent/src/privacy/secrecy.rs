//! Keeping a site's shares hidden: whom it masks them with, and which sums it lets be seen.

use anyhow::{Context, Result};
use htree_model::Phase;
use htree_proto::masks::{Masker, roster_digest};
use htree_proto::wire::ask::Masks;
use htree_proto::wire::{Ask, Key, Seed, Share};

use super::policy::Policy;
use super::refusal::Refusal;
use crate::state::StateFolder;

const IN_A_PAIR: &str = "this sum has two sites, so each can work out the other's part; set `min_peers = 2` in a --policy file to refuse that";

/// A topic, and the digest of the roster that is asked about it.
type Exposure = (Phase, [u8; 32]);

/// A site's key for the current roster, and what it has promised to let be seen.
#[derive(Default)]
pub(crate) struct Secrecy {
    masker: Option<Masker>,
    /// The latest attempt, and what releasing its seed would let be seen.
    on_release: Option<(u64, Option<Exposure>)>,
}

fn unsafe_request(error: anyhow::Error) -> anyhow::Error {
    let advice = anyhow::anyhow!("tell the study's operator, and check this machine's clock");
    advice.context(Refusal(format!("it cannot mask its share safely: {error:#}")))
}

/// Records that a topic's sum over a roster may be seen. Fails if one over another roster already was.
fn expose(state: &mut StateFolder, study: &str, exposure: Option<Exposure>) -> Result<()> {
    match exposure {
        Some((topic, roster)) if !state.keeps_roster(study, topic, roster)? => {
            let advice =
                anyhow::anyhow!("have the operator bring back the same sites, or start a next study");
            Err(advice.context(Refusal(format!("it has already added its {} to other sites'", topic.name()))))
        }
        _ => Ok(()),
    }
}

impl Secrecy {
    /// A fresh key, or the same again if its first report was lost.
    pub(crate) fn rekey(&mut self, study: &str, epoch: u64, state: &StateFolder) -> Result<Key> {
        let kept =
            self.masker.take().filter(|masker| masker.key().epoch == epoch && masker.key().study == study);
        self.on_release = self.on_release.filter(|_| kept.is_some());
        let masker = kept.map_or_else(|| Masker::new(&state.credentials()?, study, epoch), Ok)?;
        Ok(self.masker.insert(masker).key().clone())
    }

    /// Turns the `words` that answer `ask` into a share.
    pub(crate) fn share(
        &mut self,
        (ask, topic): (&Ask, Option<Phase>),
        words: Vec<u8>,
        policy: &Policy,
        state: &mut StateFolder,
    ) -> Result<Share> {
        if ask.masks() == Masks::None {
            return Ok(Share { attempt: ask.attempt, values: words.into() });
        }
        let masker = self.masker.as_mut().context("no key was asked for").map_err(unsafe_request)?;
        let peers = masker.meet(ask, htree_proto::unix_time()).map_err(unsafe_request)?;
        peers.iter().try_for_each(|peer| policy.admit_peer(peer))?;
        if peers.len() == 1 {
            tracing::warn!("{IN_A_PAIR}");
        }
        // An attempt that is asked for again gets its first share, whatever the question is now.
        let first = self.on_release.filter(|&(attempt, _)| attempt == ask.attempt);
        let asked_now = topic.map(|topic| (topic, roster_digest(&ask.roster)));
        let exposure = first.map_or(asked_now, |(_, exposure)| exposure);
        self.on_release = Some((ask.attempt, exposure));
        if ask.masks() == Masks::Pairwise {
            expose(state, &masker.key().study, exposure)?;
        }
        masker.mask(ask, words).map_err(unsafe_request)
    }

    /// The seed that removes the site's self mask from an `attempt`'s sum.
    pub(crate) fn release(&self, attempt: u64, state: &mut StateFolder) -> Result<Seed> {
        let masker = self.masker.as_ref().context("no key was asked for").map_err(unsafe_request)?;
        let seed = masker.release(attempt).map_err(unsafe_request)?;
        expose(state, &masker.key().study, self.on_release.and_then(|(_, exposure)| exposure)).map(|()| seed)
    }
}
