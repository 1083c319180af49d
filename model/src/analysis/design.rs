//! One site's rows as a regression's numbers, and the derivatives of their likelihood.

use nalgebra::{DMatrix, DVector};

use super::cox::RiskSets;
use crate::data::Patients;
use crate::math::glm::{Family, Newton};
use crate::sums::Support;

/// The precision of a site's departure from the shared intercept, in rows' worth of information.
const SHRUNK_PRECISION: f64 = 1.0;
const LEVEL_STEPS: usize = 60;
const LARGEST_LEVEL_STEP: f64 = 2.0;
/// A step this small leaves an error of about its square.
const SETTLED: f64 = 1e-7;

#[derive(Clone, Copy)]
pub(super) struct Observation {
    /// For a Cox regression, 1 for an event and otherwise 0.
    pub(super) outcome: f64,
    /// A Cox regression's time, or a Poisson regression's exposure.
    pub(super) time: f64,
    pub(super) weight: f64,
}

/// A site works its own intercept out at home, and sends the derivatives of the likelihood that is profiled over it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Intercept {
    Shared,
    Own,
    /// Its own, with a weak pull to the shared one that keeps it finite.
    Shrunk,
}

pub(super) struct Design {
    pub(super) family: Family,
    /// Their numbers in the table.
    pub(super) rows: Vec<usize>,
    pub(super) patients: Patients,
    /// `[terms, rows]`, the intercept first.
    pub(super) terms: DMatrix<f64>,
    pub(super) observations: Vec<Observation>,
}

/// A design at some coefficients.
pub(super) struct Likelihood<'d> {
    design: &'d Design,
    intercept: Intercept,
    /// The site's departure from the shared intercept.
    level: f64,
    /// For each row, its weighted error and its weight in the information.
    errors: DVector<f64>,
    weights: Vec<f64>,
    risk_sets: Option<RiskSets>,
}

impl Intercept {
    fn precision(self) -> f64 {
        match self {
            Self::Shared => f64::INFINITY,
            Self::Own => 0.0,
            Self::Shrunk => SHRUNK_PRECISION,
        }
    }
}

/// The sum of each column's outer product, times its weight.
pub(super) fn weighted_products(columns: &DMatrix<f64>, weights: &[f64]) -> DMatrix<f64> {
    let mut weighted = columns.transpose();
    for mut term in weighted.column_iter_mut() {
        term.as_mut_slice().iter_mut().zip(weights).for_each(|(own, weight)| *own *= weight);
    }
    columns * weighted
}

impl Design {
    /// The rows in which something happened.
    pub(super) fn events(&self) -> usize {
        self.observations.iter().filter(|own| own.outcome > 0.0 && own.weight > 0.0).count()
    }

    /// Whether it says anything of the slopes, once the site has an intercept of its own.
    pub(super) fn has_contrast(&self) -> bool {
        match self.family {
            Family::Linear => !self.rows.is_empty(),
            Family::Logistic => (1..self.rows.len()).contains(&self.events()),
            Family::Poisson | Family::Cox => self.events() > 0,
        }
    }

    /// Each row's expected outcome, and its slope.
    fn responses(&self, predictors: &DVector<f64>, level: f64) -> impl Iterator<Item = (f64, f64)> {
        self.observations.iter().zip(predictors.as_slice()).map(move |(own, predictor)| {
            let (expected, slope) = self.family.response(predictor + level);
            if self.family == Family::Poisson {
                (own.time * expected, own.time * slope)
            } else {
                (expected, slope)
            }
        })
    }

    fn level(&self, predictors: &DVector<f64>, precision: f64) -> f64 {
        let mut level = 0.0;
        for _ in (0..LEVEL_STEPS).filter(|_| precision.is_finite() && !self.rows.is_empty()) {
            let (mut score, mut information) = (-precision * level, precision + f64::MIN_POSITIVE);
            for (own, (expected, slope)) in self.observations.iter().zip(self.responses(predictors, level)) {
                score += own.weight * (own.outcome - expected);
                information += own.weight * slope;
            }
            if self.family == Family::Linear {
                return score / information;
            }
            let step = (score / information).clamp(-LARGEST_LEVEL_STEP, LARGEST_LEVEL_STEP);
            level += step;
            if step.abs() < SETTLED {
                break;
            }
        }
        level
    }

