//! Calibrations whose few coefficients were estimated elsewhere, as in a private study.

use super::terms::SURROGATE_TERM;
use super::{Basis, Calibration};
use crate::data::Field;

/// The chance that is given to an unchecked surrogate's label.
const UNCHECKED: f64 = 0.9;

impl Calibration {
    /// A number's error from an intercept, the surrogate and its standardised residual, in a model of at most one component.
    pub(crate) fn of_line(
        basis: Basis,
        gold: &Field,
        [intercept, slope, residual]: [f64; 3],
        variance: f64,
    ) -> Self {
        let mut own = Self { variances: vec![variance], ..Self::new(basis, gold) };
        let coefficients = &mut own.regressions[0].coefficients;
        (coefficients[0], coefficients[SURROGATE_TERM]) = (intercept, slope);
        coefficients.iter_mut().rev().take(basis.components).for_each(|own| *own = residual);
        own
    }

    /// From each label's `chances` where the surrogate has another label, and where it has the same.
    pub(crate) fn of_agreement(basis: Basis, gold: &Field, chances: &[[f64; 2]]) -> Self {
        let mut own = Self::new(basis, gold);
        for (ridge, chances) in own.regressions.iter_mut().zip(chances) {
            let [other, same] = chances.map(|chance| (chance / (1.0 - chance)).ln());
            (ridge.coefficients[0], ridge.coefficients[SURROGATE_TERM]) = (other, same - other);
        }
        own
    }

    /// One that takes the surrogate as it stands.
    pub(crate) fn of_surrogate(basis: Basis, gold: &Field) -> Self {
        let labels = gold.output.len();
        let own = match gold.is_number() {
            true => Self::new(basis, gold),
            false => Self::of_agreement(
                basis,
                gold,
                &vec![[(1.0 - UNCHECKED) / (labels - 1) as f64, UNCHECKED]; labels],
            ),
        };
        Self { keeps_surrogate: true, ..own }
    }
}
