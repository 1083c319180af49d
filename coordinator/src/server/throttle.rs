//! Limits how often certificates may be asked for.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(60);
/// What an address may spend in a window. A certificate costs 1, because many sites may share an address.
const ALLOWANCE: u32 = 1000;
/// What a refused request costs.
const FAILURE_COST: u32 = ALLOWANCE / 10;
/// The most addresses that are tracked, which bounds memory. Beyond it, enrolment is closed to all until the
/// window ends.
const MOST_ADDRESSES: usize = 10_000;

/// What each address has spent since the current window began.
#[derive(Default)]
struct ThrottleWindow {
    began: Option<Instant>,
    spent: HashMap<Option<IpAddr>, u32>,
}

/// A rate limit for each address, over fixed windows of time.
#[derive(Default)]
pub(super) struct Throttle(Mutex<ThrottleWindow>);

impl Throttle {
    /// Whether `peer` must wait for the next window.
    pub(super) fn is_blocked(&self, peer: Option<IpAddr>, now: Instant) -> bool {
        let ThrottleWindow { began, spent } = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if began.is_none_or(|began| now >= began + WINDOW) {
            *began = Some(now);
            spent.clear();
        }
        spent.len() >= MOST_ADDRESSES || spent.get(&peer).is_some_and(|&cost| cost >= ALLOWANCE)
    }

    /// Charges `peer` for a request.
    pub(super) fn charge(&self, peer: Option<IpAddr>, was_granted: bool) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner).spent.entry(peer).or_default() +=
            if was_granted { 1 } else { FAILURE_COST };
    }
}
