//! The error of repeated readings, from the regression of each later reading on the first.
//!
//! Their differences would give it too, but not if a reading is repeated because it was high.

use crate::data::{ColumnIndex, ColumnKind, ReadingError, Replicates, Scale, Schema};
use crate::disclosure::{Guarded, Released, Support, dominant_values};
use crate::error::Error;
use crate::math::random::Seed;
use crate::roles::Draft;
use crate::settings::Settings;
use crate::site_data::Split;
use crate::stage::{Flow, Phase, Request, Responder, Stage, Study};
use crate::sums::{Sum, sum};

/// With fewer pairs of readings than this, their error is not estimated.
const FEWEST_PAIRS: f64 = 15.0;
/// The errors' share of a reading's variance is looked for in this range, at so many points.
const ERROR_SHARES: [f64; 2] = [1e-5, 0.98];
const GRID_POINTS: u32 = 2000;
/// The sums show a patient so many times, which is their leverage in all.
const MOMENTS: f64 = 5.0;

/// Estimates the error of each set of replicates.
#[derive(Clone, Default)]
pub(crate) struct ReadingErrors;

sum! {
    /// Sums over the patients who have the first reading and a later one. Both are taken from the site's mean first reading.
    #[derive(Copy, Default)]
    struct PairSums {
        count: f64,
        /// The count, times the variance of the first reading among all the site's patients.
        variance: f64,
        totals: [f64; 2],
        squares: [f64; 2],
        products: f64,
    }
}

/// For each set of replicates, the sums of each reading after the first.
type ErrorSums = Vec<Vec<Guarded<PairSums>>>;

fn zero_sums(schema: &Schema) -> ErrorSums {
    schema
        .replicates
        .iter()
        .map(|set| vec![Guarded::default(); set.readings.len().saturating_sub(1)])
        .collect()
}

/// The scale on which the readings' errors add; `None` unless the first one varies.
fn scale_of(schema: &Schema, replicates: &Replicates) -> Option<Scale> {
    Some(&schema.columns[*replicates.readings.first()?]).filter(|first| first.varies())?.symmetric_scale()
}

/// For each patient, their only value in each of these `columns`, whichever rows hold them; `None` if they have none or several in one.
fn sole_values<const N: usize>(split: Split, columns: [ColumnIndex; N]) -> Vec<Option<[f64; N]>> {
    let patients = &split.rows().patients;
    let sole_value = |patient: u32, column: ColumnIndex| {
        let mut values =
            patients.rows_of(patient).map(|row| split.row(row)[column]).filter(|cell| !cell.is_nan());
        values.next().filter(|_| values.next().is_none()).map_or(f64::NAN, f64::from)
    };
    let of_patient = |patient: u32| {
        Some(columns.map(|column| sole_value(patient, column)))
            .filter(|values| !values.iter().any(|value| value.is_nan()))
    };
    (0..patients.count(split.rows().len()) as u32).map(of_patient).collect()
}

/// One row of each patient who has all these `columns`, with their standardised values, less any that would dominate the sums. The
/// values come from that row, unless they are the patient's only ones.
fn values<const N: usize>(split: Split, scale: &Scale, columns: [ColumnIndex; N]) -> Vec<(u32, [f64; N])> {
    let sole = sole_values(split, columns);
    let cells = |row: u32| {
        sole[split.rows().patients.of(row) as usize]
            .unwrap_or_else(|| columns.map(|column| f64::from(split.row(row)[column])))
    };
    let rows = split.all.one_each(|row| cells(row).into_iter().all(|cell| scale.is_inside(cell)));
    let mut kept = Vec::from_iter(rows.map(|row| (row, cells(row).map(|cell| scale.standardise(cell)))));
    let directions: [fn(&[f64; N]) -> f64; 2] = [|values| values[0], |values| values[N - 1] - values[0]];
    let dominant = |kept: &[(u32, [f64; N])], direction: fn(&[f64; N]) -> f64| {
        dominant_values(split.disclosure, &Vec::from_iter(kept.iter().map(|(_, values)| direction(values))))
            .first()
            .copied()
    };
    while let Some(place) = directions.into_iter().find_map(|direction| dominant(&kept, direction)) {
        kept.swap_remove(place);
    }
    kept
}

impl PairSums {
    fn of(split: Split, scale: &Scale, [first, later]: [ColumnIndex; 2]) -> Guarded<Self> {
        let (all, pairs) = (values(split, scale, [first]), values(split, scale, [first, later]));
        let weights = split.weights.freshened(Seed(later.0 as u64));
        let weight =
            |row: u32, among: usize| weights.of(split.rows().patients.of(row), MOMENTS / among as f64);
        let [count, total, squares] = [0, 1, 2].map(|power| {
            all.iter().map(|&(row, [value])| weight(row, all.len()) * value.powi(power)).sum::<f64>()
        });
        let mean = total / count.max(1.0);
        let (variance, mut sums) = ((squares - mean * total) / (count - 1.0).max(1.0), Self::default());
        for &(row, values) in &pairs {
            let [first, later] = values.map(|value| value - mean);
            let mut part = Self {
                count: 1.0,
                variance,
                totals: [first, later],
                squares: [first * first, later * later],
                products: first * later,
            };
            part.scale(weight(row, pairs.len()));
            sums.add(&part);
        }
        Guarded::resting_on(sums, Support::of(pairs.len()))
    }

