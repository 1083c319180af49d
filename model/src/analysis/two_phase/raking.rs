//! Generalised raking (Deville and Särndal, 1992), on imputed influences (Han, Shaw and Lumley, 2021).
//!
//! The validated rows are weighted by their inverse chances. Those weights are changed as little as possible, until the rows' imputed
//! influences add up to those of all rows. The weighted fit is consistent whatever the imputations are, and the better they are, the
//! more precise it is.

use nalgebra::DMatrix;
use serde::{Deserialize, Serialize};

use super::raking_sums::{CalibrationSums, Sample, VarianceSums};
use crate::analysis::design::Formula;
use crate::analysis::estimation::{Estimate, StepSums};
use crate::disclosure::{Covered, Flag, disclosable};
use crate::sums::MAX_SUM;
use crate::sums::Sum;

/// A calibration that has not converged after so many steps starts again with half of its influences.
const MAX_STEPS: u8 = 15;
const MAX_CHANGE: f64 = 1.0;
/// A step this small leaves an error of about its square.
const STEP_TOLERANCE: f64 = 1e-3;
/// Keeps the products of collinear auxiliaries from being singular, as a share of the weights' total.
const RIDGE: f64 = 1e-8;
/// The chances are refused if their inverses miss the number of rows by this share, and by so many standard errors.
const TOLERATED_MISS: f64 = 0.2;
const BEYOND_CHANCE: f64 = 4.0;
/// The correction for few validated patients is at most this.
const MAX_CORRECTION: f64 = 3.0;

const WRONG_CHANCES: &str = "Weighted by their inverse chances, the validated rows do not add up to all rows. Either some rows had no chance of being validated, or the chances are wrong; give the true ones as `probability` under [validation].";
const OUT_OF_RANGE: &str = "A weight is thousands of times the others; check the chances of being validated.";

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Step {
    /// The weights are calibrated, after so many steps.
    Calibrating(u8),
    Fitting,
    /// The fit has converged, and lacks its variance.
    Measuring,
    Done,
}

/// One raked fit in progress or finished.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RakedFit {
    step: Step,
    /// The logarithm of a row's raking factor is these times its auxiliaries.
    multipliers: Vec<f64>,
    pub(crate) estimate: Estimate,
}

disclosable! {
    /// A site's sums for one step of a raked fit, or their total.
    #[derive(Default)]
    pub(crate) struct RakingSums {
        calibration: Option<Covered<CalibrationSums>>,
        fit: Option<StepSums>,
        variance: Option<Covered<VarianceSums>>,
        /// Raised in place of sums that would overflow, and if a patient was left out of the variance.
        flags: Option<[Flag; 2]>,
    }
}

impl CalibrationSums {
    /// Solves the auxiliaries' products for a `right`-hand side.
    fn solve(&self, right: &DMatrix<f64>) -> Option<DMatrix<f64>> {
        let ridge = DMatrix::identity(right.nrows(), right.nrows()) * RIDGE * self.weights[0];
        Some((self.products.matrix() + ridge).cholesky()?.solve(right))
    }

    fn misses_the_rows(&self) -> bool {
        let [total, squares] = self.weights;
        (total - self.represented).abs()
            > (TOLERATED_MISS * self.represented).max(BEYOND_CHANCE * squares.sqrt())
    }
}

impl RakedFit {
    /// A fit that starts as this `estimate`, and is raked on so many `influences`.
    pub(crate) fn new(estimate: Estimate, influences: usize) -> Self {
        let step = if estimate.is_open() { Step::Calibrating(0) } else { Step::Done };
        Self { step, multipliers: vec![0.0; 1 + influences], estimate }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.step != Step::Done
    }

    /// Whether this can be a fit of the `formula`.
    pub(crate) fn fits(&self, formula: &Formula) -> bool {
        self.estimate.fits(formula) && (1..=formula.len() + 1).contains(&self.multipliers.len())
    }

    /// The next step's sums, all zero.
    pub(crate) fn zero_sums(&self, formula: &Formula) -> RakingSums {
        let (count, is_measuring) = (self.multipliers.len(), self.step == Step::Measuring);
        let has_calibration = is_measuring || matches!(self.step, Step::Calibrating(_));
        RakingSums {
            calibration: has_calibration.then(|| Covered::empty(CalibrationSums::zero(count))),
            fit: self.estimate.zero_sums(formula).filter(|_| self.step == Step::Fitting),
            variance: is_measuring.then(|| Covered::empty(VarianceSums::zero(formula.len(), count))),
            flags: has_calibration.then(Default::default),
        }
    }

