//! Results at a limit, before any sum: each is replaced by a draw beyond its limit, from a censored regression on the
//! site's own rows (Tobin, 1958), fitted by stochastic EM. Every later stage then sees an ordinary column.

use std::collections::BTreeMap;

use nalgebra::{DMatrix, DVector};
use rand::RngExt;
use rand::seq::IteratorRandom;
use rayon::prelude::*;

use crate::data::{ColumnIndex, Limit, Rows, Schema};
use crate::math::random::{Random, Seed};
use crate::math::truncated;

// These five bound the time.
const MOST_ROWS: usize = 3000;
const MOST_CANDIDATES: usize = 256;
const MOST_CATEGORIES: usize = 8;
const MOST_TERMS: usize = 24;
const STEPS: usize = 60;
/// Each term needs so many results that are not censored.
const RESULTS_PER_TERM: usize = 10;
/// A term's correlation with the column must be so many standard errors.
const LEAST_Z: f64 = 2.0;
/// The ridge penalty, which weighs as much as so many rows.
const PENALTY: f64 = 1.0;
/// With fewer exact results, a result below a limit is taken for this share of it (Hornung and Reed, 1990).
const FEWEST_RESULTS: usize = 5;
const SUBSTITUTE: f32 = std::f32::consts::FRAC_1_SQRT_2;

/// A predictor: a number's normal score, which no outlier or skew disturbs, or the indicator of a category.
struct TobitTerm {
    column: ColumnIndex,
    category: Option<f32>,
    /// The column's recorded cells in the sample.
    sorted: Vec<f32>,
}

impl TobitTerm {
    /// Its centred value in one row, which is zero where the cell is missing.
    fn of(&self, rows: &Rows, row: u32) -> f64 {
        let cell = rows.row(row)[self.column];
        let share = |cell: f32| {
            let [below, up_to] = [
                self.sorted.partition_point(|&other| other < cell),
                self.sorted.partition_point(|&other| other <= cell),
            ];
            [below, up_to].map(|count| (count as f64 + 0.5) / (self.sorted.len() as f64 + 1.0))
        };
        match self.category {
            _ if cell.is_nan() => 0.0,
            Some(category) => f64::from(cell == category) - (share(category)[1] - share(category)[0]),
            None => {
                truncated::quantile((0.0, 1.0), [f64::MIN, f64::MAX], share(cell).iter().sum::<f64>() / 2.0)
            }
        }
    }
}

/// Rows from all over the table, and each candidate term in them.
struct TobitSample {
    numbers: Vec<u32>,
    terms: Vec<(TobitTerm, Vec<f64>)>,
}

impl TobitSample {
    fn new(schema: &Schema, rows: &Rows, seed: Seed) -> Self {
        let numbers = (0..rows.len() as u32).sample(&mut seed.stream(), MOST_ROWS);
        let categories = |column: ColumnIndex| match schema.columns[column].labels() {
            Some(names) => (usize::from(names.len() == 2)..names.len().min(MOST_CATEGORIES))
                .map(|category| Some(category as f32))
                .collect(),
            None => vec![None],
        };
        let term = |(column, category)| {
            let mut sorted = Vec::from_iter(
                numbers.iter().map(|&row| rows.row(row)[column]).filter(|cell: &f32| !cell.is_nan()),
            );
            sorted.sort_unstable_by(f32::total_cmp);
            let term = TobitTerm { column, category, sorted };
            let values = numbers.iter().map(|&row| term.of(rows, row)).collect();
            (term, values)
        };
        let candidates = schema
            .columns
            .keys()
            .flat_map(|column| categories(column).into_iter().map(move |category| (column, category)));
        let terms = candidates.take(MOST_CANDIDATES).map(term).collect();
        Self { numbers, terms }
    }