    /// The later reading's mean error at this `reliability`.
    fn shift(&self, reliability: f64) -> f64 {
        (self.totals[1] - reliability * self.totals[0]) / self.count.max(1.0)
    }

    /// The log-likelihood of the later readings, given the first, at this `reliability` and with this `variance` of a reading.
    fn log_likelihood(&self, reliability: f64, variance: f64) -> f64 {
        let squares = self.squares[1] - 2.0 * reliability * self.products
            + reliability.powi(2) * self.squares[0]
            - self.count * self.shift(reliability).powi(2);
        let residual_variance = variance * (1.0 - reliability.powi(2));
        -0.5 * ((self.count - 1.0).max(0.0) * residual_variance.ln() + squares / residual_variance)
    }
}

/// The posterior of the errors' share of the variance, under a flat prior on its logarithm.
fn estimate(scale: Scale, sums: &[Guarded<PairSums>]) -> Option<ReadingError> {
    let count =
        Some(sums.iter().map(|sums| sums.count).sum::<f64>()).filter(|&count| count >= FEWEST_PAIRS)?;
    let variance = Some(sums.iter().map(|sums| sums.variance).sum::<f64>() / count)
        .filter(|&variance| variance > 0.0)?;
    let [low, high] = ERROR_SHARES.map(f64::ln);
    let grid = (0..=GRID_POINTS).map(|point| low + (high - low) * f64::from(point) / f64::from(GRID_POINTS));
    let height = |log_share: f64| {
        sums.iter().map(|sums| sums.log_likelihood(1.0 - log_share.exp(), variance)).sum::<f64>()
    };
    let highest = grid.clone().map(height).fold(f64::MIN, f64::max);
    let [mass, first, second] = [0, 1, 2].map(|power| {
        grid.clone().map(|point| point.powi(power) * (height(point) - highest).exp()).sum::<f64>()
    });
    let log_share = Some(first / mass).filter(|mean| mean.is_finite())?;
    let reliability = 1.0 - log_share.exp();
    Some(ReadingError {
        scale,
        log_variance: (log_share + variance.ln(), (second / mass - log_share * log_share).max(0.0).sqrt()),
        reliability,
        shifts: [0.0].into_iter().chain(sums.iter().map(|sums| sums.shift(reliability))).collect(),
    })
}

impl ReadingErrors {
    pub(crate) fn start(draft: &Draft) -> Option<Self> {
        (!draft.parameters.schema.replicates.is_empty()).then_some(Self)
    }
}

impl Request for ReadingErrors {
    type Model = Draft;

    fn roster_scope(&self) -> Option<Phase> {
        Some(Phase::Statistics)
    }

    /// The sums are over the columns that the schema names, as those of the other statistics are.
    fn is_planned(&self, _: &Settings) -> bool {
        true
    }

    fn answer(&self, draft: &Draft, site: &mut Responder) -> Result<Released, Error> {
        let schema = &draft.parameters.schema;
        schema.check_columns()?;
        let mut sums = zero_sums(schema);
        for (sums, replicates) in sums.iter_mut().zip(&schema.replicates) {
            let Some(scale) = scale_of(schema, replicates) else { continue };
            for (sums, &later) in sums.iter_mut().zip(&replicates.readings[1..]) {
                *sums = PairSums::of(site.split, &scale, [replicates.readings[0], later]);
            }
        }
        Ok(site.release(sums))
    }
}

impl Stage for ReadingErrors {
    type Model = Draft;
    type Request = Self;

    fn phase(&self) -> Phase {
        Phase::Statistics
    }

    fn request(&self, _: &Draft, _: &Study) -> Self {
        Self
    }

    fn answer_len(&self, draft: &Draft, _: &Study) -> usize {
        zero_sums(&draft.parameters.schema).size()
    }

    fn absorb(&mut self, total: &[f64], draft: &mut Draft, study: &mut Study) -> Result<Flow, Error> {
        let schema = &mut draft.parameters.schema;
        for (nth, sums) in zero_sums(schema).read(total).iter().enumerate() {
            let (column, error) = (
                schema.replicates[nth].column,
                scale_of(schema, &schema.replicates[nth]).and_then(|scale| estimate(scale, sums)),
            );
            let name = schema.columns[column].name.clone();
            match (&error, &mut schema.columns[column].kind) {
                (Some(error), ColumnKind::Continuous(scale)) => {
                    scale.decimals = error.scale.decimals;
                    study.evaluation.reliabilities.insert(name, error.reliability);
                }
                _ => study.evaluation.warn(&format!(
                    "Too few patients have both the first and a later reading of {name:?}, so its error cannot be estimated, and it is not imputed. Repeat the reading in more patients."
                )),
            }
            schema.replicates[nth].error = error;
        }
        Ok(Flow::Done)
    }
}
