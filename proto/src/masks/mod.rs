//! Secure aggregation: masks modulo 2^64 that cancel in the sum over a roster.
//!
//! After Bonawitz et al., "Practical Secure Aggregation for Privacy-Preserving Machine Learning" (2017),
//! except that a sum which loses a site is abandoned instead of repaired.

mod credentials;
mod masker;
#[cfg(test)]
mod tests;

pub use credentials::{Credentials, KeyVerifier};
pub use masker::Masker;

use chacha20::ChaCha20;
use chacha20::cipher::{KeyIvInit, StreamCipher};
use hkdf::Hkdf;
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

/// A site shares a mask with this many sites on either side of it in the roster, taken as a ring. That is all
/// of them in a roster of up to 17, and keeps a site's work bounded in a larger one (Bell et al., 2020).
const NEIGHBOURS_EACH_SIDE: usize = 8;
/// How many words of a mask are made at a time, so that they stay in the processor's nearest cache.
const BLOCK_WORDS: usize = 1024;

/// Whether words are added or taken away.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Sign {
    Plus,
    Minus,
}

impl Sign {
    /// Adds `operands` to `words`, or takes them away, modulo 2^64.
    pub(crate) fn apply(self, words: &mut [[u8; 8]], operands: &[[u8; 8]]) {
        // Taking away is adding the complement and one, which leaves the loop without a branch.
        let flip = if self == Self::Plus { 0 } else { u64::MAX };
        for (word, operand) in words.iter_mut().zip(operands) {
            let term = (u64::from_le_bytes(*operand) ^ flip).wrapping_sub(flip);
            *word = u64::from_le_bytes(*word).wrapping_add(term).to_le_bytes();
        }
    }
}

/// Adds or takes away the mask of each key, which is its ChaCha20 stream. A key serves one vector, so the
/// nonce is zero.
pub(crate) fn apply_masks<'k>(words: &mut [[u8; 8]], keys: impl IntoIterator<Item = (Sign, &'k [u8; 32])>) {
    let mut streams: Vec<_> =
        keys.into_iter().map(|(sign, key)| (sign, ChaCha20::new(key.into(), &[0; 12].into()))).collect();
    let mut mask = Zeroizing::new([[0; 8]; BLOCK_WORDS]);
    for block in words.chunks_mut(BLOCK_WORDS) {
        for (sign, stream) in &mut streams {
            stream.write_keystream(mask[..block.len()].as_flattened_mut());
            sign.apply(block, &*mask);
        }
    }
}

/// The SHA-256 of a roster's names, each followed by a line feed.
pub fn roster_digest(roster: &[String]) -> [u8; 32] {
    roster
        .iter()
        .fold(Sha256::new(), |hash, site| hash.chain_update(site).chain_update("\n"))
        .finalize()
        .into()
}

/// The key of the mask that two sites share in one attempt. `request_digest` covers the attempt's roster and
/// question.
fn pair_key(
    secret: &[u8; 32],
    study: &str,
    step: u64,
    attempt: u64,
    request_digest: &[u8; 32],
) -> Zeroizing<[u8; 32]> {
    let info = [&step.to_le_bytes()[..], &attempt.to_le_bytes(), request_digest, study.as_bytes()];
    let mut key = Zeroizing::new([0; 32]);
    Hkdf::<Sha256>::new(Some(b"htree mask 1"), secret)
        .expand_multi_info(&info, &mut *key)
        .expect("HKDF gives up to 8160 bytes");
    key
}

/// Whether two positions in a roster of so many `sites` are within [`NEIGHBOURS_EACH_SIDE`] of each other.
fn are_neighbours(first: usize, second: usize, sites: usize) -> bool {
    let apart = first.abs_diff(second);
    (1..=NEIGHBOURS_EACH_SIDE).contains(&apart.min(sites - apart))
}
