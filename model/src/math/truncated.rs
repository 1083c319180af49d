//! The truncated normal distribution.

use statrs::distribution::{ContinuousCDF, Normal};

/// The `share` quantile of a normal distribution that is truncated to the range from `low` to `high`.
pub(crate) fn quantile((mean, sd): (f64, f64), [low, high]: [f64; 2], share: f64) -> f64 {
    // Probabilities are precise only near zero, so the upper tail is mirrored.
    if low > mean {
        return -quantile((-mean, sd), [-high, -low], 1.0 - share);
    }
    let [below_low, below_high] = [low, high].map(|end| normal_cdf((end - mean) / sd));
    let probability = below_low + share * (below_high - below_low);
    if probability > 0.0 && probability < 1.0 {
        (mean + sd * Normal::standard().inverse_cdf(probability)).max(low).min(high)
    } else {
        mean.max(low).min(high)
    }
}

/// The distribution function of the standard normal. It gives one half for NaN.
pub(crate) fn normal_cdf(value: f64) -> f64 {
    if value.is_nan() { 0.5 } else { Normal::standard().cdf(value) }
}

#[cfg(test)]
mod tests {
    use super::quantile;

    #[test]
    fn medians_are_right_even_far_out() {
        assert!((quantile((1.0, 2.0), [1.0, f64::MAX], 0.5) - (1.0 + 2.0 * 0.674_49)).abs() < 1e-4);
        assert!((quantile((0.0, 1.0), [10.0, f64::MAX], 0.5) - 10.068_4).abs() < 1e-3);
        assert_eq!(quantile((0.0, 1.0), [f64::MIN, -100.0], 0.5), -100.0);
    }
}
