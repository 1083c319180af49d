//! The coefficients and variances of one gold field's calibration, as a model file stores them.

use serde::{Deserialize, Serialize};

use super::component_slopes::ComponentSlopes;
use super::evidence::CalibrationBasis;
use crate::data::{Field, FieldIndex, FieldKind, Layout};
use crate::math::glm::{Family, Ridge};

/// Earlier gold fields add at most this many terms to a chained calibration.
const MOST_GOLD_TERMS: usize = 32;

/// The regressions that predict one gold field.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Calibration {
    /// The gold field.
    pub(crate) field: FieldIndex,
    /// One regression for a number, or one for each category.
    pub(super) regressions: Vec<Ridge>,
    /// The variance of a continuous gold value about its prediction, in each mixture component.
    pub(super) variances: Vec<f64>,
    /// Whether no correction beat the surrogate, so that it stays the imputed value.
    pub(crate) keeps_surrogate: bool,
    /// Whether the earlier gold fields are among the terms; see [`Self::chain`].
    #[serde(default)]
    pub(super) is_chained: bool,
    /// For a continuous gold field in a mixture of several components, what each adds.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) component_slopes: Vec<ComponentSlopes>,
}

impl Calibration {
    /// A calibration of `gold` whose coefficients are all zero.
    pub(crate) fn new(basis: CalibrationBasis, gold: &Field) -> Self {
        let mut blank = Self {
            field: gold.index,
            regressions: Vec::new(),
            variances: vec![1.0; basis.components.max(1)],
            keeps_surrogate: false,
            is_chained: false,
            component_slopes: Vec::new(),
        };
        let regression = Ridge { coefficients: vec![0.0; blank.term_count(basis)], inverse: Vec::new() };
        blank.regressions = vec![regression; gold.output.len()];
        blank
    }

    pub(crate) fn family(&self, layout: &Layout) -> Family {
        match layout.fields[self.field].kind {
            FieldKind::Continuous(_) => Family::Linear,
            FieldKind::Categorical => Family::Logistic,
        }
    }

    /// Adds terms for the gold fields before this one, so that a row's gold values are drawn jointly.
    pub(crate) fn chain(&mut self, layout: &Layout) {
        self.is_chained = true;
        for ridge in &mut self.regressions {
            ridge.coefficients.extend(earlier_golds(layout, self.field).map(|_| 0.0));
        }
    }

    /// Drops the inverse information matrices, which only served leave-one-out prediction and must not be
    /// handed out.
    pub(crate) fn forget_leverage(&mut self) {
        self.regressions.iter_mut().for_each(|ridge| ridge.inverse.clear());
    }

    /// Drops the slopes within components. They are shrunk so far that they would bias an analysis.
    pub(crate) fn forget_slopes(&mut self) {
        self.component_slopes.clear();
    }

    /// Whether it can be applied to a model with this `basis`.
    pub(crate) fn fits(&self, basis: CalibrationBasis) -> bool {
        let Some(gold) = basis.layout.fields.get(self.field).filter(|gold| gold.surrogate().is_some()) else {
            return false;
        };
        let terms = self.term_count(basis);
        let is_sound = |ridge: &Ridge| {
            ridge.coefficients.len() == terms && [0, terms * terms].contains(&ridge.inverse.len())
        };
        self.regressions.len() == gold.output.len()
            && self.regressions.iter().all(is_sound)
            && self
                .component_slopes
                .iter()
                .all(|slopes| gold.is_number() && slopes.fits(basis.covariates.continuous()))
            && self.variances.len() == basis.components.max(1)
            && self.variances.iter().all(|&variance| variance > 0.0 && variance.is_finite())
    }
}

/// The terms that the gold fields before `field` add: each is a field and, if that is categorical, a
/// category.
pub(super) fn earlier_golds(
    layout: &Layout,
    field: FieldIndex,
) -> impl Iterator<Item = (&Field, Option<usize>)> {
    let earlier = layout.golds().take_while(move |gold| gold.index < field);
    let terms = earlier.flat_map(|gold| {
        let categories = (1..gold.output.len()).map(Some);
        categories.chain(gold.is_number().then_some(None)).map(move |category| (gold, category))
    });
    terms.take(MOST_GOLD_TERMS)
}
