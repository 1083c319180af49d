//! Whose each row is, where the plan names a column that says so.

use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;

use super::column_profile::ColumnProfile;
use crate::read::MissingCodes;

/// The patient of each row. It has no `Debug`, so that no value can reach a log.
#[derive(Default)]
pub(crate) struct PatientIndex {
    /// Each row's patient. Patients are numbered in the order in which they appear.
    pub(crate) owners: Vec<u32>,
    /// The patients' numbers of rows; the largest first, once the table is read.
    sizes: Vec<u32>,
    /// Each patient's number by a hash of their key, while the table is read.
    numbers: HashMap<u64, u32>,
}

impl PatientIndex {
    /// Adds a row. Keys match by their exact text, since 1.1 and 1.10 may be two. A row without a key is a patient of its own.
    pub(crate) fn add(&mut self, key: &str, missing_codes: &MissingCodes) {
        let next = self.sizes.len() as u32;
        let hash = (!missing_codes.contains(key)).then(|| FixedState::default().hash_one(key));
        let owner = hash.map_or(next, |hash| *self.numbers.entry(hash).or_insert(next));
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
