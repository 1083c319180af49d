//! The values that a number could take, as evenly spaced points through the one that it has.
//!
//! Given that a value lies on such a lattice, its distribution is the density at the points. That gives an exact conditional
//! likelihood, and an exact Gibbs step, for a density of any shape and at any spacing.

/// A walk ends after so many points in one direction.
const MAX_POINTS: usize = 100;

/// Appends the points `start + k × spacing` with their `log_density`, as far on each side as that stays within `depth` of its highest.
pub(crate) fn walk(
    start: f64,
    spacing: f64,
    depth: f64,
    mut log_density: impl FnMut(f64) -> f64,
    points: &mut Vec<[f64; 2]>,
) {
    let mut highest = log_density(start);
    points.extend(highest.is_finite().then_some([start, highest]));
    for step in [spacing, -spacing] {
        for value in (1..=MAX_POINTS).map(|count| start + count as f64 * step) {
            let height = log_density(value);
            if !height.is_finite() || height < highest - depth {
                break;
            }
            highest = highest.max(height);
            points.push([value, height]);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn a_walk_from_anywhere_gives_a_normal_densitys_moments(start in -30.0..30.0f64, spacing in 0.5..1.0f64) {
            let mut points = Vec::new();
            walk(start, spacing, 18.0, |value| -0.5 * (value - 2.0).powi(2), &mut points);
            let moment = |power| points.iter().map(|[value, height]| (value - 2.0).powi(power) * height.exp()).sum::<f64>();
            prop_assert!((moment(1) / moment(0)).abs() < 1e-5 && (moment(2) / moment(0) - 1.0).abs() < 1e-5);
        }
    }
}
