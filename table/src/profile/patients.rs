//! Whose each row is, where the plan names a column that says so.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;

use super::column_profile::ColumnProfile;
use crate::read::MissingCodes;

/// A spreadsheet writes a number with an exponent from here up, and a float stops holding every whole number here.
const SHOWN_WITH_EXPONENT: f64 = 1e11;
const LARGEST_EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;

/// Whether a `key` is written as a float would be that has lost digits of it.
fn seems_rounded(key: &str) -> bool {
    fast_float2::parse(key).is_ok_and(|value: f64| {
        let has_exponent = key.contains('.') && key.contains(['e', 'E']);
        (has_exponent && value >= SHOWN_WITH_EXPONENT) || (value > LARGEST_EXACT && value.to_string() == key)
    })
}

/// The patient of each row. It has no `Debug`, so that no value can reach a log.
#[derive(Default)]
pub(crate) struct PatientIndex {
    /// Each row's patient. Patients are numbered in the order in which they appear.
    pub(crate) owners: Vec<u32>,
    /// The patients' numbers of rows; the largest first, once the table is read.
    sizes: Vec<u32>,
    /// Each patient's number by a hash of their key, while the table is read.
    numbers: HashMap<u64, u32>,
    /// The patients whose keys [seem rounded](seems_rounded).
    rounded: usize,
}

impl PatientIndex {
    /// Adds a row. Keys match by their exact text, since 1.1 and 1.10 may be two. A row without a key is a patient of its own.
    pub(crate) fn add(&mut self, key: &str, missing_codes: &MissingCodes) {
        let next = self.sizes.len() as u32;
        let hash = (!missing_codes.contains(key)).then(|| FixedState::default().hash_one(key));
        let owner = hash.map_or(next, |hash| *self.numbers.entry(hash).or_insert(next));
        self.rounded += usize::from(owner == next && seems_rounded(key));
        self.sizes.resize(self.sizes.len().max(owner as usize + 1), 0);
        self.sizes[owner as usize] += 1;
        self.owners.push(owner);
    }

    pub(crate) fn finish(mut self) -> Self {
        self.sizes.sort_unstable_by(|a, b| b.cmp(a));
        Self { numbers: HashMap::default(), ..self }
    }

    pub(crate) fn count(&self) -> usize {
        self.sizes.len()
    }

    /// Whether most keys have passed through a float, so that different patients may have got the same.
    pub(crate) fn has_rounded_keys(&self) -> bool {
        2 * self.rounded > self.count()
    }

    /// The fewest rows that are sure to belong to so many `patients`.
    pub(crate) fn rows_of_at_least(&self, patients: u64) -> u64 {
        1 + self
            .sizes
            .iter()
            .take(patients.saturating_sub(1) as usize)
            .map(|&rows| u64::from(rows))
            .sum::<u64>()
    }
}

/// The first few patients who have a value in one column, and who have each of its spellings.
#[derive(Default)]
pub(crate) struct Holders {
    any: Vec<u32>,
    /// The holders of each spelling, by its rank in the profile.
    by_spelling: Vec<Vec<u32>>,
}

impl Holders {
    /// Notes that `patient` has `text`, unless `enough` others do. The `profile` must have seen the `text`.
    pub(crate) fn add(&mut self, text: &str, patient: u32, profile: &ColumnProfile, enough: u64) {
        let note = |known: &mut Vec<u32>| {
            known.extend(((known.len() as u64) < enough && !known.contains(&patient)).then_some(patient))
        };
        note(&mut self.any);
        if let Some(&(_, rank)) = profile.spellings.get(text).filter(|_| !profile.has_more_spellings) {
            self.by_spelling.resize(profile.spellings.len(), Vec::new());
            note(&mut self.by_spelling[rank]);
        }
    }

    pub(crate) fn count(&self) -> u64 {
        self.any.len() as u64
    }

    pub(crate) fn of_spelling(&self, rank: usize) -> &[u32] {
        self.by_spelling.get(rank).map_or(&[], Vec::as_slice)
    }
}
