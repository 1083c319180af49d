//! Which of a table's rows are one patient's.

use std::collections::HashMap;
use std::sync::Arc;

use crate::math::random::Seed;

/// Maps rows to patients, and patients to rows.
struct RowOwners {
    /// Each row's patient, numbered without holes.
    owners: Vec<u32>,
    /// The rows, patient after patient.
    rows: Vec<u32>,
    /// Where each patient's rows begin in `rows`, and where the last patient's end.
    starts: Vec<u32>,
}

/// Which patient each row belongs to. By default, each row is a patient.
#[derive(Clone, Default)]
pub(crate) struct Patients(Option<Arc<RowOwners>>);

impl Patients {
    /// `owners` holds each row's patient. A patient's rows are put in the order of their `shuffle_key`, so
    /// that the first is a random one.
    pub(super) fn new(mut owners: Vec<u32>, shuffle_key: impl Fn(u32) -> Seed) -> Self {
        let mut numbers = HashMap::new();
        for owner in &mut owners {
            let next = numbers.len() as u32;
            *owner = *numbers.entry(*owner).or_insert(next);
        }
        let (mut rows, mut starts) = (Vec::from_iter(0..owners.len() as u32), vec![0]);
        rows.sort_by_key(|&row| owners[row as usize]);
        for patient_rows in rows.chunk_by_mut(|&row, &next| owners[row as usize] == owners[next as usize]) {
            patient_rows.sort_by_cached_key(|&row| shuffle_key(row).0);
            starts.push(starts[starts.len() - 1] + patient_rows.len() as u32);
        }
        Self(Some(RowOwners { owners, rows, starts }.into()))
    }

    /// Whether the table says whose each row is.
    pub(crate) fn are_known(&self) -> bool {
        self.0.is_some()
    }

    /// The number of patients in a table of this many `rows`.
    pub(crate) fn count(&self, rows: usize) -> usize {
        self.0.as_ref().map_or(rows, |index| index.starts.len() - 1)
    }

    /// The patient whose row this is.
    #[inline]
    pub(crate) fn of(&self, row: u32) -> u32 {
        self.0.as_ref().map_or(row, |index| index.owners[row as usize])
    }

    #[inline]
    pub(crate) fn rows_of(&self, patient: u32) -> impl ExactSizeIterator<Item = u32> + Clone {
        let places = self.0.as_ref().map_or(patient..patient + 1, |index| {
            index.starts[patient as usize]..index.starts[patient as usize + 1]
        });
        places.map(|place| self.0.as_ref().map_or(place, |index| index.rows[place as usize]))
    }

    /// The first of each patient's `rows`, which must stand together.
    pub(crate) fn one_each(&self, rows: impl IntoIterator<Item = u32>) -> impl Iterator<Item = u32> {
        let mut last = None;
        rows.into_iter().filter(move |&row| last.replace(self.of(row)) != Some(self.of(row)))
    }

    /// Each patient among the rows, with the total of their rows' weights.
    pub(crate) fn totals(&self, weights: impl IntoIterator<Item = (usize, f64)>) -> Vec<(u32, f64)> {
        let mut totals =
            Vec::from_iter(weights.into_iter().map(|(row, weight)| (self.of(row as u32), weight)));
        if self.are_known() {
            totals.sort_by_key(|&(patient, _)| patient);
            totals.dedup_by(|(patient, weight), (last_patient, total)| {
                let is_same = patient == last_patient;
                *total += if is_same { *weight } else { 0.0 };
                is_same
            });
        }
        totals
    }

    /// The patients that the `rows` belong to.
    pub(crate) fn among(&self, rows: impl IntoIterator<Item = usize>) -> Vec<u32> {
        self.totals(rows.into_iter().map(|row| (row, 1.0))).into_iter().map(|(patient, _)| patient).collect()
    }
}
