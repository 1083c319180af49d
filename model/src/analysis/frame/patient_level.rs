//! The columns that hold one value for a patient, and carrying that value to all the patient's rows.

use super::analysis_frame::{AnalysisFrame, Imputation, MissingCell};
use super::site_context::SiteContext;
use crate::data::{ColumnIndex, RowSet};
use crate::math::commonest;

/// A column that applies in one row of this share of the patients, and never in two, describes the patient and not that row.
const NEARLY_ALL: f64 = 0.9;

/// Where a patient-level column stands in a site's table.
struct Placement {
    /// The rows that get the patient's value.
    targets: RowSet,
    /// If no patient has the value twice, the rows that hold it, as REDCap's enrolment rows do.
    holders: Option<RowSet>,
}

impl AnalysisFrame {
    /// How many patients have one of these `rows`; `None` if some patient has two.
    fn patients_with_one(&self, rows: &RowSet) -> Option<usize> {
        Some(self.patients.among(rows.ones()).len()).filter(|&patients| patients == rows.count_ones(..))
    }

    /// `None` unless the column at this `position` holds one value for a patient.
    fn placement(&self, site: &SiteContext, position: usize, is_outcome: bool) -> Option<Placement> {
        let (column, all) = (self.columns[position], self.recorded.rows_where(|_| true));
        let applying = site.rules.rows_that_may_apply(column, site.rows);
        let is_of_the_patient = |applying: &&RowSet| {
            let patients = self.patients_with_one(applying).unwrap_or(0);
            !is_outcome && patients as f64 >= NEARLY_ALL * self.patient_count() as f64
        };
        if let Some(applying) = applying.as_ref().filter(is_of_the_patient) {
            return Some(Placement { targets: all, holders: Some(applying.clone()) });
        }
        let recorded = self.recorded.rows_where(|row| !row[position].is_nan());
        let holders = self.patients_with_one(&recorded).map(|_| recorded);
        (site.is_fixed)(column).then(|| Placement { targets: applying.unwrap_or(all), holders })
    }

    /// Gives each patient's `targets` the commonest value that the patient's rows record. Where they record none, all are imputed.
    fn carry(&mut self, position: usize, targets: &RowSet) {
        let is_imputed = self.missing_cells.iter().any(|missing| missing.position == position);
        let mut censored = self.recorded.set_of([]);
        self.missing_cells.retain(|missing| missing.position != position || missing.limit.is_some());
        censored.extend(self.missing_in(position).map(|missing| missing.row));
        for patient in 0..self.patient_count() as u32 {
            let rows = Vec::from_iter(self.patients.rows_of(patient).map(|row| row as usize));
            let exact = rows.iter().filter(|&&row| !censored.contains(row));
            let values = exact.map(|&row| f64::from(self.recorded.row(row)[position]));
            let value = commonest(values.filter(|value| !value.is_nan()).collect());
            for row in rows {
                let cell = &mut self.recorded.row_mut(row)[position];
                if cell.is_nan() && targets.contains(row) {
                    *cell = value.map_or(f32::NAN, |value| value as f32);
                    let missing = MissingCell { row, position, limit: None, is_redrawable: true };
                    self.missing_cells.extend((is_imputed && value.is_none()).then_some(missing));
                }
            }
        }
    }

    /// Finds and carries the patient-level columns. The outcome's columns come first, and there are so many.
    pub(super) fn join_patients_rows(&mut self, site: &SiteContext, outcome_columns: usize) {
        if !self.has_repeated_rows() {
            return;
        }
        let mut all_holders = Vec::new();
        for position in 0..self.columns.len() {
            let Some(Placement { targets, holders }) =
                self.placement(site, position, position < outcome_columns)
            else {
                continue;
            };
            self.is_fixed[position] = true;
            self.carry(position, &targets);
            all_holders.extend(holders);
        }
        // An enrolment row lacks the outcome, or without an outcome all that varies between a patient's rows.
        let observed = (0..self.columns.len()).filter(|&position| position == 0 || outcome_columns == 0);
        let observed = Vec::from_iter(observed.filter(|&position| !self.is_fixed[position]));
        let lacks = |row: usize, position: usize| {
            let surrogate = site.schema.surrogate_of(self.columns[position]);
            self.recorded.row(row)[position].is_nan()
                && surrogate.is_none_or(|surrogate| site.rows.row(row as u32)[surrogate].is_nan())
        };
        all_holders.retain(|holders| {
            !observed.is_empty()
                && holders.ones().all(|row| observed.iter().all(|&position| lacks(row, position)))
        });
        let Self { enrolment_rows, missing_cells, .. } = self;
        all_holders.iter().for_each(|holders| enrolment_rows.union_with(holders));
        missing_cells
            .retain(|missing| !observed.contains(&missing.position) || !enrolment_rows.contains(missing.row));
        missing_cells.sort_by_key(|missing| (missing.row, missing.position));
    }

    /// Collects one imputation. `filled` gives the columns and values that a row was filled with. A patient's imputed value also goes
    /// to those of their rows in which the model left it out, since it does not apply there.
    pub(super) fn imputation(&self, filled: &impl Fn(usize) -> Vec<(ColumnIndex, f32)>) -> Imputation {
        let mut imputation = self.filled_cells(filled);
        for position in (0..self.columns.len()).filter(|&position| self.is_fixed[position]) {
            let mut values = vec![f32::NAN; self.patient_count()];
            let cells = || {
                let of_column = (0..).zip(&self.missing_cells).filter(|(_, cell)| cell.position == position);
                of_column.map(|(index, cell): (usize, _)| (index, self.patients.of(cell.row as u32) as usize))
            };
            for (index, patient) in cells().filter(|&(index, _)| !imputation[index].is_nan()) {
                values[patient] = imputation[index];
            }
            for (index, patient) in cells() {
                if imputation[index].is_nan() {
                    imputation[index] = values[patient];
                }
            }
        }
        imputation
    }
}
