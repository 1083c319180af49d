//! The defaults that depend on a study's size.

/// The defaults of a network with [`Addition::Shapes`](super::Addition::Shapes), for studies of `min_rows` or
/// more.
#[derive(Clone, Copy)]
pub(crate) struct SizeDefaults {
    min_rows: u64,
    pub(crate) width: usize,
    pub(crate) rounds: u32,
    /// The local steps in a round, under momentum.
    pub(crate) steps: u32,
    /// Their learning rate.
    pub(crate) rate: f32,
    /// Weight decay is this times the square of the table's noise, over its rows. Noise is what a network would learn by heart.
    pub(crate) decay_rows: f64,
    /// The weight of the KL term. A network learns a small table by heart unless its latent is noisier.
    pub(crate) beta: f32,
    /// The coordinator's momentum. For the same reason, a small table needs shorter pooled steps.
    pub(crate) momentum: f32,
}

#[rustfmt::skip]
const BY_SIZE: [SizeDefaults; 4] = [
    SizeDefaults { min_rows: 0,    width: 64,  rounds: 30,  steps: 12, rate: 0.0063, decay_rows: 1800.0, beta: 0.003,  momentum: 0.6 },
    SizeDefaults { min_rows: 1500, width: 80,  rounds: 56,  steps: 12, rate: 0.0066, decay_rows: 800.0,  beta: 0.0008, momentum: 0.6 },
    SizeDefaults { min_rows: 4000, width: 80,  rounds: 90,  steps: 12, rate: 0.0055, decay_rows: 800.0,  beta: 0.0003, momentum: 0.8 },
    SizeDefaults { min_rows: 6500, width: 128, rounds: 150, steps: 24, rate: 0.0046, decay_rows: 800.0,  beta: 0.0002, momentum: 0.8 },
];

impl SizeDefaults {
    /// The defaults for a study with this many `rows` at all sites together.
    pub(crate) fn of(rows: u64) -> Self {
        BY_SIZE[BY_SIZE.partition_point(|defaults| defaults.min_rows <= rows) - 1]
    }
}
