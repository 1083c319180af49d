//! Subjects as an analyst sees them: as a file, or as a model's rows.

use std::fmt::Write;

use htree_model::{Column, Error, Pair, Rows, Schema};

use super::{MARKERS, Subject, VISITS, ZIPS};

/// S_obs, S_true, age, salary and zip come before the biomarkers.
const BASELINE_COLUMNS: usize = 5;

fn marker_names() -> impl Iterator<Item = String> {
    (0..VISITS).flat_map(|visit| (0..MARKERS).map(move |marker| marker_name(visit, marker)))
}

pub(crate) fn schema() -> Result<Schema, Error> {
    let mut columns = Vec::from(["S_obs", "S_true", "age", "salary"].map(Column::continuous));
    columns.push(Column::categorical("zip", ZIPS.map(String::from).into()));
    columns.extend(marker_names().map(Column::continuous));
    Schema::new(columns, vec![Pair { gold: 1, surrogate: 0 }])
}

/// The recorded cells of the `subjects`, in the columns of [`schema`].
pub(crate) fn rows<'a>(subjects: impl IntoIterator<Item = &'a Subject>) -> Rows {
    Rows::new(
        BASELINE_COLUMNS + VISITS * MARKERS,
        subjects.into_iter().flat_map(Subject::cells).map(|cell| cell as f32).collect(),
    )
}

impl Subject {
    /// What is recorded, in the columns of [`schema`]; NaN for a missing value.
    fn cells(&self) -> impl Iterator<Item = f64> {
        let cell = |value: f64, is_recorded: bool| if is_recorded { value } else { f64::NAN };
        let baseline = [
            self.surrogate,
            cell(self.severity, self.is_validated),
            self.age,
            self.salary,
            self.region as f64,
        ];
        let visits = self.markers.iter().zip(self.attended);
        baseline
            .into_iter()
            .chain(visits.flat_map(move |(visit, attended)| visit.map(|value| cell(value, attended))))
    }

    /// The value behind a column of [`schema`], if that column can have missing values.
    pub(crate) fn unknown_mut(&mut self, column: usize) -> Option<&mut f64> {
        match column {
            1 => Some(&mut self.severity),
            _ => self.markers.as_flattened_mut().get_mut(column.checked_sub(BASELINE_COLUMNS)?),
        }
    }
}

/// The name of a biomarker's column.
pub fn marker_name(visit: usize, marker: usize) -> String {
    format!("Y{}_t{}", marker + 1, visit + 1)
}

/// The recorded cells of the `subjects`, as the text of a CSV file.
pub fn csv<'a>(subjects: impl IntoIterator<Item = &'a Subject>) -> String {
    let mut text =
        format!("id,S_obs,S_true,age,salary,zip,{}\n", marker_names().collect::<Vec<_>>().join(","));
    for (number, subject) in subjects.into_iter().enumerate() {
        let cell = |(column, value): (usize, f64)| match value {
            _ if column == BASELINE_COLUMNS - 1 => ZIPS[subject.region].to_owned(),
            _ if value.is_nan() => String::new(),
            _ => format!("{value:.5}"),
        };
        let _ = writeln!(
            text,
            "P{number:07},{}",
            subject.cells().enumerate().map(cell).collect::<Vec<_>>().join(",")
        );
    }
    text
}
