//! A site's rows in the columns of one analysis, and the values that each draw gives their gaps.

use crate::data::{ColumnIndex, Limit, Patients, Remark, Rows, is_wanted};
use crate::sums::RowSet;

/// Stands for a label that the schema lacks. It equals none that a condition names, and no term takes it.
const OTHER_LABEL: f32 = f32::INFINITY;
/// Bounds the memory of the versions of a table that are worked on at once.
const NUMBERS_AT_ONCE: usize = 1 << 24;

/// One version of the table.
#[derive(Clone)]
pub(super) struct Cells {
    width: usize,
    values: Vec<f32>,
}

/// A cell that is drawn.
pub(super) struct Gap {
    pub(super) row: usize,
    pub(super) place: usize,
    /// If it is a result at a limit.
    pub(super) limit: Option<Limit>,
}

/// A value for each of a sample's gaps; NaN where the cell turns out not to apply.
pub(super) type Draw = Vec<f32>;

pub(super) struct Sample {
    pub(super) columns: Vec<ColumnIndex>,
    pub(super) patients: Patients,
    pub(super) recorded: Cells,
    /// Row after row.
    pub(super) gaps: Vec<Gap>,
}

impl Cells {
    pub(super) fn len(&self) -> usize {
        self.values.len() / self.width
    }

    pub(super) fn row(&self, row: usize) -> &[f32] {
        &self.values[row * self.width..][..self.width]
    }

    pub(super) fn row_mut(&mut self, row: usize) -> &mut [f32] {
        &mut self.values[row * self.width..][..self.width]
    }

    pub(super) fn set_of(&self, rows: impl IntoIterator<Item = usize>) -> RowSet {
        let mut set = RowSet::with_capacity(self.len());
        set.extend(rows);
        set
    }

    pub(super) fn rows_where(&self, holds: impl Fn(&[f32]) -> bool) -> RowSet {
        self.set_of((0..self.len()).filter(|&row| holds(self.row(row))))
    }
}

impl Sample {
    /// The empty cells of a column stay empty unless it `is_drawn`, by its place.
    pub(super) fn new(rows: &Rows, columns: Vec<ColumnIndex>, is_drawn: impl Fn(usize) -> bool) -> Self {
        let (mut values, mut gaps) = (Vec::with_capacity(rows.len() * columns.len()), Vec::new());
        for (row, cells) in rows.each().enumerate() {
            for (place, &column) in columns.iter().enumerate() {
                let remark = rows.remarks(row as u32).find(|own| own.0 == column).map(|own| own.1);
                values.push(if let Some(Remark::OtherLabel(_)) = remark {
                    OTHER_LABEL
                } else {
                    cells[column]
                });
                gaps.extend(match remark {
                    Some(Remark::Limit(limit)) => Some(Gap { row, place, limit: Some(limit) }),
                    None if is_wanted(cells[column]) && is_drawn(place) => {
                        Some(Gap { row, place, limit: None })
                    }
                    _ => None,
                });
            }
        }
        Self {
            recorded: Cells { width: columns.len(), values },
            columns,
            patients: rows.patients.clone(),
            gaps,
        }
    }

    /// How many of so many `versions` one thread takes in turn, if each has `width` numbers for a row.
    pub(super) fn versions_per_task(&self, width: usize, versions: usize) -> usize {
        (versions * width * self.recorded.len()).div_ceil(NUMBERS_AT_ONCE).max(1)
    }

    pub(super) fn rows_of_gaps(&self) -> impl Iterator<Item = &[Gap]> {
        self.gaps.chunk_by(|a, b| a.row == b.row)
    }

    /// `filled` gives the columns and values that a row was filled with.
    pub(super) fn draw(&self, filled: &impl Fn(usize) -> Vec<(ColumnIndex, f32)>) -> Draw {
        let of_row = |gaps: &[Gap]| {
            let filled = filled(gaps[0].row);
            let value = |gap: &Gap| {
                filled.iter().find(|own| own.0 == self.columns[gap.place]).map_or(f32::NAN, |own| own.1)
            };
            Vec::from_iter(gaps.iter().map(value))
        };
        self.rows_of_gaps().flat_map(of_row).collect()
    }

    pub(super) fn completed(&self, draw: impl IntoIterator<Item = f32>) -> Cells {
        let mut cells = self.recorded.clone();
        self.gaps.iter().zip(draw).for_each(|(gap, value)| cells.row_mut(gap.row)[gap.place] = value);
        cells
    }

    /// The draw that these `cells` hold.
    pub(super) fn drawn_in(&self, cells: &Cells) -> Draw {
        self.gaps.iter().map(|gap| cells.row(gap.row)[gap.place]).collect()
    }

    /// The rows in which the column at a `place` is drawn.
    pub(super) fn rows_lacking(&self, place: usize) -> impl Iterator<Item = usize> {
        self.gaps.iter().filter(move |gap| gap.place == place).map(|gap| gap.row)
    }
}
