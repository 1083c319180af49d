//! The errors that are left after adapting, and whether a gold column is better corrected or left as its surrogate.

use super::adaptation::{Adjustment, FIELD_TERMS, OutOfFoldPrediction};
use crate::data::{Field, FieldKind, Layout, Row};
use crate::evaluate::{CellScore, baseline, cell_error};
use crate::impute::Ensemble;
use crate::math::{Z90, likeliest};
use crate::roles::Parameters;
use crate::site_data::Split;

// By how many standard errors this site's validation rows must speak against the study's choice between surrogate and
// correction. Every site has this second look, so overruling the surrogate needs more proof than the study did.
const TO_CORRECT_A_CATEGORY: f64 = 2.0;
const TO_KEEP_THE_SURROGATE: f64 = 0.5;
/// For a number, that proof is this likelihood-ratio statistic. A dozen rows can show by it that an error is cut to a fifth, which they
/// never could by the standard error of so skewed a gain.
const TO_CORRECT_A_NUMBER: f64 = 12.0;

/// One field's adjustment, and its cross-validated predictions of the hidden cells.
pub(super) struct FieldFit {
    pub(super) adjustment: Adjustment,
    pub(super) predictions: Vec<OutOfFoldPrediction>,
}

/// Compares predictions with the site's recorded cells.
pub(super) struct SiteScorer<'a> {
    parameters: &'a Parameters,
    pub(super) layout: &'a Layout,
    split: Split<'a>,
    is_held_out: Vec<bool>,
}

impl<'a> SiteScorer<'a> {
    pub(super) fn new(ensemble: &'a Ensemble, split: Split<'a>) -> Self {
        let mut is_held_out = vec![false; split.all.indices.len()];
        split.held_out.indices.iter().for_each(|&row| is_held_out[row as usize] = true);
        Self { parameters: ensemble.parameters(), layout: ensemble.layout(), split, is_held_out }
    }

    fn row(&self, prediction: &OutOfFoldPrediction) -> &Row {
        self.split.row(prediction.row)
    }

    /// Whether the network was trained without this prediction's row.
    pub(super) fn is_held_out(&self, prediction: &OutOfFoldPrediction) -> bool {
        self.is_held_out[prediction.row as usize]
    }

    /// A number's error in predicted standard deviations.
    pub(super) fn deviation(&self, field: &Field, prediction: &OutOfFoldPrediction) -> f64 {
        (f64::from(field.encode(self.row(prediction))) - prediction.predicted).abs()
            / (prediction.variance.sqrt() + 1e-9)
    }

    fn error(&self, field: &Field, prediction: &OutOfFoldPrediction) -> f64 {
        let imputed = match &field.kind {
            FieldKind::Continuous(scale) => scale.imputed(prediction.predicted, prediction.variance).0,
            FieldKind::Categorical => prediction.predicted,
        };
        cell_error(field, imputed, self.row(prediction)[field.column].into())
    }

    /// The error of `site_baseline` in the prediction's cell, or without one that of the study's baseline.
    fn baseline_error(
        &self,
        field: &Field,
        prediction: &OutOfFoldPrediction,
        site_baseline: Option<f64>,
    ) -> f64 {
        let row = self.row(prediction);
        let imputed =
            site_baseline.unwrap_or_else(|| baseline(&self.parameters.schema, self.layout, field, row));
        cell_error(field, imputed, row[field.column].into())
    }

    /// This site's mean or commonest category, without its held-out rows. A gold field has its surrogate instead.
    fn site_baseline(&self, field: &Field) -> Option<f64> {
        let rows = self.split.fitting.indices.iter().map(|&row| self.split.row(row));
        let (mut totals, mut count) = (vec![0.0; field.output.len()], 0.0);
        for cell in rows.filter(|row| !field.trusted(row).is_nan()).map(|row| f64::from(row[field.column])) {
            count += 1.0;
            if field.is_number() { totals[0] += cell } else { totals[cell as usize] += 1.0 }
        }
        (count > 0.0 && !field.is_gold())
            .then(|| if field.is_number() { totals[0] / count } else { likeliest(&totals) as f64 })
    }

    pub(super) fn keeps_surrogate(&self, gold: &Field, fit: &FieldFit) -> bool {
        let gains = fit
            .predictions
            .iter()
            .map(|prediction| self.baseline_error(gold, prediction, None) - self.error(gold, prediction));
        let (gain, squares) =
            gains.fold((0.0, 0.0), |(sum, squares), gain| (sum + gain, squares + gain * gain));
        let standard_error = f64::sqrt(squares);
        match self.parameters.keeps_surrogate(gold.index) {
            true if gold.is_number() => {
                let error: f64 = fit.predictions.iter().map(|prediction| self.error(gold, prediction)).sum();
                // The rows that are left out have still chosen how far each term is shrunk, so each term costs one of them.
                let degrees_of_freedom = fit.predictions.len().saturating_sub(FIELD_TERMS).max(1) as f64;
                gain <= error * (TO_CORRECT_A_NUMBER / degrees_of_freedom).exp_m1()
            }
            true => gain <= TO_CORRECT_A_CATEGORY * standard_error,
            false => gain < -TO_KEEP_THE_SURROGATE * standard_error,
        }
    }

    /// The scores in the rows that the shared model has not seen. A calibration hardly remembers a row, so gold is scored on all.
    pub(super) fn scores(
        &self,
        field: &Field,
        FieldFit { adjustment, predictions }: &FieldFit,
    ) -> Vec<CellScore> {
        let site_baseline = self.site_baseline(field);
        let score = |prediction: &OutOfFoldPrediction| {
            let baseline = self.baseline_error(field, prediction, site_baseline);
            CellScore {
                patient: self.split.rows().patients.of(prediction.row),
                error: if adjustment.keeps_surrogate { baseline } else { self.error(field, prediction) },
                baseline,
                alone: None,
                is_covered: self.deviation(field, prediction) <= Z90 * adjustment.interval_scale,
            }
        };
        let unseen = predictions.iter().filter(|prediction| field.is_gold() || self.is_held_out(prediction));
        unseen.map(score).collect()
    }
}
