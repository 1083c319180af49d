//! The counts that are published with a fit.

use serde::{Deserialize, Serialize};

use super::spec::RegressionSpec;
use crate::analysis::design::{Exclusion, Formula, Observation};
use crate::analysis::frame::{AnalysisFrame, CellMatrix};
use crate::analysis::summaries::{BEYOND_THE_BLUR, FlowSums};
use crate::disclosure::{Flag, NoisyCount, Roll, SecretWeights, disclosable};
use crate::math::glm::Family;
use crate::results::PatientFlow;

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

disclosable! {
    /// What a site says of the rows of the planned fit, or the total.
    #[derive(Default)]
    pub(super) struct CohortSums {
        flow: FlowSums,
        has_repeated_rows: Flag,
        has_repeated_events: Flag,
    }
}

/// What is known of the rows of the planned fit.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Cohort {
    pub(super) flow: PatientFlow,
    /// Whether some patient has several rows in it, and whether some has several events.
    pub(super) has_repeated_rows: bool,
    pub(super) has_repeated_events: bool,
}

impl CohortSums {
    /// Examines the rows of a `frame`, which one imputation has completed to these `cells`.
    pub(super) fn of(
        spec: &RegressionSpec,
        frame: &AnalysisFrame,
        cells: &CellMatrix,
        weights: SecretWeights,
    ) -> Self {
        let examine = |row: usize| match Exclusion::by_condition(spec.formula.selects(cells.row(row))) {
            _ if frame.enrolment_rows.contains(row) => Err(Exclusion::Enrolment),
            Some(reason) => Err(reason),
            None => spec.formula.examine(cells.row(row)),
        };
        let rows = Vec::from_iter((0..cells.len()).map(examine));
        let repeat = |is_counted: fn(&Observation) -> bool| {
            let counted =
                Vec::from_iter((0..rows.len()).filter(|&row| rows[row].as_ref().is_ok_and(is_counted)));
            Flag::raised_if(
                spec.formula.family == Family::Cox
                    && frame.patients.among(counted.iter().copied()).len() < counted.len(),
            )
        };
        let weights = if spec.depends_on_a_condition() { weights } else { SecretWeights::default() };
        Self {
            flow: FlowSums::of(&Vec::from_iter(rows.iter().map(|row| row.err())), weights),
            has_repeated_rows: repeat(|_| true),
            has_repeated_events: repeat(|row| row.outcome > 0.0),
        }
    }

    /// What the total shows, where the fit has so many `rows`.
    pub(super) fn published(&self, spec: &RegressionSpec, roll: Roll, rows: u64) -> Cohort {
        Cohort {
            flow: self.flow.published(rows, spec.depends_on_a_condition() && !roll.is_exact()),
            has_repeated_rows: self.has_repeated_rows.is_raised(),
            has_repeated_events: self.has_repeated_events.is_raised(),
        }
    }
}
