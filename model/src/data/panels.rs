//! Which columns go missing together, and hiding recorded cells in the same way.
//!
//! The tests of one laboratory panel predict each other but are missing together, so a cell that is hidden
//! alone would be imputed far better than a value that is really missing.

use rand::RngExt;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use super::{ColumnIndex, FieldIndex, Layout, PerField, Row};
use crate::math::random::Random;

/// Missing values are counted in pairs among this many columns, the first ones.
pub(crate) const MAX_PAIRED_COLUMNS: usize = 256;
/// Two columns go missing together if their missingness is this many standard errors from independence.
const MIN_Z_SCORE: f64 = 4.0;
/// A companion with a lower chance than this would change little, and is ignored.
const MIN_CHANCE: f64 = 0.1;
/// Columns that each take the other along with more than this chance are one panel.
const SAME_PANEL_CHANCE: f32 = 0.9;

/// Where `column` is missing, `companion` is too with this `chance`, over and above its usual rate.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct CoMissingPair {
    column: ColumnIndex,
    companion: ColumnIndex,
    chance: f32,
}

/// The ordered pairs of columns that go missing together.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct CoMissingness(Vec<CoMissingPair>);

/// Calls `count` for each pair of columns that `row` lacks, the later one first, and for each such column
/// with itself.
pub(crate) fn for_each_missing_pair(row: &Row, mut count: impl FnMut(usize, usize)) {
    let missing: Vec<usize> =
        (0..row.len().min(MAX_PAIRED_COLUMNS)).filter(|&column| row.raw[column].is_nan()).collect();
    for (place, &later) in missing.iter().enumerate() {
        missing[..=place].iter().for_each(|&earlier| count(later, earlier));
    }
}

impl CoMissingness {
    /// Finds the pairs from counts: `both[later][earlier]` of the `rows` lack both columns. If `absent` is
    /// given, `absent[column][other]` of them lack `other` while `column` does not apply. Those say nothing
    /// of how `column` goes missing.
    pub(crate) fn new(rows: f64, both: &[Vec<f64>], absent: &[Vec<f64>]) -> Self {
        let pair = |column: usize, companion: usize| {
            let absent_and_lacking = |other: usize| absent.get(column).map_or(0.0, |counts| counts[other]);
            // Only the rows in which `column` applies count.
            let rows = rows - absent_and_lacking(column);
            let missing = both[column][column] - absent_and_lacking(column);
            let companion_missing = both[companion][companion] - absent_and_lacking(companion);
            let together = both[column.max(companion)][column.min(companion)] - absent_and_lacking(companion);
            // The companion's rate of missing values: where `column` is missing, where it is not, and
            // overall.
            let with = together / missing;
            let without = (companion_missing - together) / (rows - missing);
            let overall = companion_missing / rows;
            let standard_error =
                (overall * (1.0 - overall) * (missing.recip() + (rows - missing).recip())).sqrt();
            let chance = (with - without) / (1.0 - without);
            (column != companion && with - without > MIN_Z_SCORE * standard_error && chance > MIN_CHANCE)
                .then(|| CoMissingPair {
                    column: column.into(),
                    companion: companion.into(),
                    chance: chance as f32,
                })
        };
        let columns = || 0..both.len();
        Self(columns().flat_map(|column| columns().filter_map(move |other| pair(column, other))).collect())
    }
}

/// Fields that are always hidden together.
struct Panel {
    fields: Vec<FieldIndex>,
    /// The fields that are sometimes hidden with them, each with its chance.
    companions: Vec<(FieldIndex, f32)>,
}

/// The fields other than gold, in groups that are hidden together.
pub(crate) struct Panels(Vec<Panel>);

/// One choice of the cells to hide in a row.
pub(crate) struct HidingPattern {
    pub(crate) hidden: PerField<bool>,
    /// The recorded cells that are hidden as they would be if they were really missing. The other hidden
    /// cells are only their companions.
    pub(crate) targets: Vec<FieldIndex>,
}

