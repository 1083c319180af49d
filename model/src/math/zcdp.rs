//! Conversion between zero-concentrated differential privacy (zCDP), whose costs add up, and the (ε, δ) that
//! a plan states.
//!
//! It is Corollary 13 of Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential Privacy"
//! (2020).

/// The search for the Rényi order α keeps ln(α − 1) within this distance of zero. Any order gives a true
/// bound.
const MAX_LOG_ORDER: f64 = 20.0;
const SEARCH_STEPS: usize = 100;

/// The ε that ρ-zCDP gives at `delta`.
pub(crate) fn epsilon(rho: f64, delta: f64) -> f64 {
    let bound_at = |log_order: f64| {
        let order = 1.0 + log_order.exp();
        order * rho + (-order.recip()).ln_1p() - (delta.ln() + order.ln()) / (order - 1.0)
    };
    let (mut low, mut high) = (-MAX_LOG_ORDER, MAX_LOG_ORDER);
    for _ in 0..SEARCH_STEPS {
        let third = (high - low) / 3.0;
        if bound_at(low + third) < bound_at(high - third) { high -= third } else { low += third }
    }
    if rho > 0.0 { bound_at(low).max(0.0) } else { 0.0 }
}

/// The largest ρ whose ε at `delta` is no more than `max_epsilon`.
pub(crate) fn rho(max_epsilon: f64, delta: f64) -> f64 {
    let (mut low, mut high) = (0.0, max_epsilon);
    for _ in 0..SEARCH_STEPS {
        let middle = f64::midpoint(low, high);
        if epsilon(middle, delta) <= max_epsilon { low = middle } else { high = middle }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;

    /// ρ, δ, and the ε of `RdpAccountant` in Google's dp-accounting, over 200,000 orders; then that of its
    /// `PLDAccountant`, which is exact for a Gaussian. `bench/accountant.py` prints them.
    const KNOWN: [[f64; 4]; 6] = [
        [0.001, 1e-6, 0.182895, 0.167944],
        [0.0243, 1e-6, 0.998769, 0.926245],
        [0.186, 1e-6, 3.008294, 2.806431],
        [0.186, 1e-9, 3.783127, 3.601733],
        [1.05, 1e-5, 7.284104, 6.766781],
        [20.0, 1e-6, 51.719404, 49.319277],
    ];

    #[test]
    fn it_agrees_with_an_independent_accountant() {
        for [cost, delta, renyi, exact] in KNOWN {
            let found = epsilon(cost, delta);
            assert!((found - renyi).abs() < 1e-5 && found > exact, "{cost}: {found}");
            assert!(
                (rho(renyi, delta) / cost - 1.0).abs() < 1e-4 && epsilon(rho(renyi, delta), delta) <= renyi
            );
        }
        assert_eq!(epsilon(0.0, 1e-6), 0.0);
    }
}
