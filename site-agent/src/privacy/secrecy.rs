//! Keeping a site's shares hidden: whom it masks them with, and which sums it lets be seen.

use anyhow::{Context, Result};
use htree_model::Phase;
use htree_proto::masks::Masker;
use htree_proto::wire::ask::Masks;
use htree_proto::wire::{Ask, Key, Seed, Share};
use htree_support::failure::printable;

use super::policy::Policy;
use super::refusal::Refusal;
use crate::state::{Exposure, RosterRule, StateFolder};

const IN_A_PAIR: &str = "this sum has two sites, so each can work out the other's part; set `min_peers = 2` in a --policy file to refuse that";

/// A site's key for the current roster, and what it has promised to let be seen.
#[derive(Default)]
pub(crate) struct Secrecy {
    pub(crate) rule: RosterRule,
    masker: Option<Masker>,
    /// The latest attempt, and what releasing its seed would let be seen.
    on_release: Option<(u64, Option<Exposure>)>,
}

fn unsafe_request(error: anyhow::Error) -> anyhow::Error {
    let advice = anyhow::anyhow!("tell the study's operator, and check this machine's clock");
    advice.context(Refusal(format!("it cannot mask its share safely: {error:#}")))
}

/// Records that a topic's sum over a roster may be seen. Fails if one over another roster already was, unless the `rule` allows for that.
fn expose(state: &mut StateFolder, id: &str, exposure: Option<&Exposure>, rule: RosterRule) -> Result<()> {
    let Some(exposure) = exposure.filter(|exposure| !state.memory.is_bound_to(id, exposure, rule)) else {
        return Ok(());
    };
    let Exposure { topic, roster } = exposure;
    let warnings =
        if rule.is_of_an_analysis(*topic) { state.memory.roster_warnings(roster) } else { Vec::new() };
    if !state.memory.bind(id, exposure, rule) {
        let advice = anyhow::anyhow!("have the operator bring back the same sites, or start a next study");
        return Err(
            advice.context(Refusal(format!("it has already added its {} to other sites'", topic.name())))
        );
    }
    warnings.iter().for_each(|warning| tracing::warn!("{}", printable(warning)));
    state.save()
}

impl Secrecy {
    /// A fresh key, or the same again if its first report was lost.
    pub(crate) fn rekey(&mut self, study: &str, epoch: u64, state: &StateFolder) -> Result<Key> {
        let kept =
            self.masker.take().filter(|masker| masker.key().epoch == epoch && masker.key().study == study);
        self.on_release = self.on_release.take().filter(|_| kept.is_some());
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
        let first = self.on_release.take().filter(|&(attempt, _)| attempt == ask.attempt);
        let topic = topic.or(self.rule.is_question.then_some(Phase::Regressions));
        let asked_now = || topic.map(|topic| Exposure { topic, roster: ask.roster.clone() });
        let (_, exposure) = self.on_release.insert(first.unwrap_or_else(|| (ask.attempt, asked_now())));
        if ask.masks() == Masks::Pairwise {
            expose(state, &masker.key().study, exposure.as_ref(), self.rule)?;
        }
        masker.mask(ask, words).map_err(unsafe_request)
    }

    /// The seed that removes the site's self mask from an `attempt`'s sum.
    pub(crate) fn release(&self, attempt: u64, state: &mut StateFolder) -> Result<Seed> {
        let masker = self.masker.as_ref().context("no key was asked for").map_err(unsafe_request)?;
        let seed = masker.release(attempt).map_err(unsafe_request)?;
        let exposure = self.on_release.as_ref().and_then(|(_, exposure)| exposure.as_ref());
        expose(state, &masker.key().study, exposure, self.rule).map(|()| seed)
    }
}
