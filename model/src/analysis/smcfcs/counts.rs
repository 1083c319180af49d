//! The first sum of the chains: counts of missing values, from which the coordinator makes their scheme.

use std::cmp::Reverse;

use super::model::{FcsModel, MAX_INCOMPLETE, Scheme};
use crate::analysis::design::Exclusion;
use crate::analysis::frame::{AnalysisFrame, CellMatrix};
use crate::disclosure::{Count, disclosable};

disclosable! {
    #[derive(Default)]
    struct ColumnCounts {
        /// The missing values that a chain may redraw.
        redrawable: Count,
        /// The values that are unknown to the analysis.
        uncertain: Count,
        /// The recorded values at the sites where the column is fixed for a patient, and at the others.
        recorded: [Count; 2],
    }
}

disclosable! {
    pub(super) struct MissingCounts {
        rows: Count,
        /// The rows with a missing value that makes a chain slow to forget its start.
        slow_rows: Count,
        columns: Vec<ColumnCounts>,
    }
}

impl MissingCounts {
    pub(super) fn zero(fcs: &FcsModel) -> Self {
        let columns = vec![ColumnCounts::default(); fcs.variables.len()];
        Self { rows: Count::default(), slow_rows: Count::default(), columns }
    }

    /// Counts all rows of the completed `cells` that the formula can use, and those that `where`, `entry` or an expression leaves out. These
    /// counts are not blurred, so they must not depend on such values.
    pub(super) fn of(fcs: &FcsModel, frame: &AnalysisFrame, cells: &CellMatrix) -> Self {
        let is_counted =
            |reason| matches!(reason, None | Some(Exclusion::Undefined | Exclusion::NeverAtRisk));
        let rows =
            cells.rows_where(|row| is_counted(fcs.formula.and_then(|formula| formula.examine(row).err())));
        let mut counts = Self { rows: Count::of(rows.count_ones(..)), ..Self::zero(fcs) };
        let positions = 0..counts.columns.len();
        let may_draw = Vec::from_iter(positions.clone().map(|position| fcs.may_draw(position)));
        let is_slow = Vec::from_iter(positions.map(|position| {
            !fcs.is_auxiliary(position)
                && (!fcs.is_direct(position, frame.is_fixed[position]) || fcs.is_curved(position))
        }));
        for in_row in frame.missing_by_row().filter(|in_row| rows.contains(in_row[0].row)) {
            let redrawable =
                || in_row.iter().filter(|missing| missing.is_redrawable && may_draw[missing.position]);
            redrawable().for_each(|missing| counts.columns[missing.position].redrawable.add_one());
            for missing in in_row.iter().filter(|missing| fcs.is_uncertain(missing)) {
                counts.columns[missing.position].uncertain.add_one();
            }
            if redrawable().any(|missing| is_slow[missing.position]) {
                counts.slow_rows.add_one();
            }
        }
        // Where each patient has one row, a site cannot tell whether a column is fixed.
        for (position, column) in counts.columns.iter_mut().enumerate().filter(|_| frame.has_repeated_rows())
        {
            let recorded = frame.rows_recording(position).count_ones(..);
            column.recorded[usize::from(!frame.is_fixed[position])] = Count::of(recorded);
        }
        counts
    }

    /// The share of the rows that do not slow a chain down.
    pub(super) fn quick_share(&self) -> f64 {
        1.0 - self.slow_rows.get() / self.rows.get().max(1.0)
    }

    /// Chooses the columns to redraw. The analysis's columns come first, and those with most missing values.
    pub(super) fn scheme(&self, fcs: &FcsModel) -> Scheme {
        let having = |count: fn(&ColumnCounts) -> Count| {
            let mut positions =
                Vec::from_iter((0..self.columns.len()).filter(|&at| count(&self.columns[at]).get() > 0.0));
            positions
                .sort_by_key(|&at| (fcs.is_auxiliary(at), Reverse(count(&self.columns[at]).get() as u64)));
            positions
        };
        let is_fixed = |&position: &usize| {
            let [fixed, varying] = self.columns[position].recorded.map(Count::get);
            fixed > varying && fcs.formula.is_some()
        };
        let mut scheme =
            Scheme { fixed: (0..self.columns.len()).filter(is_fixed).collect(), ..Scheme::default() };
        let golds = fcs.golds();
        let mut incomplete = having(|counts| counts.uncertain);
        incomplete.retain(|position| fcs.needs_chances && (golds.is_empty() || golds.contains(position)));
        // Those with fewest missing values come first, as they do where patients drop out.
        scheme.incomplete = incomplete.into_iter().take(MAX_INCOMPLETE).rev().collect();
        let redrawable = having(|counts| counts.redrawable);
        if redrawable.iter().any(|&position| !fcs.is_auxiliary(position)) {
            for position in redrawable {
                scheme.drawn.push(position);
                if !scheme.is_feasible(fcs) {
                    scheme.drawn.pop();
                }
            }
        }
        let curved = Scheme { follows_curves: true, ..scheme.clone() };
        if scheme.has_use_for_curves(fcs) && curved.is_feasible(fcs) { curved } else { scheme }
    }
}
