//! Columns that repeat one another wherever both are recorded, as the day of death and the last day of follow-up
//! may. They often meet in too few rows for any learner to find that out exactly.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::inputs::input_count;
use crate::calibration::Evidence;
use crate::data::{Field, FieldIndex, FieldKind, Layout, PerField, Row};

/// The least share of rows in which two copies agree, leaving aside the rows that hold the commonest value.
const LEAST_AGREEMENT: f64 = 0.9;
/// Two copies must agree in at least this many different values.
const FEWEST_VALUES: usize = 6;
/// A pair that disagrees in so many more rows than it agrees in is given up.
const MOST_EXCESS_DISAGREEMENTS: usize = 10;
const LEAST_VARIANCE: f64 = 1e-6;

/// A field from which another's missing values can be copied.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct CopySource {
    field: FieldIndex,
    /// The mean square of the two fields' standardised differences.
    variance: f64,
}

/// For each numeric field, the others that it repeats, closest first.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Copies(PerField<Vec<CopySource>>);

/// `other` as a source for `field`, if the two agree nearly wherever both are recorded.
fn copy_source(field: &Field, other: &Field, rows: &[&Row]) -> Option<CopySource> {
    let FieldKind::Continuous(scale) = &field.kind else { return None };
    let (mut values, mut agreeing, mut differing, mut squares) = (BTreeMap::<u32, usize>::new(), 0, 0, 0.0);
    for row in rows.iter().filter(|row| !field.is_missing(row) && !other.is_missing(row)) {
        let cells = [field, other].map(|field| row[field.column]);
        if cells[0] == cells[1] {
            agreeing += 1;
            *values.entry(cells[0].to_bits()).or_default() += 1;
            continue;
        }
        differing += 1;
        squares += (scale.standardise(cells[0].into()) - scale.standardise(cells[1].into())).powi(2);
        if differing > agreeing + MOST_EXCESS_DISAGREEMENTS {
            return None;
        }
    }
    let informative = agreeing - values.values().max()?;
    (values.len() >= FEWEST_VALUES
        && informative as f64 >= LEAST_AGREEMENT * (informative + differing) as f64)
        .then(|| CopySource {
            field: other.index,
            variance: squares / (agreeing + differing) as f64 + LEAST_VARIANCE,
        })
}

impl Copies {
    pub(crate) fn find(layout: &Layout, rows: &[&Row]) -> Self {
        let numbers = &layout.continuous_fields()[..layout.continuous.min(input_count(layout))];
        // A gold field is left to its calibration.
        let sources = |field: &Field| {
            let others = numbers.iter().filter(|other| other.index != field.index && !field.is_gold());
            let mut found = Vec::from_iter(others.filter_map(|other| copy_source(field, other, rows)));
            found.sort_by(|a, b| a.variance.total_cmp(&b.variance));
            found
        };
        Self(numbers.iter().map(sources).collect())
    }

    /// The standardised mean and variance of `field`, if a column that it repeats is visible.
    pub(super) fn gaussian(&self, field: &Field, evidence: &Evidence) -> Option<(f64, f64)> {
        let FieldKind::Continuous(scale) = &field.kind else { return None };
        let source =
            self.0.get(field.index)?.iter().find(|source| evidence.example.seen(source.field).is_some())?;
        let cell = evidence.row[evidence.layout.fields[source.field].column];
        Some((scale.standardise(cell.into()), source.variance))
    }

    pub(super) fn fits(&self, layout: &Layout) -> bool {
        self.0.iter().flatten().all(|source| source.field.0 < layout.continuous && source.variance > 0.0)
    }
}
