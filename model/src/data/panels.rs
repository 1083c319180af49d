//! How real gaps fall. Tests of one panel foretell each other but are missing together, so a cell that is
//! hidden alone would be filled far better than a real gap is.

use rand::RngExt;
use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};

use super::{ColumnIndex, FieldIndex, Layout, PerField, Row};
use crate::math::random::Random;

/// Gaps are counted in pairs among so many columns.
pub(crate) const MOST_PAIRED: usize = 256;
/// How many standard errors two columns' gaps must be from independence.
const CERTAIN: f64 = 4.0;
/// A weaker tie changes little.
const LEAST_CHANCE: f64 = 0.1;
/// Columns that each take the other along so surely are one panel.
const ALWAYS: f32 = 0.9;

/// Where `column` is missing, `companion` is too with this `chance`, beyond its usual gaps.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
struct Tie {
    column: ColumnIndex,
    companion: ColumnIndex,
    chance: f32,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct Ties(Vec<Tie>);

/// Calls `count` for each pair of columns that `row` lacks, the later one first, and for each one with itself.
pub(crate) fn each_pair_of_gaps(row: &Row, mut count: impl FnMut(usize, usize)) {
    let gaps: Vec<usize> =
        (0..row.len().min(MOST_PAIRED)).filter(|&column| row.raw[column].is_nan()).collect();
    for (place, &later) in gaps.iter().enumerate() {
        gaps[..=place].iter().for_each(|&earlier| count(later, earlier));
    }
}

impl Ties {
    /// `both[later][earlier]` of the `rows` lack both columns. Where it is given, `absent[column][other]` of them lack
    /// `other` while `column` does not apply, and say nothing of how its gaps fall.
    pub(crate) fn new(rows: f64, both: &[Vec<f64>], absent: &[Vec<f64>]) -> Self {
        let tie = |column: usize, companion: usize| {
            let absent_and_lacking = |other: usize| absent.get(column).map_or(0.0, |own| own[other]);
            // Only the rows in which `column` applies count.
            let rows = rows - absent_and_lacking(column);
            let gaps = both[column][column] - absent_and_lacking(column);
            let companion_gaps = both[companion][companion] - absent_and_lacking(companion);
            let together = both[column.max(companion)][column.min(companion)] - absent_and_lacking(companion);
            // The companion's rate of gaps: with a gap in `column`, without one, and over all.
            let with = together / gaps;
            let without = (companion_gaps - together) / (rows - gaps);
            let overall = companion_gaps / rows;
            let error = (overall * (1.0 - overall) * (gaps.recip() + (rows - gaps).recip())).sqrt();
            let chance = (with - without) / (1.0 - without);
            (column != companion && with - without > CERTAIN * error && chance > LEAST_CHANCE).then(|| Tie {
                column: column.into(),
                companion: companion.into(),
                chance: chance as f32,
            })
        };
        let columns = || 0..both.len();
        Self(columns().flat_map(|column| columns().filter_map(move |other| tie(column, other))).collect())
    }
}

struct Panel {
    fields: Vec<FieldIndex>,
    companions: Vec<(FieldIndex, f32)>,
}

/// The fields other than gold, in groups that are hidden together.
pub(crate) struct Panels(Vec<Panel>);

/// One way to show a row.
pub(crate) struct Hiding {
    pub(crate) hidden: PerField<bool>,
    /// The recorded cells that are hidden as their real gaps would be. The others only go along.
    pub(crate) targets: Vec<FieldIndex>,
}

impl Panels {
    /// Each is then hidden without the cells that only often go missing with it.
    pub(crate) fn part_companions(&mut self) {
        self.0.iter_mut().for_each(|panel| panel.companions.clear());
    }

    pub(crate) fn new(layout: &Layout, Ties(ties): &Ties) -> Self {
        let inputs = || layout.fields.iter().filter(|field| !field.is_gold());
        let fields: std::collections::BTreeMap<_, _> = inputs().map(|own| (own.column, own.index)).collect();
        let mut companions: PerField<Vec<(FieldIndex, f32)>> = vec![Vec::new(); layout.fields.len()].into();
        for Tie { column, companion, chance } in ties {
            if let (Some(&own), Some(&other)) = (fields.get(column), fields.get(companion)) {
                companions[own].push((other, *chance));
            }
        }
        let takes =
            |own: FieldIndex, other| companions[own].iter().any(|tie| tie.0 == other && tie.1 > ALWAYS);
        let mut panels: Vec<Panel> = Vec::new();
        for own in inputs().map(|field| field.index) {
            match panels.iter_mut().find(|panel| takes(own, panel.fields[0]) && takes(panel.fields[0], own)) {
                Some(panel) => panel.fields.push(own),
                None => panels.push(Panel { fields: vec![own], companions: companions[own].clone() }),
            }
        }
        Self(panels)
    }

    /// Up to `most` ways to show `row`, in which each of its recorded cells is a target once.
    pub(crate) fn hidings(
        &self,
        layout: &Layout,
        row: &Row,
        most: usize,
        random: &mut Random,
    ) -> Vec<Hiding> {
        let is_recorded = |field: &FieldIndex| !layout.fields[*field].is_gap(row);
        let mut panels = Vec::from_iter(self.0.iter().filter(|panel| panel.fields.iter().any(is_recorded)));
        panels.shuffle(random);
        let hiding = |first: usize| {
            let mut hiding = Hiding { hidden: vec![false; layout.fields.len()].into(), targets: Vec::new() };
            for panel in panels[first..].iter().step_by(most) {
                // One draw for all companions keeps their own panels whole.
                let luck: f32 = random.random();
                let along = panel.companions.iter().filter(|tie| luck < tie.1).map(|tie| &tie.0);
                panel.fields.iter().chain(along).for_each(|&field| hiding.hidden[field] = true);
                hiding.targets.extend(panel.fields.iter().copied().filter(is_recorded));
            }
            hiding
        };
        (0..most.min(panels.len())).map(hiding).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_gaps_that_fall_together_are_tied() {
        // Of 1,000 rows, the first column is missing in 200 and the second in those and 200 more.
        let Ties(ties) = Ties::new(1000.0, &[vec![200.0], vec![200.0, 400.0], vec![64.0, 115.0, 300.0]], &[]);
        let found = Vec::from_iter(ties.iter().map(|tie| (tie.column.0, tie.companion.0, tie.chance)));
        assert_eq!(found, [(0, 1, 1.0), (1, 0, 0.5)]);
    }
}
