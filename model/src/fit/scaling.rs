//! Column statistics: histograms first, then moments of values that those have brought to scale.

use super::training::Training;
use super::{Fit, MIN_ROWS, Stage};
use crate::data::{Column, ColumnIndex, Kind, MAX_DECIMALS, PerColumn, Scale, Schema, Subset, decimals};
use crate::error::Error;
use crate::math::histogram::{BINS, Histogram, bin};
use crate::settings::Addition;
use crate::sums::{Sum, add_rows, sum};

/// The first moments may be too coarse to see a narrow column's spread; the second are taken at no
/// less than this fraction of the first's scale.
const FINEST_RESCALING: f64 = 1e-4;
/// Below this, the variance of the second moments is rounding.
const CONSTANT_VARIANCE: f64 = 1e-7;
/// Fewer gold values than this may share a sign by chance, so their surrogate's signs count too.
const PROVES_A_SIGN: f64 = 100.0;

sum! {
    /// Each part is empty for the other kind of column.
    #[derive(Default)]
    struct ColumnCounts {
        histogram: Vec<f64>,
        /// How many values have each number of decimals.
        decimals: Vec<f64>,
        labels: Vec<f64>,
    }
}

sum! {
    pub(super) struct Counts {
        /// Held-out ones too.
        rows: f64,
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

sum! {
    pub(super) struct Moments {
        columns: PerColumn<ColumnMoments>,
    }
}

impl Counts {
    pub(super) fn zero(schema: &Schema) -> Self {
        let column = |column: &Column| match &column.kind {
            Kind::Continuous(_) => ColumnCounts {
                histogram: vec![0.0; BINS],
                decimals: vec![0.0; MAX_DECIMALS + 1],
                labels: Vec::new(),
            },
            Kind::Categorical { labels, .. } => {
                ColumnCounts { labels: vec![0.0; labels.len()], ..ColumnCounts::default() }
            }
        };
        Self { rows: 0.0, columns: schema.columns.iter().map(column).collect() }
    }

    pub(super) fn of(schema: &Schema, subset: Subset) -> Self {
        let counts = add_rows(subset, &Self::zero(schema), |row, counts| {
            let cells = schema.columns.iter().zip(row).zip(&mut counts.columns);
            for ((column, &cell), counts) in cells.filter(|((_, cell), _)| cell.is_finite()) {
                if column.is_continuous() {
                    counts.histogram[bin(cell)] += 1.0;
                    counts.decimals[decimals(cell)] += 1.0;
                } else if let Some(count) = counts.labels.get_mut(cell as usize) {
                    *count += 1.0;
                }
            }
        });
        Self { rows: subset.rows.len() as f64, ..counts }
    }

    /// The histogram that shows which signs a column's values can have.
    fn signs(&self, schema: &Schema, column: ColumnIndex) -> Vec<f64> {
        let mut signs = self.columns[column].histogram.clone();
        if let Some(surrogate) =
            schema.surrogate_of(column).filter(|_| Histogram(&signs).count() < PROVES_A_SIGN)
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
        Self { columns: vec![ColumnMoments::default(); schema.columns.len()].into() }
    }

    pub(super) fn of(schema: &Schema, subset: Subset) -> Self {
        add_rows(subset, &Self::zero(schema), |row, moments| {
            for ((column, &cell), moments) in schema.columns.iter().zip(row).zip(&mut moments.columns) {
                let value = f64::from(cell);
                if let Some(scale) = column.scale().filter(|scale| scale.is_inside(value)) {
                    let standardised = scale.standardise(value);
                    moments.count += 1.0;
                    moments.sum += standardised;
                    moments.squares += standardised * standardised;
                    moments.own_units += value / reach(scale);
                }
            }
        })
    }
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
        let rows = counts.rows as usize;
        if rows < MIN_ROWS {
            return Err(Error::Unusable(format!(
                "there are {rows} rows, but a model needs at least {MIN_ROWS}; add rows, or join a study with other sites"
            )));
        }
        self.evaluation.rows = rows as u64;
        for (column, own) in counts.columns.iter_enumerated() {
            // A correction is linear in the columns' own units, so a pair is never warped.
            let is_paired = schema.is_surrogate(column) || schema.surrogate_of(column).is_some();
            let may_warp = !is_paired && self.draft.hyperparameters.has(Addition::Warping);
            let signs = counts.signs(schema, column);
            match &mut schema.columns[column].kind {
                Kind::Continuous(scale) => {
                    scale.outline(&Histogram(&own.histogram), &own.decimals, &Histogram(&signs), may_warp)
                }
                Kind::Categorical { shares, .. } => {
                    let total = own.labels.iter().sum::<f64>().max(1.0);
                    *shares = own.labels.iter().map(|count| count / total).collect();
                }
            }
        }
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
        if again { Ok(Stage::Measuring { again: false }) } else { Training::start(self) }
    }
}