    pub(super) fn at(&self, coefficients: &[f64], intercept: Intercept) -> Likelihood<'_> {
        let predictors = self.terms.tr_mul(&DVector::from_column_slice(coefficients));
        let risk_sets = (self.family == Family::Cox).then(|| RiskSets::new(self, predictors.as_slice()));
        let (level, responses): (_, Vec<(f64, f64)>) = match &risk_sets {
            Some(sets) => (0.0, sets.expected_events().map(|own| (own, own)).collect()),
            None => {
                let level = self.level(&predictors, intercept.precision());
                (level, self.responses(&predictors, level).collect())
            }
        };
        let each = || self.observations.iter().zip(&responses);
        let errors = each().map(|(own, (expected, _))| own.weight * (own.outcome - expected));
        Likelihood {
            design: self,
            intercept,
            level,
            errors: DVector::from_iterator(responses.len(), errors),
            weights: each().map(|(own, (_, slope))| own.weight * slope).collect(),
            risk_sets,
        }
    }
}

impl Likelihood<'_> {
    pub(super) fn support(&self) -> Support {
        let weights = self.design.rows.iter().copied().zip(self.weights.iter().copied());
        self.design.patients.totals(weights).into_iter().map(|own| own.1).collect()
    }

    /// The information about the site's level.
    pub(super) fn level_information(&self) -> f64 {
        self.weights.iter().sum::<f64>() + self.intercept.precision()
    }

    /// What this site adds to each row's linear predictor: its level, or its cumulative hazard by that row's time.
    pub(super) fn offsets(&self) -> Vec<f64> {
        let exposure =
            |own: &Observation| if self.design.family == Family::Poisson { own.time.ln() } else { 0.0 };
        match &self.risk_sets {
            Some(sets) => sets.log_hazards().collect(),
            None => self.design.observations.iter().map(|own| self.level + exposure(own)).collect(),
        }
    }

    /// Its squared error is Pearson's, and is left at zero where the family has no use for it.
    pub(super) fn newton(&self) -> Newton {
        let Design { family, terms, observations, .. } = self.design;
        let (mut score, mut information) = (terms * &self.errors, weighted_products(terms, &self.weights));
        if let Some(sets) = &self.risk_sets {
            information -= sets.products_of_means();
        } else if self.intercept != Intercept::Shared {
            let totals = information.column(0).into_owned();
            information.ger(-self.level_information().recip(), &totals, &totals, 1.0);
        }
        if self.risk_sets.is_some() || self.intercept == Intercept::Own {
            score[0] = 0.0;
            information.fill_row(0, 0.0);
            information.fill_column(0, 0.0);
        }
        let mut squared_error = 0.0;
        if matches!(family, Family::Linear | Family::Poisson) {
            let each = self.errors.iter().zip(&self.weights).filter(|own| *own.1 > 0.0);
            squared_error = each.map(|(error, weight)| error * error / weight).sum();
            if self.intercept == Intercept::Shrunk && *family == Family::Linear {
                squared_error += SHRUNK_PRECISION * self.level * self.level;
            }
        }
        let rows = observations.iter().filter(|own| own.weight > 0.0).count() as f64;
        Newton { rows, squared_error, score, information }
    }

    /// Each patient's part of the score, as `[terms, patients]`.
    pub(super) fn scores(&self) -> DMatrix<f64> {
        let Design { terms, rows, patients, .. } = self.design;
        let of_rows =
            self.risk_sets.as_ref().map(|sets| sets.score_residuals(self.design)).unwrap_or_else(|| {
                let means = terms * DVector::from_column_slice(&self.weights) / self.level_information();
                DMatrix::from_fn(terms.nrows(), rows.len(), |term, row| {
                    (terms[(term, row)] - means[term]) * self.errors[row]
                })
            });
        let owners = patients.among(rows.iter().copied());
        let mut totals = DMatrix::zeros(terms.nrows(), owners.len());
        for (&row, own) in rows.iter().zip(of_rows.column_iter()) {
            let mut total = totals.column_mut(owners.partition_point(|&own| own < patients.of(row as u32)));
            total += own;
        }
        totals
    }
}
