//! The first counts of a study: the rows, each category's holders, and a coarse histogram of each number.

use crate::data::{
    Column, ColumnIndex, ColumnKind, MAX_DECIMALS, PerColumn, Remark, Schema, Subset, decimals,
};
use crate::disclosure::{Binned, Blurred, Count, Flag, Released, disclosable};
use crate::error::Error;
use crate::math::histogram::{BINS, Histogram, bin};
use crate::roles::Draft;
use crate::settings::{Addition, MIN_ROWS, Settings};
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study, impossible_sums};
use crate::sums::{Sum, add_up};

/// Fewer gold values than this may share a sign by chance, so their surrogate's signs count too.
const PROVES_A_SIGN: f64 = 100.0;

/// Counts the rows, and gives each column a first scale or its categories' shares.
#[derive(Clone, Default)]
pub(crate) struct Counts;

disclosable! {
    /// A number has no categories, and a categorical column has empty histograms.
    #[derive(Default)]
    struct ColumnCounts {
        histogram: Binned,
        /// How many values have each number of decimals.
        decimals: Binned,
        categories: Vec<Blurred<f64>>,
        has_unnamed: Flag,
    }
}

disclosable! {
    struct CountSums {
        /// All rows, the held-out ones too.
        rows: Count,
        columns: PerColumn<ColumnCounts>,
    }
}

impl CountSums {
    fn zero(schema: &Schema) -> Self {
        let column = |column: &Column| match &column.kind {
            ColumnKind::Continuous(_) => ColumnCounts {
                histogram: Binned::empty(BINS),
                decimals: Binned::empty(MAX_DECIMALS + 1),
                ..ColumnCounts::default()
            },
            ColumnKind::Categorical { labels, .. } => {
                ColumnCounts { categories: vec![Blurred::default(); labels.len()], ..ColumnCounts::default() }
            }
        };
        Self { rows: Count::default(), columns: schema.columns.iter().map(column).collect() }
    }

    /// A histogram takes one value from each patient.
    fn of(schema: &Schema, subset @ Subset { rows, .. }: Subset) -> Self {
        let add_patient = |sums: &mut Self, patient: u32, held: &mut Vec<usize>| {
            for ((index, column), counts) in schema.columns.iter_enumerated().zip(&mut sums.columns) {
                let cells = rows.patients.rows_of(patient).map(|row| (row, rows.row(row)[index]));
                let mut cells = cells.filter(|(_, cell)| cell.is_finite());
                if !column.is_continuous() {
                    held.clear();
                    held.extend(cells.map(|(_, cell)| cell as usize));
                    held.sort_unstable();
                    for same in held.chunk_by(usize::eq) {
                        counts
                            .categories
                            .get_mut(same[0])
                            .into_iter()
                            .for_each(|count| count.add_patient(same.len() as f64));
                    }
                } else if let Some((row, cell)) = cells.next() {
                    counts.histogram.add_to(bin(cell));
                    counts
                        .decimals
                        .add_to(decimals(rows.limit(row, index).map_or(cell, |limit| limit.value)));
                }
            }
        };
        let patients = Vec::from_iter(subset.one_each(|_| true).map(|row| rows.patients.of(row)));
        let mut sums = add_up(&patients, &Self::zero(schema), |patients, sums| {
            let mut held = Vec::new();
            patients.iter().for_each(|&patient| add_patient(sums, patient, &mut held))
        });
        let remarks = (0..rows.len() as u32).flat_map(|row| rows.remarks(row));
        for (column, _) in remarks.filter(|(_, remark)| matches!(remark, Remark::OtherLabel(_))) {
            sums.columns[column].has_unnamed.raise();
        }
        Self { rows: Count::of(rows.len()), ..sums }
    }

    /// The histogram that shows which signs a column's values can have.
    fn signs(&self, schema: &Schema, column: ColumnIndex) -> Binned {
        let mut signs = self.columns[column].histogram.clone();
        if let Some(surrogate) =
            schema.surrogate_of(column).filter(|_| Histogram(signs.counts()).count() < PROVES_A_SIGN)
        {
            signs.add(&self.columns[surrogate].histogram);
        }
        signs
    }
}

impl Request for Counts {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Statistics)
    }

    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn answer(&self, draft: &Draft, site: &mut Responder) -> Result<Released, Error> {
        Ok(site.release(CountSums::of(&draft.parameters.schema, site.split.for_statistics)))
    }
}

impl Stage for Counts {
    type Model = Draft;
    type Request = Self;

    fn phase(&self) -> Phase {
        Phase::Statistics
    }

    fn request(&self, _: &Draft, _: &Study) -> Self {
        Self
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        CountSums::zero(&draft.parameters.schema).size()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft, study: &mut Study) -> Result<Flow, Error> {
        if total.iter().any(|&count| count < 0.0) {
            return Err(impossible_sums());
        }
        let has_warping = draft.parameters.hyperparameters.has(Addition::Warping);
        let schema = &mut draft.parameters.schema;
        let sums = CountSums::zero(schema).read(total);
        let rows = sums.rows.get() as usize;
        if rows < MIN_ROWS {
            return Err(Error::Unusable(format!(
                "there are {rows} rows, but a model needs at least {MIN_ROWS}; add rows, or complete these with a finished study's model, by `site-agent impute`"
            )));
        }
        study.evaluation.rows = rows as u64;
        for (column, counts) in sums.columns.iter_enumerated() {
            // A correction is linear in the columns' own units, so a pair is never warped.
            let may_warp = has_warping && !schema.is_paired(column);
            let signs = sums.signs(schema, column);
            schema.columns[column].has_unnamed = counts.has_unnamed.is_raised();
            match &mut schema.columns[column].kind {
                ColumnKind::Continuous(scale) => scale.fit_to_histogram(
                    &Histogram(counts.histogram.counts()),
                    counts.decimals.counts(),
                    &Histogram(signs.counts()),
                    may_warp,
                ),
                ColumnKind::Categorical { shares, .. } => {
                    let recorded =
                        counts.categories.iter().map(|count| **count).sum::<f64>().max(f64::MIN_POSITIVE);
                    *shares = counts.categories.iter().map(|count| **count / recorded).collect();
                }
            }
        }
        study.apply_given_columns(schema);
        check_pairs(schema, study.is_further || study.settings.validation.next.is_some())?;
        if schema.columns.len() > rows {
            study.evaluation.warnings.push(format!("There are more columns ({}) than rows ({rows}), so expect little gain over filling in means.", schema.columns.len()));
        }
        Ok(Flow::Done)
    }
}

/// A study that chooses rows to validate may be a pilot, and then has none yet; nor may its further analyses.
fn check_pairs(schema: &Schema, may_be_a_pilot: bool) -> Result<(), Error> {
    for pair in &schema.pairs {
        let (gold, surrogate) = (&schema.columns[pair.gold()], &schema.columns[pair.surrogate()]);
        if !gold.is_recorded() && !may_be_a_pilot {
            return Err(Error::Unusable(format!(
                "gold column {:?} has no validation row at any site; record it for some patients, whom `next` under [validation] can choose, or remove it from [gold] in the plan",
                gold.name
            )));
        }
        if !surrogate.is_recorded() {
            return Err(Error::Unusable(format!(
                "{:?}, the surrogate of {:?}, is empty at every site; correct [gold] in the plan",
                surrogate.name, gold.name
            )));
        }
    }
    Ok(())
}
