//! Made-up patients and their values.

use htree_model::Column;
use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;
use rand_distr::StandardNormal;

pub(crate) type Random = Xoshiro256PlusPlus;

/// The rows of each site.
pub(crate) type Tables<const WIDTH: usize> = [Vec<[f32; WIDTH]>; SITES];

pub(crate) const SITES: usize = 3;
/// The site that holds the target. The first site is the one that subtracts its part.
pub(crate) const TARGET_SITE: usize = SITES - 1;
/// An assay is recorded to this step, which single precision holds exactly.
pub(crate) const ASSAY_STEP: f64 = 1.0 / 32.0;

pub(crate) fn normal(random: &mut Random) -> f32 {
    random.sample(StandardNormal)
}

/// A uniform value with mean 0 and variance 1.
pub(crate) fn uniform(random: &mut Random) -> f32 {
    3f32.sqrt() * random.random_range(-1.0..1.0)
}

pub(crate) fn rounded(value: f32) -> f32 {
    (value / ASSAY_STEP as f32).round() * ASSAY_STEP as f32
}

pub(crate) fn assay(random: &mut Random) -> f32 {
    rounded(normal(random))
}

/// Tables of these `sizes`. `patient` makes a row from its number at its site.
pub(crate) fn tables<const WIDTH: usize>(
    sizes: [usize; SITES],
    mut patient: impl FnMut(usize) -> [f32; WIDTH],
) -> Tables<WIDTH> {
    sizes.map(|rows| (0..rows).map(&mut patient).collect())
}

pub(crate) fn categorical(name: &str, categories: usize) -> Column {
    Column::categorical(name, ('a'..).take(categories).map(String::from).collect())
}
