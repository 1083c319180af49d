//! The counts that are published with a fit.

use serde::{Deserialize, Serialize};

use super::spec::RegressionSpec;
use crate::analysis::design::{Formula, Observation};
use crate::analysis::frame::CellMatrix;
use crate::disclosure::{NoisyCount, Roll, SecretWeights, disclosable};

/// Chance alone can give a blurred count that is smaller than this, where the true one is zero.
pub(super) const BEYOND_THE_BLUR: u64 = 10;

disclosable! {
    /// A site's counts for one fit, or their total.
    #[derive(Default)]
    pub(super) struct RowCountSums {
        rows: NoisyCount,
        events: NoisyCount,
        unusable: NoisyCount,
    }
}

/// The counts of one fit, as they are published.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct RowCounts {
    pub(super) rows: u64,
    pub(super) events: u64,
    /// The rows that meet `where`, but that the fit cannot use.
    pub(super) unusable: u64,
}

impl RowCounts {
    /// Takes back what the blur has added beyond the possible: more rows than the study has, or more events than rows.
    pub(super) fn among(self, study_rows: u64) -> Self {
        let rows = self.rows.min(study_rows);
        Self { rows, events: self.events.min(rows), ..self }
    }
}

impl RowCountSums {
    /// Counts the rows of one of the `spec`'s formulas in these `cells`. A site without events is counted too, though it may add nothing.
    pub(super) fn of(
        spec: &RegressionSpec,
        formula: &Formula,
        cells: &CellMatrix,
        is_counted: impl Fn(usize) -> bool,
        weights: SecretWeights,
    ) -> Self {
        let eligible = (0..cells.len())
            .filter(|&row| is_counted(row))
            .map(|row| cells.row(row))
            .filter(|row| formula.selects(row) == Some(true));
        let observations = Vec::from_iter(eligible.map(|row| formula.observe(row)));
        let (rows, events) =
            (observations.iter().flatten(), |row: &&Observation| formula.has_events() && row.outcome > 0.0);
        let of_rows = if spec.depends_on_a_condition() { weights } else { SecretWeights::default() };
        Self {
            rows: NoisyCount::of(rows.clone().count() as f64, "rows", of_rows),
            events: NoisyCount::of(rows.clone().filter(events).count() as f64, "events", weights),
            unusable: NoisyCount::of((observations.len() - rows.count()) as f64, "unusable", of_rows),
        }
    }

    pub(super) fn published(&self, spec: &RegressionSpec, roll: Roll) -> RowCounts {
        let are_rows_blurred = spec.depends_on_a_condition() && !roll.is_exact();
        let unusable = self.unusable.published(are_rows_blurred);
        RowCounts {
            rows: self.rows.published(are_rows_blurred),
            events: self.events.published(!roll.is_exact()),
            unusable: if are_rows_blurred && unusable < BEYOND_THE_BLUR { 0 } else { unusable },
        }
    }
}
