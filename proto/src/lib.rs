//! What the coordinator and the sites must agree on. The stable interface is `study.proto`;
//! the Rust items serve this workspace's programs.

pub mod audit;
mod conversions;
pub mod doubts;
pub mod failure;
pub mod fixed_point;
pub mod identity;
pub mod invite;
pub mod masks;
pub mod questions;

use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The messages and services of `study.proto`.
#[allow(missing_docs, unreachable_pub, clippy::all)]
pub mod wire {
    tonic::include_proto!("htree.v1");

    // A token and a seed are secrets, and a share is derived from patients' rows.
    impl std::fmt::Debug for EnrolRequest {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.debug_struct("EnrolRequest").finish_non_exhaustive()
        }
    }

    impl std::fmt::Debug for Seed {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.debug_struct("Seed").field("attempt", &self.attempt).finish_non_exhaustive()
        }
    }

    impl std::fmt::Debug for Share {
        fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
            f.debug_struct("Share").field("attempt", &self.attempt).finish_non_exhaustive()
        }
    }
}

/// Both ends of a sum must speak the same version. A site of an earlier one can enrol and renew.
pub const PROTOCOL: u32 = 3;
/// The largest message between enrolled ends: a round of the largest network that is allowed.
pub const MAX_MESSAGE: usize = 320 << 20;
/// The slowest link on which no transfer times out, in bytes a second: 128 kbit/s.
pub const SLOWEST_LINK: u32 = 16_000;
/// HTTP/2 flow-control window. A keepalive waits behind at most so many bytes, which the [`SLOWEST_LINK`] carries in half of
/// [`KEEPALIVE_TIMEOUT`].
pub const WINDOW: u32 = 240_000;
/// The largest HTTP/2 frame. Nothing of a frame counts as progress until all of it has arrived.
pub const MAX_FRAME: u32 = 1 << 15;
/// Either end sends a keepalive after so long a silence.
pub const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
/// A connection is dead if a keepalive has no answer after so long.
pub const KEEPALIVE_TIMEOUT: Duration = Duration::from_secs(30);
/// The length of a [`digest`].
const DIGEST_DIGITS: usize = 64;

/// MessagePack with field names, so that later releases can add fields.
pub fn pack(value: &impl Serialize) -> Result<Bytes> {
    Ok(rmp_serde::to_vec_named(value)?.into())
}

/// Reads what [`pack`] wrote.
pub fn unpack<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    rmp_serde::from_slice(bytes).context("the data is damaged, or comes from another release")
}

/// SHA-256, in hexadecimal.
pub fn digest(bytes: impl AsRef<[u8]>) -> String {
    use sha2::Digest;
    hex::encode(sha2::Sha256::digest(bytes))
}

/// Whether `text` has the form of a [`digest`].
pub fn is_digest(text: &str) -> bool {
    text.len() == DIGEST_DIGITS && text.bytes().all(|digit| digit.is_ascii_hexdigit())
}

/// Seconds since 1970.
pub fn unix_time() -> i64 {
    time::OffsetDateTime::now_utc().unix_timestamp()
}

/// The day of a [`unix_time`], as `2027-09-24`.
pub fn date(time: i64) -> Option<String> {
    time::OffsetDateTime::from_unix_timestamp(time).ok().map(|time| time.date().to_string())
}

/// Today's [`date`].
pub fn today() -> String {
    date(unix_time()).unwrap_or_default()
}

/// Random bytes from the operating system, never from the plan's seed.
pub fn random<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).context("the operating system gave no random numbers")?;
    Ok(bytes)
}
