//! Limits how often strangers may fail to enrol.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

const WINDOW: Duration = Duration::from_secs(60);
const MOST_FAILURES: u32 = 10;
/// Bounds memory. Beyond it, enrolment is closed to all until the window ends.
const MOST_ADDRESSES: usize = 10_000;

#[derive(Default)]
struct Window {
    began: Option<Instant>,
    failures: HashMap<Option<IpAddr>, u32>,
}

#[derive(Default)]
pub(super) struct Throttle(Mutex<Window>);

impl Throttle {
    pub(super) fn is_closed_to(&self, peer: Option<IpAddr>, now: Instant) -> bool {
        let Window { began, failures } = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if began.is_none_or(|began| now >= began + WINDOW) {
            *began = Some(now);
            failures.clear();
        }
        failures.len() >= MOST_ADDRESSES || failures.get(&peer).is_some_and(|&count| count >= MOST_FAILURES)
    }

    pub(super) fn note_failure(&self, peer: Option<IpAddr>) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner).failures.entry(peer).or_default() += 1;
    }
}