    /// At `most` so many terms, those most correlated with the `outcomes` of `column` at these `places` of the sample.
    fn best_terms(&self, column: ColumnIndex, places: &[usize], outcomes: &[f64], most: usize) -> Vec<usize> {
        let centred = |values: DVector<f64>| values.add_scalar(-values.mean()).try_normalize(1e-9);
        let Some(outcomes) = centred(DVector::from_column_slice(outcomes)) else { return Vec::new() };
        let strength = |(place, (term, values)): (usize, &(TobitTerm, Vec<f64>))| {
            let values =
                centred(DVector::from_iterator(places.len(), places.iter().map(|&place| values[place])))?;
            let correlation = values.dot(&outcomes).abs();
            (term.column != column && correlation * (places.len() as f64).sqrt() > LEAST_Z)
                .then_some((place, correlation))
        };
        let mut candidates = Vec::from_iter(self.terms.iter().enumerate().filter_map(strength));
        candidates.sort_by(|(_, first), (_, second)| second.total_cmp(first));
        candidates.into_iter().take(most).map(|(place, _)| place).collect()
    }
}

/// A column's regression, on its own scale or on the logarithmic one.
struct Tobit {
    is_logarithmic: bool,
    terms: Vec<usize>,
    /// The intercept, and then a coefficient for each term.
    coefficients: DVector<f64>,
    sd: f64,
    log_likelihood: f64,
}

/// The range in which a result at this `limit` lies, where `value` is the limit on the regression's scale.
fn ends(limit: Limit, value: f64) -> [f64; 2] {
    if limit.is_below { [f64::MIN, value] } else { [value, f64::MAX] }
}

impl Tobit {
    /// Each of the `results` is a place in the sample, the cell there, and its limit if it is censored.
    fn fit(
        sample: &TobitSample,
        column: ColumnIndex,
        results: &[(usize, f64, Option<Limit>)],
        is_logarithmic: bool,
        random: &mut Random,
    ) -> Option<Self> {
        let (places, cells): (Vec<usize>, Vec<f64>) = results
            .iter()
            .map(|&(place, cell, _)| (place, if is_logarithmic { cell.ln() } else { cell }))
            .unzip();
        let exact = results.iter().filter(|(_, _, limit)| limit.is_none()).count();
        if exact < FEWEST_RESULTS || !cells.iter().all(|cell| cell.is_finite()) {
            return None;
        }
        let terms = sample.best_terms(column, &places, &cells, MOST_TERMS.min(exact / RESULTS_PER_TERM));
        let term = |row: usize, nth: usize| {
            nth.checked_sub(1).map_or(1.0, |nth| sample.terms[terms[nth]].1[places[row]])
        };
        let design = DMatrix::from_fn(places.len(), 1 + terms.len(), term);
        let penalty = DMatrix::from_fn(design.ncols(), design.ncols(), |row, column| {
            if row == column && row > 0 { PENALTY } else { 0.0 }
        });
        let factor = (design.tr_mul(&design) + penalty).cholesky()?;
        let (mut outcomes, mut fitted) = (DVector::from_column_slice(&cells), None);
        for _ in 0..STEPS {
            let coefficients = factor.solve(&design.tr_mul(&outcomes));
            let means = &design * &coefficients;
            let sd = ((&outcomes - &means).norm_squared() / (places.len() - design.ncols()) as f64)
                .sqrt()
                .max(1e-12);
            let mut log_likelihood = 0.0;
            for (row, &(_, _, limit)) in results.iter().enumerate() {
                let deviation = (cells[row] - means[row]) / sd;
                let Some(limit) = limit else {
                    let jacobian = if is_logarithmic { cells[row] } else { 0.0 };
                    log_likelihood -= 0.5 * deviation * deviation + sd.ln() + jacobian;
                    continue;
                };
                log_likelihood += truncated::normal_cdf(if limit.is_below { deviation } else { -deviation })
                    .max(1e-300)
                    .ln();
                outcomes[row] =
                    truncated::quantile((means[row], sd), ends(limit, cells[row]), random.random());
            }
            fitted = Some((coefficients, sd, log_likelihood));
        }
        fitted.map(|(coefficients, sd, log_likelihood)| Self {
            is_logarithmic,
            terms,
            coefficients,
            sd,
            log_likelihood,
        })
    }

