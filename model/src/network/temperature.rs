//! Geometric annealing of the Gumbel-softmax temperature (section 4.2), one step a round.

const INITIAL: f32 = 1.0;
const DECAY: f32 = 0.98;
const FLOOR: f32 = 0.5;

/// τ in the given round, counted from zero.
pub(crate) fn temperature(round: u32) -> f32 {
    (INITIAL * DECAY.powf(round as f32)).max(FLOOR)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn falls_geometrically_to_its_floor() {
        assert_eq!(temperature(0), 1.0);
        assert!((temperature(2) - 0.9604).abs() < 1e-6);
        assert_eq!(temperature(1000), 0.5);
    }
}
