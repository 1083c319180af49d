//! The defaults of a network that knows shapes, by the rows of all sites.

#[derive(Clone, Copy)]
pub(crate) struct Size {
    least_rows: u64,
    pub(crate) width: usize,
    pub(crate) rounds: u32,
    /// A network learns a small table by heart, unless its latent is noisier and its pooled steps are shorter.
    pub(crate) beta: f32,
    pub(crate) momentum: f32,
}

const SIZES: [Size; 4] = [
    Size { least_rows: 0, width: 64, rounds: 40, beta: 0.003, momentum: 0.6 },
    Size { least_rows: 1500, width: 80, rounds: 60, beta: 0.002, momentum: 0.6 },
    Size { least_rows: 4000, width: 80, rounds: 90, beta: 0.0003, momentum: 0.8 },
    Size { least_rows: 6500, width: 128, rounds: 150, beta: 0.0003, momentum: 0.8 },
];

impl Size {
    pub(crate) fn of(rows: u64) -> Self {
        SIZES[SIZES.partition_point(|size| size.least_rows <= rows) - 1]
    }
}
