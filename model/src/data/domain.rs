//! The values that a continuous cell may be given: a range, and a precision.

use super::Limit;

/// The most decimals that are told apart.
pub(crate) const MAX_DECIMALS: usize = 15;
/// A bound that is within this many steps of a step counts as on it, because a cell's 24 bits hold no decimal
/// fraction exactly.
const STEP_TOLERANCE: f64 = 1e-6;
/// The tolerance of a decimal logarithm, so that a cell which holds 0.01 counts as that power of ten.
const LOG_TOLERANCE: f32 = 1e-6;

/// The multiples of a decimal step that lie from `low` to `high`.
#[derive(Clone, Copy)]
pub(crate) struct Domain {
    low: f64,
    high: f64,
    /// The number of steps in one unit, which is ten to the number of decimals.
    steps_per_unit: f64,
}

/// The fewest decimals that write `value`.
pub(crate) fn decimals(value: f32) -> usize {
    let mut steps_per_unit = 1.0;
    for decimals in 0..MAX_DECIMALS {
        if ((f64::from(value) * steps_per_unit).round_ties_even() / steps_per_unit) as f32 == value {
            return decimals;
        }
        steps_per_unit *= 10.0;
    }
    MAX_DECIMALS
}

/// The number that `cell` was written as.
fn written(cell: f32) -> f64 {
    let steps_per_unit = 10f64.powi(decimals(cell) as i32);
    (f64::from(cell) * steps_per_unit).round() / steps_per_unit
}

impl Domain {
    pub(crate) fn new((low, high): (f64, f64), decimals: u8) -> Self {
        Self { low, high, steps_per_unit: 10f64.powi(decimals.into()) }
    }

    pub(crate) fn step(self) -> f64 {
        self.steps_per_unit.recip()
    }

    pub(crate) fn ends(self) -> [f64; 2] {
        [self.low, self.high]
    }

    pub(crate) fn clamp(self, value: f64) -> f64 {
        value.max(self.low).min(self.high)
    }

    pub(crate) fn round(self, value: f64) -> f64 {
        // Adding zero turns a negative zero into a plain one.
        (value * self.steps_per_unit).round() / self.steps_per_unit + 0.0
    }

    /// The nearest value that has the precision and lies within the range.
    pub(crate) fn admit(self, value: f64) -> f64 {
        let (low, high) = (
            (self.low * self.steps_per_unit - STEP_TOLERANCE).ceil(),
            (self.high * self.steps_per_unit + STEP_TOLERANCE).floor(),
        );
        (value * self.steps_per_unit).round().max(low).min(high) / self.steps_per_unit + 0.0
    }

    /// The part of the domain up to a recorded `cell` if that `is_ceiling`, and otherwise from it on. The
    /// cell overrules the other end.
    pub(crate) fn cut_at(self, cell: f64, is_ceiling: bool) -> Self {
        self.cut(written(cell as f32), is_ceiling)
    }

    fn cut(self, end: f64, is_ceiling: bool) -> Self {
        match is_ceiling {
            true => Self { low: self.low.min(end), high: self.high.min(end), ..self },
            false => Self { low: self.low.max(end), high: self.high.max(end), ..self },
        }
    }

    /// The domain of a result that is censored at a limit. It may have more decimals, because below a small
    /// limit there would be few values or none without them.
    pub(crate) fn beyond(self, Limit { value, is_below, is_strict }: Limit) -> Self {
        let first_digit = (value.log10() + LOG_TOLERANCE).floor();
        let for_two_digits = if is_below && value > 0.0 { 1.0 - first_digit } else { 0.0 };
        let decimals = decimals(value).max(for_two_digits as usize).min(MAX_DECIMALS);
        let mut domain =
            Self { steps_per_unit: self.steps_per_unit.max(10f64.powi(decimals as i32)), ..self };
        // A column that is never zero starts one step above it.
        if (self.low * self.steps_per_unit - 1.0).abs() < STEP_TOLERANCE {
            domain.low = domain.step();
        }
        let margin = if is_strict { domain.step() } else { 0.0 };
        domain.cut(written(value) + if is_below { -margin } else { margin }, is_below)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimals_are_those_of_the_shortest_spelling() {
        assert_eq!([63.0, 0.7, -2.25, 36.6, 1.5e6, 0.00012].map(decimals), [0, 1, 2, 1, 0, 5]);
    }

    #[test]
    fn a_value_beyond_a_limit_is_on_its_right_side_and_keeps_its_sign() {
        let ends = |decimals, value, is_below, is_strict| {
            let domain = Domain::new((0.1f64.powi(decimals), 120.0), decimals as u8).beyond(Limit {
                value,
                is_below,
                is_strict,
            });
            [f64::MIN, f64::MAX].map(|far| domain.admit(far))
        };
        assert_eq!(ends(2, 0.01, true, true), [0.001, 0.009]);
        assert_eq!(ends(0, 5.0, true, false), [0.1, 5.0]);
        assert_eq!(ends(0, 89.0, false, true), [90.0, 120.0]);
        assert_eq!(ends(1, 150.0, false, false), [150.0, 150.0]);
    }
}
