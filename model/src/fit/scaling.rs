//! Column statistics: histograms first, then moments of values that those have brought to scale.

use super::training::Training;
use super::{Fit, MIN_ROWS, Stage};
use crate::error::Error;
use crate::histogram::{BINS, Histogram, bin};
use crate::rows::Subset;
use crate::scale::{MAX_DECIMALS, Scale, decimals};
use crate::schema::{Column, Kind, Schema};
use crate::settings::Addition;
use crate::sums::Reader;

/// The first moments may be too coarse to see a narrow column's spread; the second are taken at no
/// less than this fraction of the first's scale.
const FINEST_RESCALING: f64 = 1e-4;
/// Below this, the variance of the second moments is rounding.
const CONSTANT_VARIANCE: f64 = 1e-7;
/// Fewer gold values than this may share a sign by chance, so their surrogate's signs count too.
const PROVES_A_SIGN: f64 = 100.0;
/// Count, sum, sum of squares, and the sum before warping.
const MOMENTS: usize = 4;

fn column_counts_len(column: &Column) -> usize {
    column.labels().map_or(BINS + MAX_DECIMALS + 1, <[String]>::len)
}

pub(super) fn counts_len(schema: &Schema) -> usize {
    1 + schema.columns.iter().map(column_counts_len).sum::<usize>()
}

/// The number of all rows; then, within `subset`, for each column its labels' counts, or its histogram and how many
/// values have each number of decimals.
pub(super) fn counts(schema: &Schema, subset: Subset) -> Vec<f64> {
    let mut counts = subset.add_up(counts_len(schema), |row, sums| {
        let mut rest = &mut sums[1..];
        for (column, &cell) in schema.columns.iter().zip(row) {
            let own;
            (own, rest) = rest.split_at_mut(column_counts_len(column));
            if !cell.is_finite() {
                continue;
            }
            if column.labels().is_none() {
                own[bin(cell)] += 1.0;
                own[BINS + decimals(cell)] += 1.0;
            } else if let Some(count) = own.get_mut(cell as usize) {
                *count += 1.0;
            }
        }
    });
    counts[0] = subset.rows.len() as f64;
    counts
}

pub(super) fn moments_len(schema: &Schema) -> usize {
    MOMENTS * schema.columns.len()
}

/// The scale on which the mean in a column's own units is summed.
fn reach(scale: &Scale) -> f64 {
    (scale.fences.1 - scale.fences.0).max(1e-30)
}

pub(super) fn moments(schema: &Schema, subset: Subset) -> Vec<f64> {
    subset.add_up(moments_len(schema), |row, sums| {
        for ((column, &cell), sums) in schema.columns.iter().zip(row).zip(sums.as_chunks_mut::<MOMENTS>().0) {
            let value = f64::from(cell);
            if let Some(scale) = column.scale().filter(|scale| scale.is_inside(value)) {
                let standardised = scale.standardise(value);
                let terms = [1.0, standardised, standardised * standardised, value / reach(scale)];
                sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
            }
        }
    })
}

impl Fit {
    pub(super) fn absorb_counts(&mut self, sums: &[f64]) -> Result<Stage, Error> {
        if sums.iter().any(|&count| count < 0.0) {
            return Err(super::impossible_sums());
        }
        let mut sums = Reader(sums);
        let rows = sums.one() as usize;
        if rows < MIN_ROWS {
            return Err(Error::Unusable(format!(
                "there are {rows} rows, but a model needs at least {MIN_ROWS}; add rows, or join a study with other sites"
            )));
        }
        self.evaluation.rows = rows as u64;
        let Schema { columns, pairs } = &mut self.draft.schema;
        let all_counts: Vec<&[f64]> =
            columns.iter().map(|column| sums.take(column_counts_len(column))).collect();
        for ((at, column), &counts) in columns.iter_mut().enumerate().zip(&all_counts) {
            // A correction is linear in the columns' own units, so a pair is never warped.
            let paired = pairs.iter().any(|pair| pair.gold == at || pair.surrogate == at);
            match &mut column.kind {
                Kind::Continuous(scale) => {
                    let may_warp = !paired && self.draft.design.has(Addition::Warping);
                    let mut signs = counts[..BINS].to_vec();
                    if let Some(pair) = pairs
                        .iter()
                        .find(|pair| pair.gold == at)
                        .filter(|_| signs.iter().sum::<f64>() < PROVES_A_SIGN)
                    {
                        signs
                            .iter_mut()
                            .zip(all_counts[pair.surrogate])
                            .for_each(|(own, theirs)| *own += theirs);
                    }
                    scale.outline(&Histogram(&counts[..BINS]), &counts[BINS..], &Histogram(&signs), may_warp);
                }
                Kind::Categorical { shares, .. } => {
                    let total = counts.iter().sum::<f64>().max(1.0);
                    *shares = counts.iter().map(|count| count / total).collect();
                }
            }
        }
        for pair in pairs {
            let (gold, surrogate) = (&columns[pair.gold], &columns[pair.surrogate]);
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
        if columns.len() > rows {
            self.evaluation.warnings.push(format!("There are more columns ({}) than rows ({rows}), so expect little gain over filling in means.", columns.len()));
        }
        Ok(Stage::Measuring { again: true })
    }

    pub(super) fn absorb_moments(&mut self, sums: &[f64], again: bool) -> Result<Stage, Error> {
        for (column, &[count, sum, squares, own_units]) in
            self.draft.schema.columns.iter_mut().zip(sums.as_chunks().0)
        {
            let Kind::Continuous(scale) = &mut column.kind else { continue };
            let count = count.max(1.0);
            let (mean, variance) = (sum / count, squares / count - (sum / count).powi(2));
            let floored = if again {
                variance.max(FINEST_RESCALING.powi(2))
            } else if variance < CONSTANT_VARIANCE {
                0.0
            } else {
                variance
            };
            scale.refine(mean, floored);
            scale.mean = scale.knee.map_or(scale.centre, |_| own_units / count * reach(scale));
        }
        if again { Ok(Stage::Measuring { again: false }) } else { Training::start(self) }
    }
}
