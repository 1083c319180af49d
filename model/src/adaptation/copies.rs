//! Columns that repeat one another wherever both are recorded, as the day of death and the last day of follow-up
//! may. They often meet in too few rows for any learner to find that out exactly.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::samples::input_count;
use crate::calibration::Evidence;
use crate::data::{Field, FieldIndex, FieldKind, Layout, PerField, Row};

/// The least share of rows in which the two agree, besides those that hold the commonest value.
const AGREEING: f64 = 0.9;
/// They must agree in so many different values.
const FEWEST_VALUES: usize = 6;
/// A pair that disagrees in so many more rows than it agrees in is given up.
const HOPELESS: usize = 10;
const LEAST_VARIANCE: f64 = 1e-6;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Source {
    field: FieldIndex,
    /// Of the standardised differences.
    variance: f64,
}

/// For each number, the others that it repeats, surest first.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Copies(PerField<Vec<Source>>);

fn source(own: &Field, other: &Field, rows: &[&Row]) -> Option<Source> {
    let FieldKind::Number(scale) = &own.kind else { return None };
    let (mut values, mut agreeing, mut differing, mut squares) = (BTreeMap::<u32, usize>::new(), 0, 0, 0.0);
    for row in rows.iter().filter(|row| !own.is_gap(row) && !other.is_gap(row)) {
        let cells = [own, other].map(|field| row[field.column]);
        if cells[0] == cells[1] {
            agreeing += 1;
            *values.entry(cells[0].to_bits()).or_default() += 1;
            continue;
        }
        differing += 1;
        squares += (scale.standardise(cells[0].into()) - scale.standardise(cells[1].into())).powi(2);
        if differing > agreeing + HOPELESS {
            return None;
        }
    }
    let telling = agreeing - values.values().max()?;
    (values.len() >= FEWEST_VALUES && telling as f64 >= AGREEING * (telling + differing) as f64).then(|| {
        Source { field: other.index, variance: squares / (agreeing + differing) as f64 + LEAST_VARIANCE }
    })
}

impl Copies {
    pub(crate) fn find(layout: &Layout, rows: &[&Row]) -> Self {
        let numbers = &layout.numbers()[..layout.continuous.min(input_count(layout))];
        // Gold is the calibration's business.
        let sources = |own: &Field| {
            let others = numbers.iter().filter(|other| other.index != own.index && !own.is_gold());
            let mut found = Vec::from_iter(others.filter_map(|other| source(own, other, rows)));
            found.sort_by(|a, b| a.variance.total_cmp(&b.variance));
            found
        };
        Self(numbers.iter().map(sources).collect())
    }

    /// The standardised mean and variance of `field`, if a column that it repeats is in view.
    pub(super) fn gaussian(&self, field: &Field, evidence: &Evidence) -> Option<(f64, f64)> {
        let FieldKind::Number(scale) = &field.kind else { return None };
        let source =
            self.0.get(field.index)?.iter().find(|own| evidence.example.seen(own.field).is_some())?;
        let cell = evidence.row[evidence.layout.fields[source.field].column];
        Some((scale.standardise(cell.into()), source.variance))
    }

    pub(super) fn fits(&self, layout: &Layout) -> bool {
        self.0.iter().flatten().all(|own| own.field.0 < layout.continuous && own.variance > 0.0)
    }
}