impl Panels {
    /// Makes each panel be hidden alone, without the fields that only often go missing with it.
    pub(crate) fn drop_companions(&mut self) {
        self.0.iter_mut().for_each(|panel| panel.companions.clear());
    }

    /// The fields that may be hidden because this `field` is, itself among them.
    pub(crate) fn hidden_with(&self, field: FieldIndex) -> Vec<FieldIndex> {
        let panel = self.0.iter().filter(|panel| panel.fields.contains(&field));
        let others = panel.flat_map(|panel| {
            panel.fields.iter().chain(panel.companions.iter().map(|(companion, _)| companion))
        });
        others.copied().chain([field]).collect()
    }

    pub(crate) fn new(layout: &Layout, CoMissingness(pairs): &CoMissingness) -> Self {
        let inputs = || layout.fields.iter().filter(|field| !field.is_gold());
        let fields: std::collections::BTreeMap<_, _> =
            inputs().map(|field| (field.column, field.index)).collect();
        let mut companions: PerField<Vec<(FieldIndex, f32)>> = vec![Vec::new(); layout.fields.len()].into();
        for CoMissingPair { column, companion, chance } in pairs {
            if let (Some(&field), Some(&other)) = (fields.get(column), fields.get(companion)) {
                companions[field].push((other, *chance));
            }
        }
        let takes_along = |field: FieldIndex, other| {
            companions[field]
                .iter()
                .any(|&(companion, chance)| companion == other && chance > SAME_PANEL_CHANCE)
        };
        let mut panels: Vec<Panel> = Vec::new();
        for field in inputs().map(|field| field.index) {
            match panels
                .iter_mut()
                .find(|panel| takes_along(field, panel.fields[0]) && takes_along(panel.fields[0], field))
            {
                Some(panel) => panel.fields.push(field),
                None => panels.push(Panel { fields: vec![field], companions: companions[field].clone() }),
            }
        }
        Self(panels)
    }

    /// Up to `max_patterns` ways to hide cells of `row`, among which each recorded cell is a target once.
    pub(crate) fn hiding_patterns(
        &self,
        layout: &Layout,
        row: &Row,
        max_patterns: usize,
        random: &mut Random,
    ) -> Vec<HidingPattern> {
        let is_recorded = |field: &FieldIndex| !layout.fields[*field].is_missing(row);
        let mut panels = Vec::from_iter(self.0.iter().filter(|panel| panel.fields.iter().any(is_recorded)));
        panels.shuffle(random);
        let pattern_from = |first: usize| {
            let mut pattern =
                HidingPattern { hidden: vec![false; layout.fields.len()].into(), targets: Vec::new() };
            for panel in panels[first..].iter().step_by(max_patterns) {
                // One draw for all companions keeps their own panels whole.
                let uniform: f32 = random.random();
                let along = panel
                    .companions
                    .iter()
                    .filter(|&&(_, chance)| uniform < chance)
                    .map(|(companion, _)| companion);
                panel.fields.iter().chain(along).for_each(|&field| pattern.hidden[field] = true);
                pattern.targets.extend(panel.fields.iter().copied().filter(is_recorded));
            }
            pattern
        };
        (0..max_patterns.min(panels.len())).map(pattern_from).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_columns_that_go_missing_together_are_paired() {
        // Of 1,000 rows, the first column is missing in 200 and the second in those and 200 more.
        let CoMissingness(pairs) =
            CoMissingness::new(1000.0, &[vec![200.0], vec![200.0, 400.0], vec![64.0, 115.0, 300.0]], &[]);
        let found = Vec::from_iter(pairs.iter().map(|pair| (pair.column.0, pair.companion.0, pair.chance)));
        assert_eq!(found, [(0, 1, 1.0), (1, 0, 0.5)]);
    }
}
