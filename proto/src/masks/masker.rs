//! A site's side of secure aggregation. It lives in memory alone, so a restart needs fresh keys.

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use x25519_dalek::{PublicKey, SharedSecret, StaticSecret};
use zeroize::Zeroizing;

use super::credentials::KeyVerifier;
use super::{Credentials, Sign, apply_masks, are_neighbours, pair_key, roster_digest};
use crate::identity::Holder;
use crate::random;
use crate::wire::ask::Masks;
use crate::wire::{Ask, Key, Seed, Share};

/// One epoch's key, and what has been masked with it. It has no `Debug`, so that no secret reaches a log.
pub struct Masker {
    /// This site's signed public key.
    site_key: Key,
    secret: StaticSecret,
    verifier: KeyVerifier,
    /// The digest of the one roster that this key serves.
    roster: Option<[u8; 32]>,
    /// The secret shared with each neighbour in that roster, and the sign that this site gives their mask.
    shared_secrets: Vec<(Sign, SharedSecret)>,
    /// The latest share, and the seed of its self mask.
    last: Option<(Share, Option<Zeroizing<[u8; 32]>>)>,
}

impl Masker {
    /// Makes and signs a fresh key.
    pub fn new(credentials: &Credentials, study: &str, epoch: u64) -> Result<Self> {
        let secret = StaticSecret::from(random()?);
        let site_key = credentials.sign(study, epoch, PublicKey::from(&secret).as_bytes())?;
        Ok(Self {
            site_key,
            secret,
            verifier: credentials.verifier.clone(),
            roster: None,
            shared_secrets: Vec::new(),
            last: None,
        })
    }

    /// This site's signed public key, for the coordinator to pass on.
    pub fn key(&self) -> &Key {
        &self.site_key
    }

    /// Checks the keys of an epoch's first attempt at the time `now`, and returns the other sites.
    /// Later attempts bring no one new.
    pub fn meet(&mut self, ask: &Ask, now: i64) -> Result<Vec<Holder>> {
        if self.roster.is_some() {
            return Ok(Vec::new());
        }
        let is_sorted = ask.roster.is_sorted_by(|first, second| first < second);
        ensure!(is_sorted && ask.keys.len() == ask.roster.len(), "the roster and its keys do not match");
        let site_position = ask
            .keys
            .iter()
            .position(|key| *key == self.site_key)
            .context("its own key is not among the keys")?;
        let (mut peers, mut secrets) = (Vec::new(), Vec::new());
        for (position, (site, key)) in ask.roster.iter().zip(&ask.keys).enumerate() {
            let peer =
                self.verifier.verify(key, now).with_context(|| format!("the key of {site:?} is refused"))?;
            let is_fresh = key.study == self.site_key.study && key.epoch == self.site_key.epoch;
            ensure!(is_fresh && peer.site.as_str() == site, "the key of {site:?} is old, or another site's");
            if are_neighbours(site_position, position, ask.roster.len()) {
                let secret = self.secret.diffie_hellman(&<[u8; 32]>::try_from(&key.public_key[..])?.into());
                secrets.push((if site_position < position { Sign::Plus } else { Sign::Minus }, secret));
            }
            peers.extend((position != site_position).then_some(peer));
        }
        (self.roster, self.shared_secrets) = (Some(roster_digest(&ask.roster)), secrets);
        Ok(peers)
    }

    /// Masks the `words` that answer `ask`. An attempt that is asked for again gets its first share,
    /// and an older one none, so no mask ever covers two vectors.
    pub fn mask(&mut self, ask: &Ask, mut words: Vec<u8>) -> Result<Share> {
        let roster = roster_digest(&ask.roster);
        ensure!(self.roster == Some(roster), "the roster changed without fresh keys");
        match &self.last {
            Some((share, _)) if share.attempt == ask.attempt => return Ok(share.clone()),
            Some((share, _)) => {
                let age = |attempt: u64| attempt.wrapping_sub(self.site_key.epoch);
                ensure!(age(ask.attempt) > age(share.attempt), "an old attempt was asked for again");
            }
            None => {}
        }
        // Masks cancel only among sites that were asked the same, so none can be made to add less noise than
        // the others count on.
        let mut hash = blake3::Hasher::new_keyed(&roster);
        let request_digest =
            *hash.update(&ask.question).update(ask.model_digest.as_bytes()).finalize().as_bytes();
        let mask_key = |secret: &SharedSecret| {
            pair_key(secret.as_bytes(), &self.site_key.study, ask.step, ask.attempt, &request_digest)
        };
        let keys: Vec<_> =
            self.shared_secrets.iter().map(|(sign, secret)| (*sign, mask_key(secret))).collect();
        let seed = (ask.masks() == Masks::PairwiseAndSelf).then(random).transpose()?.map(Zeroizing::new);
        let self_mask = seed.as_deref().map(|seed| (Sign::Plus, seed));
        apply_masks(words.as_chunks_mut().0, keys.iter().map(|(sign, key)| (*sign, &**key)).chain(self_mask));
        let share = Share { attempt: ask.attempt, values: words.into() };
        self.last = Some((share.clone(), seed));
        Ok(share)
    }

    /// The seed of the latest attempt's self mask. Earlier ones are forgotten.
    pub fn release(&self, attempt: u64) -> Result<Seed> {
        let last = self.last.as_ref().filter(|(share, _)| share.attempt == attempt);
        let seed = last
            .and_then(|(_, seed)| seed.as_deref())
            .context("the seed of an abandoned sum was asked for")?;
        Ok(Seed { attempt, seed: Bytes::copy_from_slice(seed) })
    }
}
