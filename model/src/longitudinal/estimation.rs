//! Learning from a table how one patient's rows resemble each other: which columns are fixed, what tells the time, and how
//! long the model's errors last.

use rand::seq::SliceRandom;
use rayon::prelude::*;

use super::residual::Residual;
use super::visits::{Correlogram, LagBins, PairSums, RELIANCES, Recurrence, TimeSource, Visits};
use crate::data::{Column, ColumnIndex, Field, HidingPattern, Layout, PerField, Rows, Schema};
use crate::error::Error;
use crate::impute::{Case, Ensemble};
use crate::math::random::Seed;
use crate::rules::RuleSet;

// These four bound time and memory.
const MOST_ROWS: usize = 4000;
const MOST_OUTPUTS: usize = 500_000;
const MOST_ROWS_OF_A_PATIENT: usize = 64;
const MOST_CLOCKS: usize = 8;
/// A row's cells are hidden in so many turns.
const PASSES: usize = 8;
const ROWS_PER_TASK: usize = 256;
/// A column is fixed if it differs within patients at most this share as often as between them.
const MOST_CHANGES_OF_A_FIXED_COLUMN: f64 = 0.05;
/// A column that no patient has twice is fixed if chance would have given so many pairs of values.
const EXPECTED_PAIRS: f64 = 10.0;
/// A column can be a clock if it is recorded, and differs, in this share of the pairs of a patient's rows.
const LEAST_SHARE_OF_LAGS: f64 = 0.8;
/// Any measurement orders those that go with it, so the likeliest clock is taken if it gains this share of what the best does.
const GOOD_ENOUGH: f64 = 0.4;

/// How a column's recorded values run over the rows of one patient.
#[derive(Clone, Copy, PartialEq)]
enum Course {
    Constant,
    Changing,
    RecordedOnce,
    /// It is recorded too seldom to tell.
    Unknown,
}

/// The columns that a `column` changes with: the inputs of its formula, and the surrogate or the first reading of each of them and of itself.
fn followed_by(schema: &Schema, rules: &RuleSet, column: ColumnIndex) -> Vec<ColumnIndex> {
    let inputs =
        Vec::from_iter(rules.derivations(&[column]).into_iter().flat_map(|derivation| derivation.inputs));
    let measure = |&column: &ColumnIndex| {
        let readings =
            schema.replicates.iter().map(|set| &set.readings).find(|readings| readings.contains(&column));
        schema.surrogate_of(column).or(readings.and_then(|readings| readings.first().copied()))
    };
    inputs.iter().chain([&column]).filter_map(measure).chain(inputs.iter().copied()).collect()
}

/// Some of the patients who have several rows.
struct PatientSample<'r> {
    rows: &'r Rows,
    /// The numbers of their rows, patient by patient.
    numbers: Vec<u32>,
    /// Each two places in `numbers` that belong to one patient.
    pairs: Vec<[usize; 2]>,
}

impl<'r> PatientSample<'r> {
    /// `None` unless some patient has several rows. A private study's model may also have no field to learn of.
    fn new(rows: &'r Rows, layout: &Layout) -> Option<Self> {
        if !rows.patients.are_known() || layout.fields.is_empty() {
            return None;
        }
        let most_rows = MOST_ROWS.min(MOST_OUTPUTS / layout.outputs);
        let mut patients = Vec::from_iter(
            (0..rows.patient_count() as u32).filter(|&patient| rows.patients.rows_of(patient).len() > 1),
        );
        patients.shuffle(&mut Seed(0).stream());
        let (mut numbers, mut pairs) = (Vec::new(), Vec::new());
        for patient in patients {
            let first = numbers.len();
            if first >= most_rows {
                break;
            }
            numbers.extend(rows.patients.rows_of(patient).take(MOST_ROWS_OF_A_PATIENT));
            pairs.extend(
                (first..numbers.len()).flat_map(|later| (first..later).map(move |earlier| [earlier, later])),
            );
        }
        (!pairs.is_empty()).then_some(Self { rows, numbers, pairs })
    }

