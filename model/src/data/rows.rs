//! Patient rows in memory.

use std::borrow::Cow;

use rand::RngExt;
use typed_index_collections::TiSlice;

use super::{ColumnIndex, Patients};
use crate::math::random::{Random, Seed};

/// One row's cells.
pub(crate) type Row = TiSlice<ColumnIndex, f32>;

/// Some of a table's rows, by their numbers.
pub(crate) type RowSet = fixedbitset::FixedBitSet;

/// A cell that does not apply. It is a NaN, because nothing is learnt from it; but unlike a missing value, it
/// is never imputed.
pub(crate) const ABSENT: f32 = f32::from_bits(0x7fc0_0a85);

/// Whether the cell applies, and is not recorded.
#[inline]
pub(crate) fn is_wanted(cell: f32) -> bool {
    cell.is_nan() && cell.to_bits() != ABSENT.to_bits()
}

/// A result such as `<5` or `≥ 90`.
#[derive(Clone, Copy, PartialEq)]
pub struct Limit {
    /// The number that is written.
    pub value: f32,
    /// Whether the true value lies below it.
    pub is_below: bool,
    /// Whether it cannot equal it.
    pub is_strict: bool,
}

/// What is known of a cell that its number cannot say. It has no `Debug`, so that no value can reach a log.
#[derive(Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Remark {
    /// The result is censored. The cell holds the limit.
    Limit(Limit),
    /// The category is not among the schema's, and the cell is NaN. This holds its label as a number, or NaN
    /// too.
    OtherLabel(f32),
}

/// A table of numbers whose columns are those of a [`Schema`](crate::Schema).
///
/// A continuous cell holds its value, a categorical cell the index of its category, and a missing one NaN.
#[derive(Clone)]
pub struct Rows {
    width: usize,
    cells: Vec<f32>,
    /// Each remark with its cell's index in `cells`, in the order of those.
    remarks: Vec<(usize, Remark)>,
    pub(crate) patients: Patients,
    /// Each row's date as a number of days. It is empty if the table has no dates.
    days: Vec<f32>,
}

impl Rows {
    /// Takes `cells` row by row.
    ///
    /// # Panics
    /// If `width` is zero or does not divide the number of cells.
    pub fn new(width: usize, cells: Vec<f32>) -> Self {
        assert!(width > 0 && cells.len().is_multiple_of(width), "cells do not fill whole rows");
        Self { width, cells, remarks: Vec::new(), patients: Patients::default(), days: Vec::new() }
    }

    /// Attaches `remarks`, each of which comes with its cell's index among all cells, counted row by row.
    #[must_use]
    pub fn with_remarks(self, mut remarks: Vec<(usize, Remark)>) -> Self {
        remarks.retain(|&(place, _)| place < self.cells.len());
        remarks.sort_by_key(|&(place, _)| place);
        Self { remarks, ..self }
    }

    /// Rows with the same number in `patients` are one patient's. `days` is empty, or has each row's date as
    /// a number of days, or NaN.
    ///
    /// # Panics
    /// If either has another length.
    #[must_use]
    pub fn of_patients(self, patients: Vec<u32>, days: Vec<f32>) -> Self {
        assert!(
            patients.len() == self.len() && [0, self.len()].contains(&days.len()),
            "not one for each row"
        );
        let patients = Patients::new(patients, |row| Seed(row.into()).of_cells(&self.row(row).raw));
        Self { patients, days, ..self }
    }

    /// The rows with these numbers, in which each cell that is recorded exactly becomes missing if `hides`
    /// says so of its column.
    ///
    /// # Panics
    /// If there is no such row.
    #[must_use]
    pub fn select(&self, rows: &[u32], mut hides: impl FnMut(usize) -> bool) -> Self {
        let (mut cells, mut remarks) = (Vec::new(), Vec::new());
        for &row in rows {
            remarks.extend(self.remarks(row).map(|(column, remark)| (cells.len() + column.0, remark)));
            cells.extend(self.row(row).iter_enumerated().map(|(column, &cell)| {
                if hides(column.0) && self.limit(row, column).is_none() { f32::NAN } else { cell }
            }));
        }
        let selected = Self::new(self.width, cells).with_remarks(remarks);
        if !self.patients.are_known() {
            return selected;
        }
        let days = rows.iter().filter_map(|&row| self.days.get(row as usize).copied()).collect();
        selected.of_patients(rows.iter().map(|&row| self.patients.of(row)).collect(), days)
    }

    /// The first so many columns of these rows, with each cell put through `change`.
    pub(crate) fn mapped(&self, width: usize, change: impl Fn(ColumnIndex, f32) -> f32) -> Self {
        let cells = self.each().flat_map(|row| row.iter_enumerated().take(width));
        let remarks = self.remarks.iter().filter(|(place, _)| place % self.width < width);
        Self {
            width,
            cells: cells.map(|(column, &cell)| change(column, cell)).collect(),
            remarks: remarks
                .map(|&(place, remark)| (place / self.width * width + place % self.width, remark))
                .collect(),
            patients: self.patients.clone(),
            days: self.days.clone(),
        }
    }

    /// These rows, with the censored cells missing in the columns that are `hidden`.
    pub(crate) fn without_limits_in(mut self, hidden: impl Fn(usize) -> bool) -> Self {
        for (place, _) in self.remarks.extract_if(.., |(place, _)| hidden(*place % self.width)) {
            self.cells[place] = f32::NAN;
        }
        self
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.cells.len() / self.width
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.cells.is_empty()
    }

