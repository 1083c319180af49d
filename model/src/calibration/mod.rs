//! Regression calibration: a gold value from its surrogate, the row's other columns and its subgroup.
//!
//! A continuous gold value is its surrogate plus a linear correction. A categorical one has a
//! logistic regression per label, whose surrogate terms are a smoothed misclassification matrix.

mod fitting;
mod given;
mod priors;
mod screening;
mod terms;

pub(crate) use fitting::{CalibrationSums, Residuals};
pub(crate) use screening::Validated;
pub(crate) use terms::{Basis, Evidence, are_in_same_units};

use serde::{Deserialize, Serialize};

use crate::data::{Field, FieldIndex, FieldKind, Layout};
use crate::math::glm::{Family, Ridge};
use crate::math::normalise;
use crate::network::Prediction;
use terms::{Observation, earlier_golds};

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Calibration {
    /// The gold field.
    pub(crate) field: FieldIndex,
    /// One, or one per label.
    regressions: Vec<Ridge>,
    /// The variance of a continuous gold value about its prediction, in each mixture component.
    variances: Vec<f64>,
    /// Nothing beat the surrogate, so it stays the best guess.
    pub(crate) keeps_surrogate: bool,
    /// See [`Self::chain`].
    #[serde(default)]
    is_chained: bool,
}

impl Calibration {
    pub(crate) fn new(basis: Basis, gold: &Field) -> Self {
        let mut blank = Self {
            field: gold.index,
            regressions: Vec::new(),
            variances: vec![1.0; basis.components.max(1)],
            keeps_surrogate: false,
            is_chained: false,
        };
        let regression = Ridge { coefficients: vec![0.0; blank.term_count(basis)], inverse: Vec::new() };
        blank.regressions = vec![regression; gold.output.len()];
        blank
    }

    pub(crate) fn family(&self, layout: &Layout) -> Family {
        match layout.fields[self.field].kind {
            FieldKind::Number(_) => Family::Linear,
            FieldKind::Label => Family::Logistic,
        }
    }

    /// Adds terms for the gold fields before this one, so that a row's gold values are drawn jointly.
    pub(crate) fn chain(&mut self, layout: &Layout) {
        self.is_chained = true;
        for ridge in &mut self.regressions {
            ridge.coefficients.extend(earlier_golds(layout, self.field).map(|_| 0.0));
        }
    }

    /// Drops what served only to leave validation rows out, and must not be handed out.
    pub(crate) fn forget_leverage(&mut self) {
        self.regressions.iter_mut().for_each(|ridge| ridge.inverse.clear());
    }

    pub(crate) fn fits(&self, basis: Basis) -> bool {
        let Some(gold) = basis.layout.fields.get(self.field).filter(|gold| gold.surrogate().is_some()) else {
            return false;
        };
        let terms = self.term_count(basis);
        let sound = |ridge: &Ridge| {
            ridge.coefficients.len() == terms && [0, terms * terms].contains(&ridge.inverse.len())
        };
        self.regressions.len() == gold.output.len()
            && self.regressions.iter().all(sound)
            && self.variances.len() == basis.components.max(1)
            && self.variances.iter().all(|&variance| variance > 0.0 && variance.is_finite())
    }

    /// Writes the gold field's distribution into `out`. A surrogate that is not seen is taken from `filled`.
    ///
    /// A validation row is predicted as if it had been left out of the fit.
    pub(crate) fn predict(
        &self,
        evidence: &Evidence,
        filled: &Prediction,
        terms: &mut Vec<f64>,
        out: &mut Prediction,
    ) {
        let (gold, family) = (&evidence.layout.fields[self.field], self.family(evidence.layout));
        let Some(surrogate) = evidence.layout.surrogate_of(gold) else { return };
        let (seen, means) = (evidence.example.seen(surrogate.index), out.means_mut(gold));
        means.fill(0.0);
        let mut add = |cell: f64, weight: f64| {
            let Some(Observation { offset, truth }) = self.observe(evidence, cell, terms) else { return };
            for ((regression, ridge), mean) in self.regressions.iter().enumerate().zip(&mut *means) {
                let outcome = self.aim(evidence.basis(), regression, cell, truth.unwrap_or(0.0), terms);
                *mean += weight * (offset + ridge.predict(family, terms, truth.map(|_| outcome)));
            }
        };
        match (seen, &gold.kind) {
            (Some(cell), _) => add(cell.into(), 1.0),
            (None, FieldKind::Number(_)) => add(filled.gaussian(surrogate).0, 1.0),
            (None, FieldKind::Label) => filled
                .means(surrogate)
                .iter()
                .enumerate()
                .for_each(|(label, &chance)| add(label as f64, chance)),
        }
        match gold.kind {
            FieldKind::Number(_) => {
                let memberships = self.variances.iter().zip(evidence.mixture.memberships());
                let own: f64 = memberships.map(|(variance, membership)| variance * membership).sum();
                let inherited = if seen.is_some() { 0.0 } else { filled.gaussian(surrogate).1 };
                let mean = means[0];
                out.set_gaussian(gold, (mean, own + inherited));
            }
            FieldKind::Label => normalise(means),
        }
    }
}