    /// The columns that hold one value for a patient. One that no patient has twice is taken to, unless one that it must follow changes.
    fn fixed(&self, schema: &Schema, layout: &Layout) -> Result<Vec<ColumnIndex>, Error> {
        let rules = RuleSet::new(schema, &[], Column::is_recorded)?;
        let is_fixed = |&column: &ColumnIndex| match self.course(column) {
            Course::Constant => true,
            Course::RecordedOnce => followed_by(schema, &rules, column)
                .into_iter()
                .all(|other| self.course(other) != Course::Changing),
            Course::Changing | Course::Unknown => false,
        };
        Ok(layout.fields.iter().map(|field| field.column).filter(is_fixed).collect())
    }

    fn course(&self, column: ColumnIndex) -> Course {
        let cell =
            |row: u32| self.rows.limit(row, column).map_or(self.rows.row(row)[column], |limit| limit.value);
        let recorded = Vec::from_iter(self.numbers.iter().copied().filter(|&row| !cell(row).is_nan()));
        // Within patients and then between them: the pairs of neighbouring values, and those that differ.
        let mut counts = [[0.0; 2]; 2];
        for pair in recorded.windows(2) {
            let is_between = self.rows.patients.of(pair[0]) != self.rows.patients.of(pair[1]);
            let [pairs, differing] = &mut counts[usize::from(is_between)];
            *pairs += 1.0;
            *differing += f64::from(cell(pair[0]) != cell(pair[1]));
        }
        let [[within, changes], [between, differences]] = counts;
        let expected = self.pairs.len() as f64 * (recorded.len() as f64 / self.numbers.len() as f64).powi(2);
        // Two results below one limit look alike, and need not be.
        let is_censored = recorded.iter().any(|&row| self.rows.limit(row, column).is_some());
        let is_constant = changes * f64::max(between, 1.0)
            <= MOST_CHANGES_OF_A_FIXED_COLUMN * differences * within
            && (!is_censored || differences > 0.0);
        match within {
            0.0 if expected >= EXPECTED_PAIRS => Course::RecordedOnce,
            0.0 => Course::Unknown,
            _ if is_constant => Course::Constant,
            _ => Course::Changing,
        }
    }

    /// The time between the rows of each pair, unless this clock too seldom tells it.
    fn lags(&self, clock: TimeSource, schema: &Schema) -> Option<(TimeSource, LagBins)> {
        let times = Vec::from_iter(self.numbers.iter().map(|&row| clock.time(schema, self.rows, row)));
        let lags =
            Vec::from_iter(self.pairs.iter().map(|&[earlier, later]| (times[earlier] - times[later]).abs()));
        let known = lags.iter().filter(|&&lag| lag > 0.0).count();
        (known > 0 && known as f64 >= LEAST_SHARE_OF_LAGS * lags.len() as f64)
            .then(|| (clock, LagBins::new(&lags)))
    }

    /// The clocks that may tell the time, likeliest first.
    fn clocks(&self, schema: &Schema, layout: &Layout) -> Vec<(TimeSource, LagBins)> {
        let inputs = layout.fields.iter().filter(|field| !field.is_gold()).map(|field| field.column);
        let is_ordered = |&column: &ColumnIndex| !schema.columns[column].position(0.0).is_nan();
        let mut columns = Vec::from_iter(inputs.filter(is_ordered));
        // The time is written down more surely than any measurement, and has fewer decimals.
        let missing = |column: ColumnIndex| {
            self.numbers.iter().filter(|&&row| self.rows.row(row)[column].is_nan()).count()
        };
        columns.sort_by_cached_key(|&column| (missing(column), schema.columns[column].decimals()));
        let clocks = [TimeSource::Dates].into_iter().chain(columns.into_iter().map(TimeSource::Column));
        clocks.filter_map(|clock| self.lags(clock, schema)).take(MOST_CLOCKS).collect()
    }

    /// The residual in each field of each row, with the rest of the row mostly in view.
    fn residuals(&self, ensemble: &Ensemble) -> Vec<PerField<Option<Residual>>> {
        let (layout, fields) = (ensemble.layout(), &ensemble.layout().fields);
        let passes = PASSES.min(fields.len());
        let case = |row: u32, pass: usize| {
            let is_due = |field: &Field| field.index.0 % passes == pass;
            let hidden = fields.iter().map(|field| is_due(field) || field.is_gold()).collect();
            let targets = fields.iter().filter(|field| is_due(field)).map(|field| field.index).collect();
            Case::hiding(layout, self.rows.row(row), HidingPattern { hidden, targets })
        };
        let task = |rows: &[u32]| {
            let mut residuals =
                Vec::from_iter(rows.iter().map(|_| PerField::from_iter(fields.iter().map(|_| None))));
            let cases = rows.iter().flat_map(|&row| (0..passes).map(move |pass| case(row, pass)));
            let mut done = 0;
            ensemble.predict(cases, |prediction| {
                for &target in prediction.targets {
                    residuals[done / passes][target] = Residual::of(prediction, &fields[target]);
                }
                done += 1;
            });
            residuals
        };
        self.numbers.par_chunks(ROWS_PER_TASK).flat_map_iter(task).collect()
    }

