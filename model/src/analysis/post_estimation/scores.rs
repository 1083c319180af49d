//! A site's rows, scored by a fit that left the site out.

use nalgebra::DVector;

use super::procedure::SiteFit;
use crate::analysis::design::{Design, Formula};
use crate::analysis::estimation::Cuts;
use crate::analysis::frame::CellMatrix;
use crate::math::glm::Family;

/// Leaving a site out lowers the calibration slope by about the square of the change in its mean score, over the variance of its scores. So much is worth a warning.
const LEVEL_MATTERS: f64 = 0.05;

/// One imputation of a site's rows, with their scores.
pub(super) struct Scored {
    cells: CellMatrix,
    pub(super) design: Design,
    pub(super) scores: Vec<f32>,
}

impl Scored {
    pub(super) fn new(site: SiteFit, coefficients: &[f64], draw: usize) -> Self {
        let cells = (site.cells)(draw);
        let design = site.design(&cells);
        let level = Cuts::new(coefficients, design.cuts.clone()).mean();
        Self {
            scores: design.predictors(coefficients).iter().map(|score| (score + level) as f32).collect(),
            cells,
            design,
        }
    }

    /// Each row's predicted outcome. In a Cox regression that is its number of events, by the site's own baseline hazard.
    pub(super) fn predicted(&self, coefficients: &[f64]) -> Vec<f64> {
        let Self { design, .. } = self;
        let (cuts, predictors) =
            (Cuts::new(coefficients, design.cuts.clone()), design.predictors(coefficients));
        let rows = predictors.iter().zip(&design.observations);
        match design.family {
            Family::Cox => design.risk_sets(coefficients).expected_events().collect(),
            Family::Ordinal => rows.map(|(&predictor, _)| cuts.expected_rank(predictor)).collect(),
            family => rows.map(|(&predictor, row)| row.time * family.response(predictor).0).collect(),
        }
    }

    /// The design of the regression of the outcome on the score, which has this `model`.
    pub(super) fn design_of(&self, model: &Formula) -> Design {
        let (mut scores, factor) =
            (vec![f32::NAN; self.cells.len()], &model.terms[model.len() - 1].factors[0]);
        self.design
            .rows
            .iter()
            .zip(&self.scores)
            .for_each(|(&row, score)| scores[row] = score * factor.unit as f32);
        model.design(&self.cells.with_column_at(factor.position, &scores), &self.design.patients)
    }
}

/// Whether leaving a `site` out moves all its `scores` far. A Cox regression compares patients only within a site.
pub(super) fn has_another_level(site: SiteFit, scores: &[f32]) -> bool {
    if site.fit.formula.family == Family::Cox {
        return false;
    }
    let pooled = Scored::new(site, site.fit.mean_coefficients().as_slice(), 0).scores;
    let [scores, pooled] = [scores, &pooled]
        .map(|scores| DVector::from_iterator(scores.len(), scores.iter().map(|&score| f64::from(score))));
    (scores.mean() - pooled.mean()).powi(2) > LEVEL_MATTERS * pooled.variance()
}
