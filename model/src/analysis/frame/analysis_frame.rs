//! A site's rows in the columns of one analysis, and the values that each imputation gives their missing cells.

use super::cells::CellMatrix;
use crate::data::{ColumnIndex, Limit, Patients, Readings, Remark, RowSet, Rows, is_wanted};

/// Stands for a category that the schema lacks. It equals none that a condition names.
pub(crate) const OTHER_CATEGORY: f32 = f32::INFINITY;
/// Bounds the memory of the completed frames that are worked on at once.
const NUMBERS_AT_ONCE: usize = 1 << 24;

/// A cell that is imputed, because its value is missing or censored.
pub(crate) struct MissingCell {
    pub(crate) row: usize,
    /// The column's position in the frame.
    pub(crate) position: usize,
    /// The limit at which the value is censored, if it is.
    pub(crate) limit: Option<Limit>,
    /// Whether a chain may change the value, because no rule ties it to the recorded cells.
    pub(crate) is_redrawable: bool,
}

/// A value for each of a frame's missing cells; NaN where the cell turns out not to apply.
pub(crate) type Imputation = Vec<f32>;

/// A site's rows in the columns of one analysis, like R's model frame. A column is known by its position in it.
pub(crate) struct AnalysisFrame {
    pub(crate) columns: Vec<ColumnIndex>,
    pub(crate) patients: Patients,
    pub(crate) recorded: CellMatrix,
    /// The cells to impute, row after row.
    pub(crate) missing_cells: Vec<MissingCell>,
    /// For each column, whether it holds one value for a patient.
    pub(crate) is_fixed: Vec<bool>,
    /// The rows that only say who a patient is, and are no observations.
    pub(crate) enrolment_rows: RowSet,
    /// For each column that is the true value behind some readings, those of each row. It is empty for any other.
    pub(crate) readings: Vec<Vec<Readings>>,
}

impl AnalysisFrame {
    /// The missing values of a column are imputed only if `is_imputed` holds of its position.
    pub(crate) fn new(rows: &Rows, columns: Vec<ColumnIndex>, is_imputed: impl Fn(usize) -> bool) -> Self {
        let (mut values, mut missing_cells) = (Vec::with_capacity(rows.len() * columns.len()), Vec::new());
        for (row, cells) in rows.each().enumerate() {
            for (position, &column) in columns.iter().enumerate() {
                let remark = rows
                    .remarks(row as u32)
                    .find(|&(remarked, _)| remarked == column)
                    .map(|(_, remark)| remark);
                values.push(if let Some(Remark::OtherLabel(_)) = remark {
                    OTHER_CATEGORY
                } else {
                    cells[column]
                });
                let missing = |limit| Some(MissingCell { row, position, limit, is_redrawable: true });
                missing_cells.extend(match remark {
                    Some(Remark::Limit(limit)) => missing(Some(limit)),
                    None if is_wanted(cells[column]) && is_imputed(position) => missing(None),
                    _ => None,
                });
            }
        }
        Self {
            recorded: CellMatrix::new(columns.len(), values),
            readings: vec![Vec::new(); columns.len()],
            is_fixed: vec![false; columns.len()],
            enrolment_rows: RowSet::with_capacity(rows.len()),
            columns,
            patients: rows.patients.clone(),
            missing_cells,
        }
    }

    pub(crate) fn has_repeated_rows(&self) -> bool {
        self.patient_count() < self.recorded.len()
    }

    /// The rows that record the column at a `position`, or a reading of it.
    pub(crate) fn rows_recording(&self, position: usize) -> RowSet {
        let mut rows = self.recorded.rows_where(|row| !row[position].is_nan());
        rows.extend(
            (0..)
                .zip(&self.readings[position])
                .filter(|(_, readings)| readings.count > 0.0)
                .map(|(row, _)| row),
        );
        rows
    }

    /// Whether the site records the column at a `position` at all, or a reading of it.
    pub(crate) fn is_recorded(&self, position: usize) -> bool {
        self.recorded.has_values(position)
            || self.readings[position].iter().any(|readings| readings.count > 0.0)
    }

    /// The missing cells of the column at a `position`.
    pub(crate) fn missing_in(&self, position: usize) -> impl Iterator<Item = &MissingCell> {
        self.missing_cells.iter().filter(move |missing| missing.position == position)
    }

    pub(crate) fn patient_count(&self) -> usize {
        self.patients.count(self.recorded.len())
    }

    /// How many of the `imputations` one thread takes in turn, if each needs `width` numbers for a row.
    pub(crate) fn imputations_per_task(&self, width: usize, imputations: usize) -> usize {
        (imputations * width * self.recorded.len()).div_ceil(NUMBERS_AT_ONCE).max(1)
    }

    /// The missing cells of each row that has any.
    pub(crate) fn missing_by_row(&self) -> impl Iterator<Item = &[MissingCell]> {
        self.missing_cells.chunk_by(|a, b| a.row == b.row)
    }

    /// The value that each missing cell's own row was `filled` with.
    pub(super) fn filled_cells(&self, filled: &impl Fn(usize) -> Vec<(ColumnIndex, f32)>) -> Imputation {
        let of_row = |missing_cells: &[MissingCell]| {
            let filled = filled(missing_cells[0].row);
            let value = |missing: &MissingCell| {
                filled
                    .iter()
                    .find(|&&(column, _)| column == self.columns[missing.position])
                    .map_or(f32::NAN, |&(_, value)| value)
            };
            Vec::from_iter(missing_cells.iter().map(value))
        };
        self.missing_by_row().flat_map(of_row).collect()
    }

    /// The recorded cells, with the values of an `imputation` in the missing ones.
    pub(crate) fn completed(&self, imputation: impl IntoIterator<Item = f32>) -> CellMatrix {
        let mut cells = self.recorded.clone();
        self.missing_cells
            .iter()
            .zip(imputation)
            .for_each(|(missing, value)| cells.row_mut(missing.row)[missing.position] = value);
        cells
    }

    /// The imputation that these completed `cells` hold.
    pub(crate) fn imputation_in(&self, cells: &CellMatrix) -> Imputation {
        self.missing_cells.iter().map(|missing| cells.row(missing.row)[missing.position]).collect()
    }
}
