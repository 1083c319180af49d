//! A bootstrap sample of a site's patients (Efron, 1979).

use rand::RngExt;

use super::split::Split;
use crate::data::Subset;
use crate::math::random::Seed;

/// The rows of as many patients as the site has, drawn with replacement.
pub(crate) struct BootstrapSample {
    rows: Vec<u32>,
    /// How many times each of the table's rows is among them.
    copies: Vec<u32>,
    seed: Seed,
}

impl BootstrapSample {
    /// The sample is secret, because whoever knew many samples' weights could solve their sums for single rows.
    pub(crate) fn draw(split: Split, number: usize) -> Self {
        let (table, seed) = (split.rows(), split.secret.at(number as u64));
        let (patients, mut random) = (table.patient_count() as u32, seed.named("sample").stream());
        let picked = (0..patients).map(|_| random.random_range(0..patients));
        let rows = Vec::from_iter(picked.flat_map(|patient| table.patients.rows_of(patient)));
        let mut copies = vec![0; table.len()];
        rows.iter().for_each(|&row| copies[row as usize] += 1);
        Self { rows, copies, seed }
    }

    /// Puts the sample in place of the rows that `split` fits to.
    pub(crate) fn applied_to<'a>(&'a self, split: Split<'a>) -> Split<'a> {
        Split {
            fitting: Subset { indices: &self.rows, ..split.all },
            bootstrap_copies: Some(&self.copies),
            seed: self.seed,
            secret: self.seed,
            ..split
        }
    }
}
