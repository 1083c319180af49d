//! Calibrations whose few coefficients were estimated elsewhere, as in a private study.

use super::evidence::CalibrationBasis;
use super::parameters::Calibration;
use super::terms::SURROGATE_TERM;
use crate::data::Field;

/// The probability given to the category of a surrogate that was never validated.
const ASSUMED_AGREEMENT: f64 = 0.9;

impl Calibration {
    /// A calibration that predicts a number's error from an intercept, the surrogate and the surrogate's
    /// standardised residual. The model must have at most one component.
    pub(crate) fn of_line(
        basis: CalibrationBasis,
        gold: &Field,
        [intercept, slope, residual]: [f64; 3],
        variance: f64,
    ) -> Self {
        let mut calibration = Self { variances: vec![variance], ..Self::new(basis, gold) };
        let coefficients = &mut calibration.regressions[0].coefficients;
        (coefficients[0], coefficients[SURROGATE_TERM]) = (intercept, slope);
        coefficients.iter_mut().rev().take(basis.components).for_each(|coefficient| *coefficient = residual);
        calibration
    }

    /// A calibration from each category's two `probabilities`: where the surrogate has another category, and
    /// where it has the same.
    pub(crate) fn of_agreement(basis: CalibrationBasis, gold: &Field, probabilities: &[[f64; 2]]) -> Self {
        let mut calibration = Self::new(basis, gold);
        for (ridge, probabilities) in calibration.regressions.iter_mut().zip(probabilities) {
            let [other, same] = probabilities.map(|probability| (probability / (1.0 - probability)).ln());
            (ridge.coefficients[0], ridge.coefficients[SURROGATE_TERM]) = (other, same - other);
        }
        calibration
    }

    /// A calibration that takes the surrogate as it stands.
    pub(crate) fn of_surrogate(basis: CalibrationBasis, gold: &Field) -> Self {
        let categories = gold.output.len();
        let calibration = match gold.is_number() {
            true => Self::new(basis, gold),
            false => Self::of_agreement(
                basis,
                gold,
                &vec![[(1.0 - ASSUMED_AGREEMENT) / (categories - 1) as f64, ASSUMED_AGREEMENT]; categories],
            ),
        };
        Self { keeps_surrogate: true, ..calibration }
    }
}
