//! Pooled quantiles, as R defines them by default, and those at which a spline has its knots.

use super::histogram::{Histogram, HistogramSums, Span};
use crate::disclosure::Protection;

/// With secret weights, a cell is not split once it holds fewer than twice so many patients, or twice `min_count`.
const FEW_PATIENTS: f64 = 5.0;

/// The rank, which need not be whole, of the quantile for a `share` of so many values.
pub(crate) fn quantile_rank(share: f64, total: f64) -> f64 {
    1.0 + share * (total.round() - 1.0)
}

/// The value between those at the whole ranks on either side of a `rank`.
fn interpolated(rank: f64, value_at: impl Fn(f64) -> Option<f64>) -> Option<f64> {
    let (below, above) = (value_at(rank.floor())?, value_at(rank.ceil())?);
    Some(below + rank.fract() * (above - below))
}

/// The ranks of the knots of a spline with so many `degrees` of freedom, among so many values (Harrell, 2015, table 2.3). None is nearer to an end
/// than this `margin`, and there are none if that leaves no room.
pub(crate) fn knot_ranks(degrees: usize, total: f64, margin: f64) -> Vec<f64> {
    let outer = match degrees {
        ..=2 => 0.1,
        3..=5 => 0.05,
        _ => 0.025,
    };
    let rank = |knot: usize| quantile_rank(outer + (1.0 - 2.0 * outer) * knot as f64 / degrees as f64, total);
    let ranks = (0..=degrees).filter(|_| total.round() >= 2.0 * margin);
    ranks.map(|knot| rank(knot).clamp(margin, total.round() + 1.0 - margin)).collect()
}

/// The distinct values at some `ranks`, given the value at each whole one.
pub(crate) fn knots_from(ranks: &[f64], value_at: impl Fn(f64) -> Option<f64>) -> Vec<f64> {
    let mut knots = Vec::from_iter(ranks.iter().filter_map(|&rank| interpolated(rank, &value_at)));
    knots.dedup_by(|later, earlier| *later as f32 <= *earlier as f32);
    knots
}

impl Protection {
    /// A cell of a histogram with no more patients than this is too small to split, if its values are to stay unknown.
    pub(crate) fn smallest_split(self) -> f64 {
        2.0 * self.min_count.max(FEW_PATIENTS)
    }
}

impl Histogram {
    /// Takes a total on the way to the values at the `ranks` that are wanted among so many. If all sites are exact, it goes on to the values themselves.
    pub(crate) fn absorb_towards(
        &mut self,
        sums: &HistogramSums,
        ranks: impl Fn(f64) -> Vec<f64>,
        protection: Protection,
    ) {
        let is_wanted = |span: Span| {
            ranks(span.total).iter().any(|rank| span.holds(rank.floor()) || span.holds(rank.ceil()))
        };
        self.absorb(sums, |span| {
            is_wanted(span) && (protection.is_exact() || span.count > protection.smallest_split())
        });
    }

    /// The value below which this `share` lies.
    pub(crate) fn quantile(&self, share: f64) -> Option<f64> {
        interpolated(quantile_rank(share, self.total()), |rank| self.value_at(rank))
    }
}
