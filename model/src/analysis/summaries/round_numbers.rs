//! Round numbers, which are the edges of every grid so that none is a patient's value.

/// A step of 1, 2 or 5 times a power of ten.
#[derive(Clone, Copy)]
pub(crate) struct RoundStep {
    digit: f64,
    exponent: i32,
}

/// A number that is this close to another, as a share of a step, differs only by rounding.
const ROUNDING: f64 = 1e-6;

impl RoundStep {
    /// The largest one that is no larger than `limit`.
    pub(crate) fn at_most(limit: f64) -> Self {
        let limit = limit.clamp(f32::MIN_POSITIVE.into(), f32::MAX.into()) * (1.0 + ROUNDING);
        let exponent = limit.log10().floor() as i32;
        let mut steps = [5.0, 2.0].into_iter().map(|digit| Self { digit, exponent });
        steps.find(|step| step.times(1.0) <= limit).unwrap_or(Self { digit: 1.0, exponent })
    }

    /// Dividing by a power of ten gives the float that is written with those digits, and multiplying by its inverse may not.
    fn times(self, count: f64) -> f64 {
        let power = 10f64.powi(self.exponent.abs());
        if self.exponent < 0 { count * self.digit / power } else { count * self.digit * power }
    }

    /// Its multiple that is nearest to a `value`.
    pub(crate) fn nearest(self, value: f64) -> f64 {
        self.times((value / self.times(1.0)).round()) + 0.0
    }

    /// Its multiples above `low`, without end.
    pub(crate) fn above(self, low: f64) -> impl Iterator<Item = f64> {
        let below = (low / self.times(1.0) + ROUNDING).floor();
        (1..).map(move |count| self.times(below + f64::from(count)) + 0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn multiples_are_the_numbers_that_people_write() {
        assert_eq!(Vec::from_iter(RoundStep::at_most(0.13).above(0.1).take(3)), [0.2, 0.3, 0.4]);
        assert_eq!(
            [49.0, 50.0, 0.001].map(|limit| RoundStep::at_most(limit).nearest(limit * 3.3)),
            [160.0, 150.0, 0.003]
        );
    }
}
