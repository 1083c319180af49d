//! The derivatives of the likelihood of one site's design.

use nalgebra::{DMatrix, DVector};

use super::cox::RiskSets;
use super::ordinal::{Cuts, OrdinalRow, starting_sums};
use crate::analysis::design::{Design, Intercept, Observation, weighted_products};
use crate::math::glm::{Family, Newton};

/// The precision of a site's departure from the shared intercept, in rows' worth of information.
const SHRUNK_PRECISION: f64 = 1.0;
/// Newton's method finds that departure in at most so many steps, of at most this size.
const MAX_SITE_EFFECT_STEPS: usize = 60;
const MAX_SITE_EFFECT_CHANGE: f64 = 2.0;
/// A step this small leaves an error of about its square.
const STEP_TOLERANCE: f64 = 1e-7;

/// The likelihood of a design at some coefficients.
pub(crate) struct Likelihood<'d> {
    design: &'d Design,
    intercept: Intercept,
    /// The site's departure from the shared intercept.
    site_effect: f64,
    /// Each row's weighted residual.
    residuals: DVector<f64>,
    /// Each row's weight in the information.
    weights: Vec<f64>,
    risk_sets: Option<RiskSets<'d>>,
    /// The cuts of an ordinal outcome, and each row's derivatives.
    ordinal: Option<(Cuts, Vec<OrdinalRow>)>,
}

impl Intercept {
    /// The precision of the prior on a site's departure from the shared intercept.
    fn precision(self) -> f64 {
        match self {
            Self::Shared => f64::INFINITY,
            Self::PerSite => 0.0,
            Self::Shrunk => SHRUNK_PRECISION,
        }
    }
}

impl Design {
    /// Each row's residual, and its information about the linear predictor.
    fn residuals(
        &self,
        (predictors, cuts): (&DVector<f64>, &Cuts),
        site_effect: f64,
    ) -> impl Iterator<Item = (f64, f64)> {
        self.observations.iter().zip(predictors.as_slice()).map(move |(observation, predictor)| {
            if self.family == Family::Ordinal {
                let row = cuts.row(observation.outcome, predictor + site_effect);
                return (row.residual(), row.information());
            }
            let (expected, slope) = self.family.response(predictor + site_effect);
            let exposure = if self.family == Family::Poisson { observation.time } else { 1.0 };
            (observation.outcome - exposure * expected, exposure * slope)
        })
    }

    /// Each row's linear predictor. That of an ordinal regression holds no intercept.
    pub(crate) fn predictors(&self, coefficients: &[f64]) -> DVector<f64> {
        let mut coefficients = DVector::from_column_slice(coefficients);
        if self.family == Family::Ordinal {
            coefficients.rows_mut(0, self.cuts.end).fill(0.0);
        }
        self.terms.tr_mul(&coefficients)
    }

    /// The site's most likely departure from the shared intercept, under a prior of this `precision`.
    fn site_effect(&self, predictors: (&DVector<f64>, &Cuts), precision: f64) -> f64 {
        let mut site_effect = 0.0;
        for _ in (0..MAX_SITE_EFFECT_STEPS).filter(|_| precision.is_finite() && !self.rows.is_empty()) {
            let (mut score, mut information) = (-precision * site_effect, precision + f64::MIN_POSITIVE);
            for (observation, (residual, slope)) in
                self.observations.iter().zip(self.residuals(predictors, site_effect))
            {
                score += observation.weight * residual;
                information += observation.weight * slope;
            }
            if self.family == Family::Linear {
                return score / information;
            }
            let step = (score / information).clamp(-MAX_SITE_EFFECT_CHANGE, MAX_SITE_EFFECT_CHANGE);
            site_effect += step;
            if step.abs() < STEP_TOLERANCE {
                break;
            }
        }
        site_effect
    }

    /// The risk sets of a Cox regression at these `coefficients`.
    pub(crate) fn risk_sets(&self, coefficients: &[f64]) -> RiskSets<'_> {
        RiskSets::new(self, self.predictors(coefficients).as_slice())
    }

    /// The likelihood at these `coefficients`, profiled over the site's own intercept or baseline hazard.
    pub(crate) fn at(&self, coefficients: &[f64], intercept: Intercept) -> Likelihood<'_> {
        let (predictors, cuts) = (self.predictors(coefficients), Cuts::new(coefficients, self.cuts.clone()));
        let risk_sets = (self.family == Family::Cox).then(|| RiskSets::new(self, predictors.as_slice()));
        let (site_effect, responses): (_, Vec<(f64, f64)>) = match &risk_sets {
            Some(sets) => {
                let rows = self.observations.iter().zip(sets.expected_events());
                (
                    0.0,
                    rows.map(|(observation, expected)| (observation.outcome - expected, expected)).collect(),
                )
            }
            None => {
                let site_effect = self.site_effect((&predictors, &cuts), intercept.precision());
                (site_effect, self.residuals((&predictors, &cuts), site_effect).collect())
            }
        };
        let rows = || self.observations.iter().zip(&responses);
        let residuals = rows().map(|(observation, (residual, _))| observation.weight * residual);
        let ordinal = (self.family == Family::Ordinal).then(|| {
            let rows = self.observations.iter().zip(&predictors);
            let rows = rows
                .map(|(observation, predictor)| cuts.row(observation.outcome, predictor + site_effect))
                .collect();
            (cuts, rows)
        });
        Likelihood {
            design: self,
            intercept,
            site_effect,
            residuals: DVector::from_iterator(responses.len(), residuals),
            weights: rows().map(|(observation, (_, slope))| observation.weight * slope).collect(),
            risk_sets,
            ordinal,
        }
    }
}