    /// Draws one row's result beyond its `limit`. A column that `is_positive` stays so.
    fn draw(
        &self,
        sample: &TobitSample,
        (rows, row): (&Rows, u32),
        limit: Limit,
        is_positive: bool,
        random: &mut Random,
    ) -> f32 {
        let terms =
            [1.0].into_iter().chain(self.terms.iter().map(|&term| sample.terms[term].0.of(rows, row)));
        let normal =
            (terms.zip(&self.coefficients).map(|(term, coefficient)| term * coefficient).sum(), self.sd);
        let value = f64::from(limit.value);
        if self.is_logarithmic {
            return truncated::quantile(normal, ends(limit, value.max(1e-30).ln()), random.random()).exp()
                as f32;
        }
        let [low, high] = ends(limit, value);
        truncated::quantile(
            normal,
            [if is_positive && high > 0.0 { low.max(0.0) } else { low }, high],
            random.random(),
        ) as f32
    }
}

/// Replaces every censored result in `rows` by a draw. The `seed` must be secret.
pub(super) fn draw_beyond_limits(schema: &Schema, rows: &mut Rows, seed: Seed) {
    let mut by_column = BTreeMap::<_, Vec<_>>::new();
    rows.limits().for_each(|(row, column, limit)| by_column.entry(column).or_default().push((row, limit)));
    by_column.retain(|&column, _| schema.columns[column].is_continuous());
    if by_column.is_empty() {
        return;
    }
    let sample = TobitSample::new(schema, rows, seed);
    let draw = |(&column, limits): (&ColumnIndex, &Vec<(u32, Limit)>)| {
        let mut random = seed.at(column.0 as u64).stream();
        let results = sample
            .numbers
            .iter()
            .enumerate()
            .map(|(place, &row)| (place, f64::from(rows.row(row)[column]), rows.limit(row, column)));
        let results = Vec::from_iter(results.filter(|(_, cell, _)| cell.is_finite()));
        let fits = [false, true]
            .map(|is_logarithmic| Tobit::fit(&sample, column, &results, is_logarithmic, &mut random));
        let best = fits
            .into_iter()
            .flatten()
            .max_by(|first, second| first.log_likelihood.total_cmp(&second.log_likelihood));
        let is_positive = results.iter().all(|&(_, cell, _)| cell >= 0.0);
        let draw = |&(row, limit): &(u32, Limit)| match &best {
            Some(tobit) => tobit.draw(&sample, (rows, row), limit, is_positive, &mut random),
            None if limit.is_below && limit.value > 0.0 => SUBSTITUTE * limit.value,
            None => limit.value,
        };
        Vec::from_iter(limits.iter().map(draw))
    };
    let drawn: Vec<_> = by_column.par_iter().map(draw).collect();
    for ((&column, limits), values) in by_column.iter().zip(drawn) {
        limits.iter().zip(values).for_each(|(&(row, _), value)| rows.row_mut(row)[column] = value);
    }
}

#[cfg(test)]
mod tests {
    use rand_distr::StandardNormal;

    use super::*;
    use crate::data::{Column, Remark};

    #[test]
    fn draws_restore_the_mean_and_the_slope_of_a_skewed_assay() {
        let mut random = Seed(1).stream();
        let (mut cells, mut remarks) = (Vec::new(), Vec::new());
        for _ in 0..3000 {
            let [x, noise]: [f32; 2] = [(); 2].map(|()| random.sample(StandardNormal));
            let assay = (0.6 * x + 0.8 * noise).exp();
            remarks.extend((assay < 1.0).then_some((
                cells.len(),
                Remark::Limit(Limit { value: 1.0, is_below: true, is_strict: true }),
            )));
            cells.extend([assay.max(1.0), x]);
        }
        let schema =
            Schema::new(vec![Column::continuous("assay"), Column::continuous("x")], Vec::new()).unwrap();
        let mut rows = Rows::new(2, cells).with_remarks(remarks);
        draw_beyond_limits(&schema, &mut rows, Seed(2));
        let mean = |term: fn(&[f32]) -> f32| rows.iter().map(term).sum::<f32>() / 3000.0;
        let (level, slope) = (mean(|row| row[0].ln()), mean(|row| row[0].ln() * row[1]));
        assert!(level.abs() < 0.08 && (slope - 0.6).abs() < 0.06, "{level}, {slope}");
        assert!(rows.limits().all(|(row, column, _)| rows.row(row)[column] <= 1.0));
    }
}
