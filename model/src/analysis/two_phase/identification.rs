//! Finding a group of rows of which hardly any is validated. Nothing then shows how the surrogate errs in that group.

use serde::{Deserialize, Serialize};

use crate::analysis::design::Formula;
use crate::analysis::frame::AnalysisFrame;
use crate::calibration::{Stratum, lacks_validation};
use crate::data::{ColumnIndex, RowSet, Schema};
use crate::disclosure::{Count, NoisyCount, SecretWeights, disclosable};
use crate::math::glm::Family;

/// A site counts a group's validated rows only up to this, and its rows in units of this. Many groups hold the same patients, so
/// finer counts would let their noise be averaged away.
const COUNTED_UP_TO: usize = 10;

/// What a row's cell at some position must be.
#[derive(Clone)]
struct Trait {
    position: usize,
    stratum: Stratum,
}

/// The groups of one regression's rows in which some must be validated.
pub(crate) struct ValidationGroups {
    /// The position and the name of each gold column.
    golds: Vec<(usize, String)>,
    groups: Vec<Vec<Trait>>,
}

disclosable! {
    #[derive(Default)]
    struct GoldCounts {
        /// The rows that record it, whether or not they meet `where`.
        recorded: Count,
        by_group: Vec<NoisyCount>,
    }
}

disclosable! {
    /// A site's counts of rows and of validated rows, or their total.
    pub(crate) struct ValidationCounts {
        rows: Count,
        by_group: Vec<NoisyCount>,
        golds: Vec<GoldCounts>,
    }
}

/// A gold column, and a group in which hardly any row records it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct UnvalidatedGroup {
    pub(crate) gold: String,
    /// As in `the rows with coded = 0`.
    pub(crate) rows: String,
}

impl ValidationGroups {
    /// The groups by each surrogate, by the outcome, by each term, and by a surrogate and the outcome together. `columns` are a frame's.
    pub(crate) fn new(schema: &Schema, formula: &Formula, columns: &[ColumnIndex], golds: &[usize]) -> Self {
        let known = |position: usize| match schema.surrogate_of(columns[position]) {
            Some(surrogate) => columns.iter().position(|&column| column == surrogate),
            None => Some(position),
        };
        let traits = |position: usize| {
            Stratum::all_of(&schema.columns[columns[position]])
                .into_iter()
                .map(move |stratum| Trait { position, stratum })
        };
        let traits_of = |positions: &mut dyn Iterator<Item = usize>| {
            Vec::from_iter(positions.filter_map(known).flat_map(traits))
        };
        let outcome = usize::from(formula.family == Family::Cox)..formula.outcome_columns;
        let of_outcome = traits_of(&mut outcome.clone().filter(|&position| formula.entry != Some(position)));
        let of_surrogates = traits_of(&mut golds.iter().copied().filter(|gold| !outcome.contains(gold)));
        let terms = (0..formula.columns.len())
            .filter(|position| formula.has_term_of(*position) && !golds.contains(position));
        let singles = [&of_surrogates[..], &of_outcome, &traits_of(&mut terms.clone())].concat();
        let pairs = of_surrogates
            .iter()
            .flat_map(|one| of_outcome.iter().map(|other| vec![one.clone(), other.clone()]));
        Self {
            golds: golds.iter().map(|&gold| (gold, schema.columns[columns[gold]].name.clone())).collect(),
            groups: [Vec::new()]
                .into_iter()
                .chain(singles.into_iter().map(|single| vec![single]))
                .chain(pairs)
                .collect(),
        }
    }

    pub(crate) fn zero_counts(&self) -> ValidationCounts {
        let by_group = vec![NoisyCount::default(); self.groups.len()];
        let of_gold = GoldCounts { recorded: Count::default(), by_group: by_group.clone() };
        ValidationCounts { rows: Count::default(), by_group, golds: vec![of_gold; self.golds.len()] }
    }

    /// A site's counts among the rows that the regression is about, its `population`.
    pub(crate) fn counts(
        &self,
        frame: &AnalysisFrame,
        population: &RowSet,
        weights: SecretWeights,
    ) -> ValidationCounts {
        let members = |group: &Vec<Trait>| {
            let holds = |row: &[f32], Trait { position, stratum }: &Trait| stratum.holds(row[*position]);
            &frame.recorded.rows_where(|row| group.iter().all(|required| holds(row, required))) & population
        };
        let members = Vec::from_iter(self.groups.iter().map(members));
        let counts = |name: &str, count: &dyn Fn(&RowSet) -> f64| {
            let blurred =
                |(nth, rows)| NoisyCount::of(count(rows), &format!("{name} in group {nth}"), weights);
            members.iter().enumerate().map(blurred).collect()
        };
        let of_gold = |(position, name): &(usize, String)| {
            let recorded = frame.recorded.rows_where(|row| !row[*position].is_nan());
            GoldCounts {
                recorded: Count::of(recorded.count_ones(..)),
                by_group: counts(name, &|rows| rows.intersection_count(&recorded).min(COUNTED_UP_TO) as f64),
            }
        };
        ValidationCounts {
            rows: Count::of(frame.recorded.len()),
            by_group: counts("all rows", &|rows| rows.count_ones(..) as f64 / COUNTED_UP_TO as f64),
            golds: self.golds.iter().map(of_gold).collect(),
        }
    }

    /// The first group that lacks validation, by the `total` of the sites' counts.
    pub(crate) fn first_unvalidated(&self, total: &ValidationCounts) -> Option<UnvalidatedGroup> {
        let lacks = |gold: &GoldCounts, group: usize| {
            let rows = total.by_group[group].get() * COUNTED_UP_TO as f64;
            let expected = rows * gold.recorded.get() / total.rows.get().max(1.0);
            lacks_validation(gold.by_group[group].get(), expected)
        };
        self.groups.iter().enumerate().find_map(|(nth, group)| {
            let ((_, gold), _) =
                self.golds.iter().zip(&total.golds).find(|(_, counts)| lacks(counts, nth))?;
            let traits = Vec::from_iter(group.iter().map(|required| required.stratum.description.as_str()))
                .join(" and ");
            let rows = if traits.is_empty() { "its rows".into() } else { format!("the rows with {traits}") };
            Some(UnvalidatedGroup { gold: gold.clone(), rows })
        })
    }
}
