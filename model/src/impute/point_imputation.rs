//! The best single value for a missing cell, in its column's own units or categories.

use std::borrow::Cow;

use super::completion::Guess;
use super::ensemble::Ensemble;
use super::guide::LEADING_SHARE;
use super::personalised::Personalised;
use super::prediction::EnsemblePrediction;
use crate::data::{ColumnKind, Field, FieldKind, Row, Scale, is_wanted};
use crate::math::{Z90, likeliest};
use crate::network::Prediction;

/// The imputation of a number whose standardised value has this mean and variance.
fn number(scale: &Scale, mean: f64, variance: f64) -> Guess {
    let (value, sd) = scale.imputed(mean, variance);
    let end =
        |sign: f64| scale.admissible(scale.plausible(scale.restore(mean + sign * Z90 * variance.sqrt())));
    Guess::Number { value, sd, interval: (end(-1.0), end(1.0)) }
}

/// Adds to a row's `guesses` those for the columns that hold one value throughout a site, and sorts all by column.
pub(super) fn with_constants(
    mut guesses: Vec<(usize, Guess)>,
    model: Personalised,
    row: &Row,
) -> Vec<(usize, Guess)> {
    let columns = model.parameters.schema.columns.iter_enumerated();
    let constant = columns.filter(|&(index, column)| is_wanted(row[index]) && column.is_constant());
    guesses.extend(constant.map(|(index, column)| {
        let guess = match (&column.kind, model.site.and_then(|site| site.constant(index))) {
            (ColumnKind::Continuous(scale), None) => number(scale, 0.0, f64::from(column.is_by_site)),
            (ColumnKind::Continuous(scale), Some(cell)) => number(scale, scale.standardise(cell.into()), 0.0),
            (ColumnKind::Categorical { shares, .. }, None) => {
                Guess::Label { label: likeliest(shares), probability: shares[likeliest(shares)] }
            }
            (ColumnKind::Categorical { .. }, Some(cell)) => Guess::certain_category(cell as usize),
        };
        (index.into(), guess)
    }));
    guesses.sort_unstable_by_key(|&(column, _)| column);
    guesses
}

impl Ensemble<'_> {
    /// Imputes each target, and each missing value in a constant column.
    pub(super) fn impute_targets(&self, prediction: &EnsemblePrediction) -> Vec<(usize, Guess)> {
        let fields = prediction.targets.iter().map(|&target| &self.layout().fields[target]);
        let guesses = fields.map(|field| (field.column.into(), self.impute(prediction, field))).collect();
        with_constants(guesses, self.personalised, prediction.evidence.row)
    }

    /// The mean and variance of a number's standardised value, with the variance scaled as the intervals are.
    pub(crate) fn gaussian(&self, prediction: &EnsemblePrediction, field: &Field) -> (f64, f64) {
        let (mut mean, variance) = prediction.stacked.gaussian(field);
        if let Some(gold) = self.stand_in(field)
            && let (FieldKind::Continuous(scale), FieldKind::Continuous(gold_scale)) =
                (&field.kind, &gold.kind)
        {
            mean = scale.standardise(gold_scale.restore(prediction.stacked.gaussian(gold).0));
        }
        (mean, variance * self.personalised.interval_scale(field.index).powi(2))
    }

    /// The gold field whose prediction fills a missing surrogate, in a model that predicts no surrogates.
    fn stand_in(&self, field: &Field) -> Option<&Field> {
        if self.parameters().hyperparameters.predicts_surrogates() {
            return None;
        }
        self.layout()
            .golds()
            .find(|gold| gold.surrogate().is_some_and(|surrogate| surrogate.field == field.index))
    }

    /// The probability of each of a field's categories. `prediction_of` says which prediction of a field to read.
    pub(super) fn category_probabilities<'p>(
        &self,
        field: &Field,
        prediction_of: impl Fn(&Field) -> &'p Prediction,
    ) -> Cow<'p, [f64]> {
        let Some(gold) = self.stand_in(field) else { return prediction_of(field).means(field).into() };
        let gold_categories = gold.surrogate().into_iter().flat_map(|surrogate| &surrogate.gold_category);
        let gold_probabilities = prediction_of(gold).means(gold);
        gold_categories
            .map(|category| category.map_or(0.0, |category| gold_probabilities[category]))
            .collect()
    }

    pub(crate) fn impute(&self, prediction: &EnsemblePrediction, field: &Field) -> Guess {
        let evidence = &prediction.evidence;
        let kept_surrogate = field.surrogate().filter(|surrogate| {
            self.personalised.keeps_surrogate(field.index) && evidence.example.seen(surrogate.field).is_some()
        });
        let kept = kept_surrogate
            .map(|surrogate| (surrogate, evidence.row[self.layout().fields[surrogate.field].column]));
        match &field.kind {
            FieldKind::Continuous(scale) => {
                self.impute_number(prediction, field, scale, kept.map(|(_, cell)| cell))
            }
            FieldKind::Categorical => {
                let probabilities = self.category_probabilities(field, |_| prediction.stacked);
                let category = kept
                    .filter(|_| self.personalised.reliance(field.index).share <= LEADING_SHARE)
                    .and_then(|(surrogate, cell)| surrogate.gold_category[cell as usize])
                    .unwrap_or_else(|| field.best_category(&probabilities));
                Guess::Label { label: category, probability: probabilities[category] }
            }
        }
    }

    fn impute_number(
        &self,
        prediction: &EnsemblePrediction,
        field: &Field,
        scale: &Scale,
        kept_surrogate: Option<f32>,
    ) -> Guess {
        let (mean, variance) = self.gaussian(prediction, field);
        let mut guess =
            number(scale, kept_surrogate.map_or(mean, |cell| scale.standardise(cell.into())), variance);
        let Guess::Number { value, interval: (low, high), .. } = &mut guess else { return guess };
        // A warped column's mean depends on the shape of its distribution, so it follows the bins as far as draws do.
        let bin_share = self.parameters().stacking.bin_shares.get(field.index).filter(|&&share| share > 0.0);
        if let (Some(share), Some(_)) = (bin_share, scale.cofactor)
            && let Some(binned) = prediction.binned(field)
        {
            *value = scale.admissible(*value + share * (binned.mean_in_column_units() - *value));
        }
        let reliance = self.personalised.reliance(field.index);
        if reliance.share > 0.0
            && let Some(unmixed) = self.unmixed_imputations(prediction, field)
        {
            *value = reliance.mix_values(scale, unmixed);
            (*low, *high) = (low.min(*value), high.max(*value));
        }
        guess
    }

    /// The imputations of a number by the site's model alone and by the study's model alone, if the ensemble has a guide.
    pub(crate) fn unmixed_imputations(
        &self,
        prediction: &EnsemblePrediction,
        field: &Field,
    ) -> Option<[f64; 2]> {
        let FieldKind::Continuous(scale) = &field.kind else { return None };
        let (mean, variance) = prediction.unmixed?.study.gaussian(field);
        Some([self.impute(&prediction.unguided()?, field).cell(), scale.moments(mean, variance).0])
    }
}
