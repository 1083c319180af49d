//! Secure aggregation: masks modulo 2^64 that cancel in the sum over a roster.
//!
//! After Bonawitz et al., "Practical Secure Aggregation for Privacy-Preserving Machine Learning" (2017),
//! except that a sum which loses a site is abandoned instead of repaired.

mod credentials;
mod masker;
#[cfg(test)]
mod tests;

pub use credentials::{Authority, Credentials};
pub use masker::Masker;

use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use hkdf::Hkdf;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

/// A site shares a mask with this many sites on either side of it in the roster, taken as a ring. That
/// is all of them in a roster of up to 17, and keeps a site's work bounded in a larger one (Bell et al., 2020).
const REACH: usize = 8;
/// Words of a mask that are made at a time, so that they stay in the processor's nearest cache.
const BLOCK: usize = 1024;

/// Whether words are added or taken away.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sign {
    Plus,
    Minus,
}

impl Sign {
    pub(crate) fn apply(self, words: &mut [[u8; 8]], others: &[[u8; 8]]) {
        // Taking away is adding the complement and one, which leaves the loop without a branch.
        let flip = if self == Self::Plus { 0 } else { u64::MAX };
        for (word, other) in words.iter_mut().zip(others) {
            let term = (u64::from_le_bytes(*other) ^ flip).wrapping_sub(flip);
            *word = u64::from_le_bytes(*word).wrapping_add(term).to_le_bytes();
        }
    }
}

/// Applies the ChaCha20 stream of each key. A key serves one vector, so the nonce is zero.
pub(crate) fn apply<'k>(words: &mut [[u8; 8]], keys: impl IntoIterator<Item = (Sign, &'k [u8; 32])>) {
    let mut streams: Vec<_> =
        keys.into_iter().map(|(sign, key)| (sign, ChaCha20::new(key.into(), &[0; 12].into()))).collect();
    let mut mask = Zeroizing::new([[0; 8]; BLOCK]);
    for words in words.chunks_mut(BLOCK) {
        for (sign, stream) in &mut streams {
            stream.write_keystream(mask[..words.len()].as_flattened_mut());
            sign.apply(words, &*mask);
        }
    }
}

/// SHA-256 of the names, each followed by a line feed.
pub fn roster_digest(roster: &[String]) -> [u8; 32] {
    roster
        .iter()
        .fold(Sha256::new(), |hash, site| hash.chain_update(site).chain_update("\n"))
        .finalize()
        .into()
}

/// The key of the mask that two sites share in one attempt. `asked` is a digest of its roster and question.
fn pair_key(
    secret: &[u8; 32],
    study: &str,
    step: u64,
    attempt: u64,
    asked: &[u8; 32],
) -> Zeroizing<[u8; 32]> {
    let info = [&step.to_le_bytes()[..], &attempt.to_le_bytes(), asked, study.as_bytes()];
    let mut key = Zeroizing::new([0; 32]);
    Hkdf::<Sha256>::new(Some(b"htree mask 1"), secret)
        .expand_multi_info(&info, &mut *key)
        .expect("HKDF gives up to 8160 bytes");
    key
}

/// Whether two places in a roster of so many `sites` are within [`REACH`] of each other.
fn are_neighbours(first: usize, second: usize, sites: usize) -> bool {
    let apart = first.abs_diff(second);
    (1..=REACH).contains(&apart.min(sites - apart))
}
