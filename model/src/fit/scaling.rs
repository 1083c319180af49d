//! Column statistics: histograms first, then moments of values that those have brought to scale.

use rayon::prelude::*;

use super::local::Local;
use super::{Fit, MIN_ROWS, Stage};
use crate::data::{Column, ColumnIndex, Kind, MAX_DECIMALS, PerColumn, Scale, Schema, Subset, decimals};
use crate::error::Error;
use crate::math::histogram::{BINS, Histogram, bin};
use crate::settings::Addition;
use crate::sums::{Binned, Count, Guarded, RowSet, Sum, Support, add_up, disclosable, dominant_values, sum};

/// The first moments may be too coarse to see a narrow column's spread; the second are taken at no
/// less than this fraction of the first's scale.
const FINEST_RESCALING: f64 = 1e-4;
/// Below this, the variance of the second moments is rounding.
const CONSTANT_VARIANCE: f64 = 1e-7;
/// Fewer gold values than this may share a sign by chance, so their surrogate's signs count too.
const PROVES_A_SIGN: f64 = 100.0;

disclosable! {
    /// Each part is empty for the other kind of column.
    #[derive(Default)]
    struct ColumnCounts {
        histogram: Binned,
        /// How many values have each number of decimals.
        decimals: Binned,
        labels: Vec<Count>,
    }
}

disclosable! {
    pub(super) struct Counts {
        /// Held-out ones too.
        rows: Count,
        columns: PerColumn<ColumnCounts>,
    }
}

sum! {
    /// Of a column's standardised values within its outlier limits.
    #[derive(Default)]
    struct ColumnMoments {
        count: f64,
        sum: f64,
        squares: f64,
        /// The sum before warping, over [`reach`].
        own_units: f64,
    }
}

disclosable! {
    pub(super) struct Moments {
        columns: PerColumn<Guarded<ColumnMoments>>,
    }
}

impl Counts {
    pub(super) fn zero(schema: &Schema) -> Self {
        let column = |column: &Column| match &column.kind {
            Kind::Continuous(_) => ColumnCounts {
                histogram: Binned::empty(BINS),
                decimals: Binned::empty(MAX_DECIMALS + 1),
                labels: Vec::new(),
            },
            Kind::Categorical { labels, .. } => {
                ColumnCounts { labels: vec![Count::default(); labels.len()], ..ColumnCounts::default() }
            }
        };
        Self { rows: Count::default(), columns: schema.columns.iter().map(column).collect() }
    }

