//! A calibration's terms fall into blocks, and each block is shrunk as far as its own evidence says.

use super::evidence::CalibrationBasis;
use super::parameters::{Calibration, earlier_golds};
use crate::math::glm::{Block, Family, Penalty};

/// A number's intercept and slope may be left free, or vanish so that the surrogate stands as it is.
const LINEAR_MAIN: Penalty = Penalty { least: 1e-6, most: 1e6 };
/// A number's other blocks may vanish too, but are never quite free, because their terms can be collinear.
const LINEAR_OTHER: Penalty = Penalty { least: 1e-3, most: 1e6 };
/// A category's intercept and surrogate term have a prior standard deviation of 5 in log odds, which keeps
/// them finite where the surrogate is never wrong.
const LOGISTIC_MAIN: Penalty = Penalty { least: 0.04, most: 0.04 };
/// A category's other blocks have prior standard deviations from 2 down to 0.1 in log odds.
const LOGISTIC_OTHER: Penalty = Penalty { least: 0.25, most: 100.0 };

impl Calibration {
    /// The blocks of terms with their penalties, in the order in which [`Self::write_terms`] writes them.
    pub(super) fn blocks(&self, basis: CalibrationBasis) -> [Block; 6] {
        let (main, other, components) = match self.family(basis.layout) {
            Family::Linear => (LINEAR_MAIN, LINEAR_OTHER, basis.components),
            _ => (LOGISTIC_MAIN, LOGISTIC_OTHER, 0),
        };
        let golds = if self.is_chained { earlier_golds(basis.layout, self.field).count() } else { 0 };
        let intercept = Block { terms: 1, penalty: main };
        let surrogate = Block { terms: 1, penalty: main };
        let covariates = Block { terms: basis.covariates.len(), penalty: other };
        let component_shifts = Block { terms: components, penalty: other };
        let component_residuals = Block { terms: components, penalty: other };
        let earlier_golds = Block { terms: golds, penalty: other };
        [intercept, surrogate, covariates, component_shifts, component_residuals, earlier_golds]
    }

    pub(super) fn term_count(&self, basis: CalibrationBasis) -> usize {
        self.blocks(basis).iter().map(|block| block.terms).sum()
    }
}