    /// The number of patients. Unless [they are given](Self::of_patients), each row is one.
    pub fn patient_count(&self) -> usize {
        self.patients.count(self.len())
    }

    /// The patient whose row this is, counted from 0 in the order in which they appear.
    pub fn patient_of(&self, row: u32) -> usize {
        self.patients.of(row) as usize
    }

    /// Each row's cells.
    pub fn iter(&self) -> impl Iterator<Item = &[f32]> {
        self.cells.chunks_exact(self.width)
    }

    pub(crate) fn width(&self) -> usize {
        self.width
    }

    pub(crate) fn each(&self) -> impl Iterator<Item = &Row> {
        self.iter().map(Row::from_ref)
    }

    #[inline]
    pub(crate) fn row(&self, index: u32) -> &Row {
        Row::from_ref(&self.cells[index as usize * self.width..][..self.width])
    }

    pub(crate) fn row_mut(&mut self, index: u32) -> &mut Row {
        Row::from_mut(&mut self.cells[index as usize * self.width..][..self.width])
    }

    pub(crate) fn remarks(&self, row: u32) -> impl Iterator<Item = (ColumnIndex, Remark)> {
        let first = row as usize * self.width;
        let rest = self.remarks[self.remarks.partition_point(|&(place, _)| place < first)..].iter();
        rest.take_while(move |&&(place, _)| place < first + self.width)
            .map(move |&(place, remark)| (ColumnIndex(place - first), remark))
    }

    /// The limit at which a cell is censored, if it is.
    #[inline]
    pub(crate) fn limit(&self, row: u32, column: ColumnIndex) -> Option<Limit> {
        let wanted = row as usize * self.width + column.0;
        let found = self.remarks.binary_search_by_key(&wanted, |&(place, _)| place).ok()?;
        if let Remark::Limit(limit) = self.remarks[found].1 { Some(limit) } else { None }
    }

    /// Row, column and limit of each censored cell.
    pub(crate) fn limits(&self) -> impl Iterator<Item = (u32, ColumnIndex, Limit)> {
        self.remarks.iter().filter_map(|&(place, remark)| match remark {
            Remark::Limit(limit) => {
                Some(((place / self.width) as u32, ColumnIndex(place % self.width), limit))
            }
            Remark::OtherLabel(_) => None,
        })
    }

    /// A digest of all that the rows hold, which nobody can know without them.
    pub(crate) fn digest(&self) -> Seed {
        let remark = |&(place, remark): &(usize, Remark)| match remark {
            Remark::Limit(Limit { value, is_below, is_strict }) => {
                (place, value, Some((is_below, is_strict)))
            }
            Remark::OtherLabel(value) => (place, value, None),
        };
        let cells = blake3::hash(bytemuck::cast_slice(&self.cells));
        let owners = Vec::from_iter((0..self.len() as u32).map(|row| self.patients.of(row)));
        Seed::of(&(cells.as_bytes(), Vec::from_iter(self.remarks.iter().map(remark)), owners))
    }

    /// The row's date as a number of days, or NaN if it is not known.
    pub(crate) fn day(&self, row: u32) -> f32 {
        self.days.get(row as usize).copied().unwrap_or(f32::NAN)
    }
}

/// Shows the shape alone, so that no value can reach a log.
impl std::fmt::Debug for Rows {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Rows({} x {})", self.len(), self.width)
    }
}

/// Some of a table's rows. Those of one patient stand together.
#[derive(Clone, Copy)]
pub(crate) struct Subset<'a> {
    pub(crate) rows: &'a Rows,
    pub(crate) indices: &'a [u32],
}

impl<'a> Subset<'a> {
    /// One of the rows, drawn at random.
    pub(crate) fn pick(&self, random: &mut Random) -> &'a Row {
        self.rows.row(self.pick_index(random))
    }

    /// Draws one of the rows, and then any row of that row's patient. From [`Self::first_rows`], this is
    /// two-stage sampling, in which all patients are equally likely however many rows they have.
    pub(crate) fn pick_visit(&self, random: &mut Random) -> &'a Row {
        let (row, patients) = (self.pick_index(random), &self.rows.patients);
        let mut visits = patients.rows_of(patients.of(row));
        // A patient with one row takes nothing more from the random stream.
        let nth = if visits.len() > 1 { random.random_range(0..visits.len() as u32) } else { 0 };
        self.rows.row(visits.nth(nth as usize).unwrap_or(row))
    }

    fn pick_index(&self, random: &mut Random) -> u32 {
        self.indices[random.random_range(0..self.indices.len() as u32) as usize]
    }

    /// The first row of each patient, in a subset that holds all rows of its patients. Unlike
    /// [`Self::one_each`], it names a patient as often as a bootstrap sample does.
    pub(crate) fn first_rows(&self) -> Cow<'a, [u32]> {
        let patients = &self.rows.patients;
        if !patients.are_known() {
            return self.indices.into();
        }
        let (mut first_rows, mut place) = (Vec::new(), 0);
        while let Some(&row) = self.indices.get(place) {
            first_rows.push(row);
            place += patients.rows_of(patients.of(row)).len();
        }
        first_rows.into()
    }

    /// One row of each patient, among those for which `is_eligible` holds. Sums over such rows count
    /// patients.
    pub(crate) fn one_each(self, is_eligible: impl Fn(u32) -> bool) -> impl Iterator<Item = u32> {
        self.rows.patients.one_each(self.indices.iter().copied().filter(move |&row| is_eligible(row)))
    }
}
