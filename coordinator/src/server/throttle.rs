//! Limits how often certificates may be asked for.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(60);
/// What an address may spend in a window. A certificate costs 1, because many sites may share an address.
const ALLOWANCE: u32 = 1000;
const FAILURE: u32 = ALLOWANCE / 10;
/// Bounds memory. Beyond it, enrolment is closed to all until the window ends.
const MOST_ADDRESSES: usize = 10_000;

#[derive(Default)]
struct Window {
    began: Option<Instant>,
    spent: HashMap<Option<IpAddr>, u32>,
}

#[derive(Default)]
pub(super) struct Throttle(Mutex<Window>);

impl Throttle {
    pub(super) fn is_closed_to(&self, peer: Option<IpAddr>, now: Instant) -> bool {
        let Window { began, spent } = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if began.is_none_or(|began| now >= began + WINDOW) {
            *began = Some(now);
            spent.clear();
        }
        spent.len() >= MOST_ADDRESSES || spent.get(&peer).is_some_and(|&count| count >= ALLOWANCE)
    }

    pub(super) fn note(&self, peer: Option<IpAddr>, was_granted: bool) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner).spent.entry(peer).or_default() +=
            if was_granted { 1 } else { FAILURE };
    }
}