    /// How a field's errors recur, without a clock and then by each of the `clocks`. Each fit comes with what it gains.
    fn recurrences(
        &self,
        field: &Field,
        residuals: &[PerField<Option<Residual>>],
        clocks: &[(TimeSource, LagBins)],
    ) -> Vec<(Recurrence, f64)> {
        let recorded = Vec::from_iter(residuals.iter().filter_map(|row| row[field.index].as_ref()));
        let mean = |value: &dyn Fn(&Residual) -> f64| {
            recorded.iter().map(|residual| value(residual)).sum::<f64>() / recorded.len().max(1) as f64
        };
        let means = Vec::from_iter(
            (0..field.output.len()).map(|output| mean(&|residual| residual.outputs[output][0].into())),
        );
        let pairs = RELIANCES.map(|kept| {
            let compare = |pair: &[usize; 2]| {
                let [Some(earlier), Some(later)] = pair.map(|row| residuals[row][field.index].as_ref())
                else {
                    return PairSums::default();
                };
                let (mut differences, mut squares) = (0.0, 0.0);
                for (output, &mean) in means.iter().enumerate() {
                    let [first, second] = [earlier, later].map(|residual| residual.error(output, kept, mean));
                    differences += (first - second).powi(2);
                    squares = squares + first * first + second * second;
                }
                PairSums { count: 1.0, differences, squares }
            };
            Vec::from_iter(self.pairs.iter().map(compare))
        });
        let fit = |clock: Option<&(TimeSource, LagBins)>| {
            // A column would tell its own time perfectly.
            let lags =
                clock.filter(|(clock, _)| *clock != TimeSource::Column(field.column)).map(|(_, lags)| lags);
            let fits = pairs.each_ref().map(|pairs| Correlogram::fit(pairs, lags));
            let recurrence = Recurrence {
                means: means.clone(),
                kernels: fits.map(|(kernel, _)| kernel),
                predicted: mean(&|residual| residual.variance),
            };
            (recurrence, fits.iter().map(|(_, gain)| gain).sum())
        };
        [None].into_iter().chain(clocks.iter().map(Some)).map(fit).collect()
    }
}

/// The columns that are the same in all of a patient's rows. There are none unless some patient has several.
pub(crate) fn fixed_columns(schema: &Schema, rows: &Rows) -> Result<Vec<ColumnIndex>, Error> {
    let layout = Layout::new(schema);
    PatientSample::new(rows, &layout).map_or(Ok(Vec::new()), |sample| sample.fixed(schema, &layout))
}

/// `None` unless some patient has several rows.
pub(crate) fn estimate_visits(ensemble: &Ensemble, rows: &Rows) -> Result<Option<Visits>, Error> {
    let (schema, layout) = (&ensemble.parameters().schema, ensemble.layout());
    let Some(sample) = PatientSample::new(rows, layout) else { return Ok(None) };
    let (clocks, fixed) = (sample.clocks(schema, layout), sample.fixed(schema, layout)?);
    let residuals = sample.residuals(ensemble);
    let fits_by_field: Vec<_> =
        layout.fields.raw.par_iter().map(|field| sample.recurrences(field, &residuals, &clocks)).collect();
    let changing =
        || fits_by_field.iter().zip(&layout.fields).filter(|(_, field)| !fixed.contains(&field.column));
    // The first place is that of no clock.
    let gain = |place: usize| changing().map(|(fits, _)| fits[place].1).sum::<f64>();
    let gains = Vec::from_iter((0..=clocks.len()).map(gain));
    let best =
        gains.iter().position(|gain| gains.iter().all(|other| *gain >= GOOD_ENOUGH * other)).unwrap_or(0);
    Ok(Some(Visits {
        clock: best.checked_sub(1).map(|place| clocks[place].0),
        fields: fits_by_field.into_iter().map(|mut fits| fits.swap_remove(best).0).collect(),
        fixed,
    }))
}
