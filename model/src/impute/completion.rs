//! Best guesses for a table's gaps, in the columns' own units and labels.

use std::borrow::Cow;

use super::{EnsemblePrediction, LEADING, Model, Prepared};
use crate::data::{Field, FieldKind, Kind, Row, Rows, Scale, is_wanted};
use crate::error::Error;
use crate::math::{Z90, likeliest};
use crate::network::Prediction;

/// The best guess for one cell, and how sure it is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Guess {
    /// A continuous cell.
    #[non_exhaustive]
    Number {
        /// The predictive mean, at the column's precision and within its bounds.
        value: f64,
        /// The predictive standard deviation.
        sd: f64,
        /// The ends of a 90% interval.
        interval: (f64, f64),
    },
    /// A categorical cell.
    #[non_exhaustive]
    Label {
        /// An index into the column's labels.
        label: usize,
        /// That label's probability.
        probability: f64,
    },
}

impl Guess {
    /// The value, or the label's index, as a cell of [`Rows`] would hold it.
    pub fn cell(self) -> f64 {
        match self {
            Self::Number { value, .. } => value,
            Self::Label { label, .. } => label as f64,
        }
    }
}

/// What the model adds to one row.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Completion {
    /// Column and guess for each gap, in column order. A column that was never recorded has none, and nor has
    /// a cell that does not apply.
    pub guesses: Vec<(usize, Guess)>,
    /// The row's subgroup, counted from 1.
    pub subgroup: usize,
    /// The rules that the row's recorded cells break, by their places among [`Model::rules`].
    pub broken: Vec<usize>,
    /// The gaps that have no guess because they repeat the patient's other rows, whose cells have a [`Remark`](crate::Remark).
    pub repeats: Vec<usize>,
}

impl Model {
    /// Fills the gaps of `rows`, gold columns included. A row's result depends on its patient's rows alone.
    /// Only if those are several, and there is no site file, is it learnt from all `rows` how alike they are.
    pub fn complete(&self, rows: &Rows) -> Result<Vec<Completion>, Error> {
        self.completions(rows, None)
    }
}

fn number(scale: &Scale, mean: f64, variance: f64) -> Guess {
    let (value, sd) = scale.guess(mean, variance);
    let end =
        |sign: f64| scale.admissible(scale.plausible(scale.restore(mean + sign * Z90 * variance.sqrt())));
    Guess::Number { value, sd, interval: (end(-1.0), end(1.0)) }
}

/// A row's `guesses` in column order, and with them those for columns that hold one value throughout a site.
pub(super) fn with_constants(
    mut guesses: Vec<(usize, Guess)>,
    model: &Model,
    row: &Row,
) -> Vec<(usize, Guess)> {
    let columns = model.schema.columns.iter_enumerated();
    let constant = columns.filter(|&(index, column)| is_wanted(row[index]) && column.is_constant());
    let own = |index| model.adaptation.iter().flat_map(|own| &own.constants).find(|own| own.0 == index);
    guesses.extend(constant.map(|(index, column)| {
        let guess = match (&column.kind, own(index)) {
            (Kind::Continuous(scale), None) => number(scale, 0.0, f64::from(column.is_by_site)),
            (Kind::Continuous(scale), Some(&(_, cell))) => number(scale, scale.standardise(cell.into()), 0.0),
            (Kind::Categorical { shares, .. }, None) => {
                Guess::Label { label: likeliest(shares), probability: shares[likeliest(shares)] }
            }
            (Kind::Categorical { .. }, Some(&(_, cell))) => {
                Guess::Label { label: cell as usize, probability: 1.0 }
            }
        };
        (index.into(), guess)
    }));
    guesses.sort_unstable_by_key(|&(column, _)| column);
    guesses
}

impl Prepared<'_> {
    /// For each target, and each gap in a constant column.
    pub(super) fn guesses(&self, ensemble: &EnsemblePrediction) -> Vec<(usize, Guess)> {
        let gaps = ensemble.targets.iter().map(|&gap| &self.layout().fields[gap]);
        let guesses = gaps.map(|field| (field.column.into(), self.guess(ensemble, field))).collect();
        with_constants(guesses, self.model, ensemble.evidence.row)
    }

    /// The mean and variance of a number's standardised value.
    pub(crate) fn gaussian(&self, ensemble: &EnsemblePrediction, field: &Field) -> (f64, f64) {
        let (mut mean, variance) = ensemble.blended.gaussian(field);
        if let Some(gold) = self.stand_in(field)
            && let (FieldKind::Number(own), FieldKind::Number(scale)) = (&field.kind, &gold.kind)
        {
            mean = own.standardise(scale.restore(ensemble.blended.gaussian(gold).0));
        }
        (mean, variance * self.model.interval_scale(field.index).powi(2))
    }

    /// The gold field whose prediction fills a missing surrogate, in a model that predicts none.
    fn stand_in(&self, field: &Field) -> Option<&Field> {
        if self.model.hyperparameters.predicts_surrogates() {
            return None;
        }
        self.layout()
            .golds()
            .find(|gold| gold.surrogate().is_some_and(|surrogate| surrogate.field == field.index))
    }

    pub(super) fn label_probabilities<'p>(
        &self,
        prediction: &'p Prediction,
        field: &Field,
    ) -> Cow<'p, [f64]> {
        let Some(gold) = self.stand_in(field) else { return prediction.means(field).into() };
        let same = gold.surrogate().into_iter().flat_map(|surrogate| &surrogate.same_label);
        same.map(|label| label.map_or(0.0, |label| prediction.means(gold)[label])).collect()
    }

    pub(crate) fn guess(&self, ensemble: &EnsemblePrediction, field: &Field) -> Guess {
        let kept = field
            .surrogate()
            .filter(|own| {
                self.model.keeps_surrogate(field.index) && ensemble.evidence.example.seen(own.field).is_some()
            })
            .map(|own| (own, ensemble.evidence.row[self.layout().fields[own.field].column]));
        let reliance = self.model.reliance(field.index);
        match &field.kind {
            FieldKind::Number(scale) => {
                let (mean, variance) = self.gaussian(ensemble, field);
                let mut guess =
                    number(scale, kept.map_or(mean, |(_, value)| scale.standardise(value.into())), variance);
                // A warped column's mean depends on the shape of its distribution, as far as draws do.
                let share = self.model.shape_weights.get(field.index).filter(|&&share| share > 0.0);
                if let (Some(share), Some(_), Guess::Number { value, .. }) =
                    (share, scale.cofactor, &mut guess)
                    && let Some(shaped) = ensemble.shaped(field)
                {
                    *value = scale.admissible(*value + share * (shaped.own_mean() - *value));
                }
                if let Guess::Number { value, interval: (low, high), .. } = &mut guess
                    && reliance.share > 0.0
                    && let Some(both) = self.both_guesses(ensemble, field)
                {
                    *value = reliance.guess(scale, both);
                    (*low, *high) = (low.min(*value), high.max(*value));
                }
                guess
            }
            FieldKind::Label => {
                let probabilities = self.label_probabilities(ensemble.blended, field);
                let label = kept
                    .filter(|_| reliance.share <= LEADING)
                    .and_then(|(surrogate, cell)| surrogate.same_label[cell as usize])
                    .unwrap_or_else(|| field.best_label(&probabilities));
                Guess::Label { label, probability: probabilities[label] }
            }
        }
    }
}