    /// A site's sums for the next step. A site without validated rows adds nothing: no other row can stand for its own, and raking on
    /// its influences would bring the imputation model back in.
    pub(crate) fn sums(&self, sample: &Sample) -> RakingSums {
        let (zero, [weighting, _]) = (self.zero_sums(sample.formula), &sample.weightings);
        if sample.phase.validated.is_clear() {
            return zero;
        }
        if zero.fit.is_some() {
            return RakingSums {
                fit: self.estimate.sums(sample.formula, &sample.design(&self.multipliers), sample.rule),
                ..zero
            };
        }
        let variance = zero
            .variance
            .as_ref()
            .map(|_| sample.variance_sums(&self.multipliers, self.estimate.coefficients()));
        let is_short = variance.as_ref().is_some_and(|&(_, is_short)| is_short);
        let sums = RakingSums {
            calibration: zero
                .calibration
                .as_ref()
                .map(|_| weighting.covering(sample.calibration_sums(&self.multipliers))),
            fit: None,
            variance: variance.map(|(sums, _)| weighting.covering(sums)),
            flags: zero.flags.as_ref().map(|_| [false, is_short].map(Flag::raised_if)),
        };
        if sums.is_within(MAX_SUM) {
            sums
        } else {
            RakingSums { flags: Some([true, false].map(Flag::raised_if)), ..zero }
        }
    }

    /// Takes the total of the sites' sums. The imputations behind the auxiliaries were fitted to the same rows, with so many
    /// `gold_coefficients`.
    pub(crate) fn absorb(&mut self, formula: &Formula, sums: &RakingSums, gold_coefficients: usize) {
        let next = match (self.step, sums) {
            (_, RakingSums { flags: Some([out_of_range, _]), .. }) if out_of_range.is_raised() => {
                Err(OUT_OF_RANGE)
            }
            (Step::Calibrating(steps), RakingSums { calibration: Some(sums), .. }) => {
                self.calibrate(sums, steps)
            }
            (Step::Fitting, RakingSums { fit: Some(sums), .. }) => {
                self.estimate.absorb(formula, sums);
                let after = if self.estimate.inverse().is_some() { Step::Measuring } else { Step::Done };
                Ok(if self.estimate.is_open() { Step::Fitting } else { after })
            }
            (
                _,
                RakingSums {
                    calibration: Some(calibration),
                    variance: Some(variance),
                    flags: Some([_, is_short]),
                    ..
                },
            ) => self
                .measure(calibration, variance, is_short.is_raised(), gold_coefficients)
                .ok_or(OUT_OF_RANGE),
            _ => Ok(Step::Done),
        };
        self.step = next.unwrap_or_else(|problem| {
            self.estimate.fail(problem);
            Step::Done
        });
    }

    fn calibrate(&mut self, sums: &CalibrationSums, steps: u8) -> Result<Step, &'static str> {
        if steps == 0 && sums.misses_the_rows() {
            return Err(WRONG_CHANCES);
        }
        let count = self.multipliers.len();
        let change =
            sums.solve(&DMatrix::from_column_slice(count, 1, &sums.shortfall)).filter(|_| steps < MAX_STEPS);
        let Some(change) = change else {
            self.multipliers = vec![0.0; count.div_ceil(2)];
            return Ok(if count > 1 { Step::Calibrating(1) } else { Step::Fitting });
        };
        let excess = (change.amax() / MAX_CHANGE).max(1.0);
        self.multipliers
            .iter_mut()
            .zip(&change)
            .for_each(|(multiplier, change)| *multiplier += change / excess);
        Ok(if change.amax() < STEP_TOLERANCE { Step::Fitting } else { Step::Calibrating(steps + 1) })
    }

    /// A patient's part of the estimating equation is their weighted score, plus the part of the shortfall that it depends on. The
    /// squares of those hold the variance of both phases, however a patient's rows were picked.
    fn measure(
        &mut self,
        calibration: &CalibrationSums,
        VarianceSums { crossed, meat, patients }: &VarianceSums,
        is_short: bool,
        gold_coefficients: usize,
    ) -> Option<Step> {
        let (terms, count) = (self.estimate.coefficients().len(), self.multipliers.len());
        let slopes = calibration.solve(&DMatrix::from_column_slice(terms, count, crossed).transpose())?;
        let mut joined = DMatrix::identity(terms, terms + count);
        joined.columns_mut(terms, count).copy_from(&slopes.transpose());
        let meat = &joined * meat.matrix() * joined.transpose();
        // Residuals are too small in the rows that were fitted, and as much too large in the others (Akaike's final prediction error).
        let fitted = gold_coefficients.max(count) as f64;
        let correction = ((patients + fitted) / (patients - fitted).max(1.0)).min(MAX_CORRECTION);
        self.estimate.set_meat(&(meat * correction), is_short, (patients - fitted).max(1.0))?;
        Some(Step::Done)
    }
}
