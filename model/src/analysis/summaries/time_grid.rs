//! Finding the times of a life table. They are round numbers with enough events between them, so that no patient's time leaves a site.

use serde::{Deserialize, Serialize};

use super::histogram::{Histogram, HistogramSums, Span};
use super::life_table::Episode;
use crate::disclosure::{Protection, SecretWeights};
use crate::math::random::Seed;

/// An exact curve has about so many steps, if it has the events for them.
const EXACT_STEPS: f64 = 60.0;
/// With noise, a step holds this many times the root of all events. The noise's share of the variance then falls as they grow.
const STEP_OVER_ROOT: f64 = 1.5;
/// In an exact life table, about this share of those who are left may leave within one interval, and of those who have come may enter.
const TURNOVER: f64 = 0.04;
/// With noise, this share may leave. The hazard counts as constant within an interval, which matters where most are at risk only at its start.
const NOISY_TURNOVER: f64 = 0.35;

/// The search for one curve's grid. The coordinator keeps it, and sends it whole with each request.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TimeGrid {
    events: Histogram,
    /// The time at which each patient is last at risk.
    exits: Histogram,
    /// With delayed entry, the time after which each is first at risk.
    entries: Option<Histogram>,
}

/// The counts of events, of exits and of entries.
pub(crate) type GridSums = [HistogramSums; 3];

/// The fewest events between two points of a curve that has so many in all.
pub(crate) fn events_in_a_step(events: f64, protection: Protection) -> f64 {
    match protection.is_exact() {
        true => (events / EXACT_STEPS).max(protection.smallest_split() / 2.0),
        false => (STEP_OVER_ROOT * events.sqrt()).max(protection.smallest_split()),
    }
}

/// The fewest at risk at any point of a curve. With noise there must be more, to stand out of that.
pub(crate) fn fewest_at_risk(protection: Protection) -> f64 {
    if protection.is_exact() { protection.min_count } else { protection.smallest_split() }
}

impl TimeGrid {
    /// A search among times like these `typical` ones, which are multiples of a `precision`.
    pub(crate) fn new(typical: &[f64], precision: f64, has_entry: bool) -> Self {
        let start = Histogram::around(typical, precision);
        Self { entries: has_entry.then(|| start.clone()), exits: start.clone(), events: start }
    }

    pub(crate) fn is_open(&self) -> bool {
        [&self.events, &self.exits].into_iter().chain(&self.entries).any(Histogram::is_open)
    }

    pub(crate) fn zero_sums(&self) -> GridSums {
        [
            self.events.zero_sums(),
            self.exits.zero_sums(),
            self.entries.as_ref().map_or(Vec::new(), Histogram::zero_sums),
        ]
    }

    /// A site's counts of some `episodes`. The `key` tells them from the others with these `weights`.
    pub(crate) fn sums(&self, episodes: &[Episode], key: Seed, weights: SecretWeights) -> GridSums {
        let count = |histogram: &Histogram, name: &str, time: fn(&[Episode]) -> Option<f32>| {
            let times = Vec::from_iter(episodes.chunk_by(|a, b| a.patient == b.patient).filter_map(time));
            histogram.sums(&times, key.named(name), weights)
        };
        let first_entry =
            |rows: &[Episode]| Some(rows.iter().map(|row| row.entry).reduce(f32::min)?.max(0.0));
        [
            count(&self.events, "events", |rows| {
                rows.iter().filter(|row| row.has_event).map(|row| row.exit).reduce(f32::min)
            }),
            count(&self.exits, "exits", |rows| rows.iter().map(|row| row.exit).reduce(f32::max)),
            self.entries.as_ref().map_or(Vec::new(), |entries| count(entries, "entries", first_entry)),
        ]
    }

    /// Takes the total of the sites' counts.
    pub(crate) fn absorb(&mut self, [events, exits, entries]: &GridSums, protection: Protection) {
        let (fewest, is_large) =
            (fewest_at_risk(protection), |span: Span| span.count > protection.smallest_split());
        let turnover = if protection.is_exact() { TURNOVER } else { NOISY_TURNOVER };
        let is_coarse = |span: Span, present: f64| span.count > turnover * present;
        self.events
            .absorb(events, |span| is_large(span) && span.count > events_in_a_step(span.total, protection));
        self.exits.absorb(exits, |span| {
            is_large(span)
                && (span.holds(span.total + 1.0 - fewest) || is_coarse(span, span.total - span.below))
        });
        if let Some(histogram) = &mut self.entries {
            histogram.absorb(entries, |span| {
                is_large(span)
                    && (span.holds(fewest)
                        || (protection.is_exact() && is_coarse(span, span.below + span.count)))
            });
        }
    }

    /// The time at which the curve starts, and the last at which enough are at risk.
    pub(crate) fn range(&self, protection: Protection) -> (f64, f64) {
        let (fewest, lower_end) = (fewest_at_risk(protection), |histogram: &Histogram, rank: f64| {
            Some(histogram.locate(rank)?.0.0)
        });
        let start =
            self.entries.as_ref().and_then(|entries| lower_end(entries, fewest)).unwrap_or(0.0).max(0.0);
        (start, lower_end(&self.exits, self.exits.total() + 1.0 - fewest).unwrap_or(start).max(start))
    }

    /// The times of the life table, which hold those that are `wanted`. Every interval adds noise, so a noisy table has only its steps,
    /// and a further time wherever many have left since the last.
    pub(crate) fn times(&self, wanted: &[f64], protection: Protection) -> Vec<f64> {
        let ((start, end), step) =
            (self.range(protection), events_in_a_step(self.events.total(), protection));
        let mut times = Vec::new();
        if protection.is_exact() {
            let histograms = [&self.events, &self.exits].into_iter().chain(&self.entries);
            times.extend(histograms.flat_map(Histogram::edges).map(|(time, _)| time));
        } else {
            let mut taken = 0.0;
            for (time, events) in self.events.edges() {
                if events - taken >= step && self.events.total() - events >= step {
                    times.push(time);
                    taken = events;
                }
            }
            let mut present = self.exits.total();
            for (time, exits) in self.exits.edges() {
                let left = self.exits.total() - exits;
                if left < (1.0 - NOISY_TURNOVER) * present || times.contains(&time) {
                    times.push(time);
                    present = left;
                }
            }
        }
        let last = wanted.iter().copied().fold(end, f64::max);
        times.retain(|&time| time < if protection.is_exact() { last } else { end });
        times.extend(wanted.iter().chain(&[end]));
        times.retain(|&time| time > start);
        times.push(start);
        times.sort_unstable_by(f64::total_cmp);
        times.dedup_by_key(|time| *time as f32);
        times
    }
}
