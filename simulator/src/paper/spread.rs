//! A score's distribution over replicates.

use std::collections::BTreeMap;

/// Mean, standard deviation and quartiles.
#[derive(Debug, PartialEq)]
pub(super) struct Spread {
    pub(super) mean: f64,
    pub(super) sd: f64,
    pub(super) quartiles: [f64; 3],
}

impl Spread {
    /// Quartiles are interpolated as R does by default.
    pub(super) fn of(series: &BTreeMap<u32, f64>) -> Option<Self> {
        let mut values: Vec<f64> = series.values().copied().collect();
        values.sort_by(f64::total_cmp);
        let (last, count) = (values.len().checked_sub(1)?, values.len() as f64);
        let mean = values.iter().sum::<f64>() / count;
        let quartiles = [0.25, 0.5, 0.75].map(|share| {
            let rank = share * last as f64;
            values[rank as usize] + rank.fract() * (values[rank.ceil() as usize] - values[rank as usize])
        });
        let sd = (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / (count - 1.0)).sqrt();
        Some(Self { mean, sd, quartiles })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spread_is_that_of_r() {
        let found = Spread::of(&(0..).zip([1.0, 9.0, 3.0, 3.0]).collect());
        assert_eq!(found, Some(Spread { mean: 4.0, sd: 12f64.sqrt(), quartiles: [2.5, 3.0, 4.5] }));
    }
}