impl Likelihood<'_> {
    /// Each patient's total of some `values` of their rows, in the order of the patients.
    fn by_patient(&self, values: &[f64]) -> Vec<(u32, f64)> {
        self.design.patients.totals(self.design.rows.iter().copied().zip(values.iter().copied()))
    }

    /// Each patient, with their weight in the information.
    pub(super) fn patient_weights(&self) -> Vec<(u32, f64)> {
        self.by_patient(&self.weights)
    }

    /// Each patient, with their weighted residual.
    pub(super) fn patient_residuals(&self) -> Vec<(u32, f64)> {
        self.by_patient(self.residuals.as_slice())
    }

    pub(crate) fn site_effect(&self) -> f64 {
        self.site_effect
    }

    /// The information about the site's departure from the shared intercept.
    pub(crate) fn site_effect_information(&self) -> f64 {
        self.weights.iter().sum::<f64>() + self.intercept.precision()
    }

    /// What this site adds to each row's linear predictor: its own effect and the log exposure, or the log of its
    /// cumulative hazard by that row's time.
    pub(crate) fn offsets(&self) -> Vec<f64> {
        let exposure = |observation: &Observation| {
            if self.design.family == Family::Poisson { observation.time.ln() } else { 0.0 }
        };
        match &self.risk_sets {
            Some(sets) => sets.log_hazards().collect(),
            None => self
                .design
                .observations
                .iter()
                .map(|observation| self.site_effect + exposure(observation))
                .collect(),
        }
    }

    /// The score and the information. The squared error is Pearson's, and is left at zero where the family has no use
    /// for it.
    pub(crate) fn newton(&self) -> Newton {
        let (Design { family, terms, .. }, rows) = (self.design, self.design.blurred_count(|_| true));
        if self.ordinal.as_ref().is_some_and(|(cuts, _)| cuts.is_empty()) {
            let (score, mut information) = starting_sums(self.design);
            if self.intercept == Intercept::PerSite && score[0] > 0.0 {
                let totals = information.column(0).into_owned();
                information.ger(-score[0].recip(), &totals, &totals, 1.0);
            }
            return Newton { rows, squared_error: 0.0, score, information };
        }
        let weights = self.design.shown_weights(&self.weights);
        let (mut score, mut information) = (terms * &self.residuals, weighted_products(terms, &weights));
        if let Some((cuts, rows)) = &self.ordinal {
            cuts.fill(self.design, (rows, &weights), &mut score, &mut information);
        }
        if let Some(sets) = &self.risk_sets {
            information -= sets.products_of_means();
        } else if self.intercept != Intercept::Shared {
            let totals = information.column(0).into_owned();
            information.ger(-self.site_effect_information().recip(), &totals, &totals, 1.0);
        }
        if matches!(family, Family::Cox | Family::Ordinal) || self.intercept == Intercept::PerSite {
            score[0] = 0.0;
            information.fill_row(0, 0.0);
            information.fill_column(0, 0.0);
        }
        let mut squared_error = 0.0;
        if matches!(family, Family::Linear | Family::Poisson) {
            let weighted = self.residuals.iter().zip(&self.weights).filter(|&(_, &weight)| weight > 0.0);
            squared_error = weighted.map(|(residual, weight)| residual * residual / weight).sum();
            if self.intercept == Intercept::Shrunk && *family == Family::Linear {
                squared_error += SHRUNK_PRECISION * self.site_effect * self.site_effect;
            }
        }
        Newton { rows, squared_error, score, information }
    }

    /// Each row's part of the score, as `[terms, rows]`.
    pub(crate) fn row_scores(&self) -> DMatrix<f64> {
        let Design { terms, rows, cuts, observations, .. } = self.design;
        if let Some(sets) = &self.risk_sets {
            return sets.score_residuals();
        }
        let means = terms * DVector::from_column_slice(&self.weights) / self.site_effect_information();
        let mut scores = DMatrix::from_fn(terms.nrows(), rows.len(), |term, row| {
            (terms[(term, row)] - means[term]) * self.residuals[row]
        });
        if let Some((_, ordinal)) = &self.ordinal {
            scores.fill_row(0, 0.0);
            for cut in cuts.clone() {
                let parts = || {
                    ordinal
                        .iter()
                        .zip(observations)
                        .map(|(row, observation)| (row.of_cut(cut), observation.weight))
                };
                let mean = parts().map(|((_, density), weight)| weight * density).sum::<f64>()
                    / self.site_effect_information();
                for (row, ((score, _), weight)) in parts().enumerate() {
                    scores[(cut, row)] = weight * score - mean * self.residuals[row];
                }
            }
        }
        scores
    }

    /// Each patient's part of the score, as `[terms, patients]`.
    pub(crate) fn scores(&self) -> DMatrix<f64> {
        self.design.by_patient(&self.row_scores())
    }
}