    /// A histogram has one value of each patient.
    pub(super) fn of(schema: &Schema, subset @ Subset { rows, .. }: Subset) -> Self {
        let add_patient = |counts: &mut Self, patient: u32| {
            for ((index, column), counts) in schema.columns.iter_enumerated().zip(&mut counts.columns) {
                let cells = rows.patients.rows_of(patient).map(|row| (row, rows.row(row)[index]));
                let mut cells = cells.filter(|own| own.1.is_finite());
                if !column.is_continuous() {
                    cells.for_each(|own| {
                        counts.labels.get_mut(own.1 as usize).into_iter().for_each(Count::add_one)
                    });
                } else if let Some((row, cell)) = cells.next() {
                    counts.histogram.add_to(bin(cell));
                    counts
                        .decimals
                        .add_to(decimals(rows.limit(row, index).map_or(cell, |limit| limit.value)));
                }
            }
        };
        let patients = Vec::from_iter(subset.one_each(|_| true).map(|row| rows.patients.of(row)));
        let counts = add_up(&patients, &Self::zero(schema), |patients, counts| {
            patients.iter().for_each(|&patient| add_patient(counts, patient))
        });
        Self { rows: Count::of(rows.len()), ..counts }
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

/// The scale on which the mean in a column's own units is summed.
fn reach(scale: &Scale) -> f64 {
    (scale.outlier_limits.1 - scale.outlier_limits.0).max(1e-30)
}

impl Moments {
    pub(super) fn zero(schema: &Schema) -> Self {
        Self { columns: vec![Guarded::default(); schema.columns.len()].into() }
    }

    pub(super) fn of(schema: &Schema, local: Local) -> Self {
        let column = |(index, column): (usize, &Column)| {
            let Some(scale) = column.scale() else { return Guarded::default() };
            let (rows, mut moments) = (measured_rows(schema, index.into(), local), ColumnMoments::default());
            for value in rows.ones().map(|row| f64::from(local.row(row as u32)[ColumnIndex(index)])) {
                let standardised = scale.standardise(value);
                moments.count += 1.0;
                moments.sum += standardised;
                moments.squares += standardised * standardised;
                moments.own_units += value / reach(scale);
            }
            Guarded::resting_on(moments, Support::of(rows.count_ones(..)))
        };
        Self { columns: schema.columns.raw.par_iter().enumerate().map(column).collect::<Vec<_>>().into() }
    }
}

/// The rows behind a column's moments: one of each patient, within its outlier limits, less any that would dominate.
fn measured_rows(schema: &Schema, column: ColumnIndex, local: Local) -> RowSet {
    let mut rows = RowSet::with_capacity(local.all.indices.len());
    let Some(scale) = schema.columns[column].scale() else { return rows };
    let recorded = |row: u32| !local.all.rows.patients.are_known() || !local.row(row)[column].is_nan();
    rows.extend(local.scaled.one_each(recorded).map(|row| row as usize));
    let cells = rows.ones().map(|row| (row, f64::from(local.row(row as u32)[column])));
    let inside = cells.filter(|&(_, value)| scale.is_inside(value));
    let (mut kept, mut values): (Vec<usize>, Vec<f64>) =
        inside.map(|(row, value)| (row, scale.warp(value))).unzip();
    while let Some(&place) = dominant_values(local.rule, &values).first() {
        kept.swap_remove(place);
        values.swap_remove(place);
    }
    rows.clear();
    rows.extend(kept);
    rows
}

/// The same for several columns. A later sum of their values must not differ from one of these by a few rows.
pub(super) fn measured(
    schema: &Schema,
    columns: impl Iterator<Item = ColumnIndex>,
    local: Local,
) -> Vec<RowSet> {
    // A bootstrap sample differs from them by many rows, and nobody knows which.
    if local.rule.is_off() || local.sample.is_some() {
        return Vec::new();
    }
    columns
        .filter(|&column| schema.columns[column].is_continuous())
        .map(|column| measured_rows(schema, column, local))
        .collect()
}

fn lend(schema: &mut Schema, lent: &[(ColumnIndex, Kind)]) {
    lent.iter().for_each(|(column, kind)| schema.columns[*column].kind = kind.clone());
}

fn check_pairs(schema: &Schema) -> Result<(), Error> {
    for pair in &schema.pairs {
        let (gold, surrogate) = (&schema.columns[pair.gold()], &schema.columns[pair.surrogate()]);
        if !gold.is_recorded() {
            return Err(Error::Unusable(format!(
                "gold column {:?} has no validation row at any site; record it for some patients, or remove it from [gold] in the plan",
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

impl Fit {
    pub(super) fn absorb_counts(&mut self, sums: &[f64]) -> Result<Stage, Error> {
        if sums.iter().any(|&count| count < 0.0) {
            return Err(super::impossible_sums());
        }
        let (counts, schema) = (Counts::zero(&self.draft.schema).read(sums), &mut self.draft.schema);
        let rows = counts.rows.get() as usize;
        if rows < MIN_ROWS {
            return Err(Error::Unusable(format!(
                "there are {rows} rows, but a model needs at least {MIN_ROWS}; add rows, or complete these with a finished study's model, by `site-agent impute`"
            )));
        }
        self.evaluation.rows = rows as u64;
        for (column, own) in counts.columns.iter_enumerated() {
            // A correction is linear in the columns' own units, so a pair is never warped.
            let may_warp = !schema.is_paired(column) && self.draft.hyperparameters.has(Addition::Warping);
            let signs = counts.signs(schema, column);
            match &mut schema.columns[column].kind {
                Kind::Continuous(scale) => scale.outline(
                    &Histogram(own.histogram.counts()),
                    own.decimals.counts(),
                    &Histogram(signs.counts()),
                    may_warp,
                ),
                Kind::Categorical { shares, .. } => {
                    let total = own.labels.iter().map(|count| count.get()).sum::<f64>().max(1.0);
                    *shares = own.labels.iter().map(|count| count.get() / total).collect();
                }
            }
        }
        lend(schema, &self.lent);
        check_pairs(schema)?;
        if schema.columns.len() > rows {
            self.evaluation.warnings.push(format!("There are more columns ({}) than rows ({rows}), so expect little gain over filling in means.", schema.columns.len()));
        }
        Ok(Stage::Measuring { again: true })
    }

    pub(super) fn absorb_moments(&mut self, sums: &[f64], again: bool) -> Result<Stage, Error> {
        let moments = Moments::zero(&self.draft.schema).read(sums);
        for (column, own) in self.draft.schema.columns.iter_mut().zip(moments.columns) {
            let Kind::Continuous(scale) = &mut column.kind else { continue };
            // Every site withheld it, so the column stays as it is.
            scale.recorded &= own.count > 0.0;
            let count = own.count.max(1.0);
            let mean = own.sum / count;
            let variance = match own.squares / count - mean.powi(2) {
                variance if again => variance.max(FINEST_RESCALING.powi(2)),
                variance if variance < CONSTANT_VARIANCE => 0.0,
                variance => variance,
            };
            scale.refine(mean, variance);
            scale.mean = scale.cofactor.map_or(scale.centre, |_| own.own_units / count * reach(scale));
        }
        lend(&mut self.draft.schema, &self.lent);
        Ok(if again { Stage::Measuring { again: false } } else { Stage::Shaping })
    }
}
