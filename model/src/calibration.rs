//! Regression calibration: a gold value from its surrogate, the row's other columns and its subgroup.
//!
//! A continuous gold value is its surrogate plus a linear correction. A categorical one has a
//! logistic regression per label, whose surrogate terms are a smoothed misclassification matrix.

use serde::{Deserialize, Serialize};

use crate::covariates::Covariate;
use crate::layout::{Field, Layout, Surrogate};
use crate::mixture::Conditional;
use crate::network::Example;
use crate::regression::{Block, Family, Newton, Ridge};
use crate::scale::Scale;

/// Where the surrogate stands among the terms. The intercept comes before it.
const SURROGATE_TERM: usize = 1;
const MOST_GOLD_TERMS: usize = 32;
/// A component's residual variance leans on that of all by this many rows.
pub(crate) const PRIOR_ROWS: f64 = 3.0;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Calibration {
    /// The gold field.
    pub(crate) field: usize,
    /// One, or one per label.
    pub(crate) regressions: Vec<Ridge>,
    /// The variance of a continuous gold value about its prediction, in each mixture component.
    pub(crate) variances: Vec<f64>,
    /// Nothing beat the surrogate, so it stays the best guess.
    pub(crate) keeps_surrogate: bool,
    /// See [`Self::chain`].
    #[serde(default)]
    is_chained: bool,
}

/// What is known about one row before its gold values are predicted.
pub(crate) struct Evidence<'a> {
    pub(crate) layout: &'a Layout,
    pub(crate) covariates: &'a [Covariate],
    pub(crate) row: &'a [f32],
    pub(crate) example: &'a Example,
    pub(crate) conditional: &'a Conditional<'a>,
    /// The covariates, with their gaps filled.
    pub(crate) filled: &'a [f64],
}

/// The standardised gold value that a surrogate value stands for before any correction.
fn face_value(gold: &Scale, surrogate: &Scale, value: f64) -> f64 {
    let same_units = (gold.centre - surrogate.centre).abs() < 2.0 * surrogate.spread
        && (0.4..2.5).contains(&(gold.spread / surrogate.spread));
    if same_units { gold.standardise(value) } else { surrogate.standardise(value) }
}

pub(crate) fn family(gold: &Field) -> Family {
    if gold.scale.is_some() { Family::Linear } else { Family::Logistic }
}

/// The field and, if it is categorical, the label of each term that the gold fields before `field` give.
fn earlier_golds(layout: &Layout, field: usize) -> impl Iterator<Item = (&Field, Option<usize>)> {
    let earlier = layout.golds().take_while(move |&(at, _)| at < field);
    let terms = earlier.flat_map(|(_, gold)| {
        let labels = (1..gold.output.len()).map(Some);
        labels.chain(gold.scale.as_ref().map(|_| None)).map(move |label| (gold, label))
    });
    terms.take(MOST_GOLD_TERMS)
}

impl Calibration {
    pub(crate) fn new(layout: &Layout, field: usize, covariates: usize, components: usize) -> Self {
        let variances = vec![1.0; components.max(1)];
        let mut blank =
            Self { field, regressions: Vec::new(), variances, keeps_surrogate: false, is_chained: false };
        let regression = Ridge {
            coefficients: vec![0.0; blank.terms(layout, covariates, components)],
            inverse: Vec::new(),
        };
        blank.regressions = vec![regression; layout.fields[field].output.len()];
        blank
    }

    /// Adds terms for the gold fields before this one, so that a row's gold values are drawn jointly.
    pub(crate) fn chain(&mut self, layout: &Layout) {
        self.is_chained = true;
        for ridge in &mut self.regressions {
            ridge.coefficients.extend(earlier_golds(layout, self.field).map(|_| 0.0));
        }
    }

    /// Intercept, surrogate, covariates; for each component a shift and the surrogate's surprise; earlier gold.
    pub(crate) fn blocks(&self, layout: &Layout, covariates: usize, components: usize) -> [Block; 6] {
        let (main, other, shifts) = match family(&layout.fields[self.field]) {
            Family::Linear => ((1e-6, 1e6), (1e-3, 1e6), components),
            Family::Logistic => ((0.04, 0.04), (0.25, 100.0), 0),
        };
        let golds = if self.is_chained { earlier_golds(layout, self.field).count() } else { 0 };
        [(1, main), (1, main), (covariates, other), (shifts, other), (shifts, other), (golds, other)]
            .map(|(terms, penalty)| Block { terms, penalty })
    }

    fn terms(&self, layout: &Layout, covariates: usize, components: usize) -> usize {
        self.blocks(layout, covariates, components).iter().map(|block| block.terms).sum()
    }

    pub(crate) fn fits(&self, layout: &Layout, covariates: usize, components: usize) -> bool {
        layout.fields.get(self.field).is_some_and(|field| field.surrogate().is_some()) && {
            let terms = self.terms(layout, covariates, components);
            let sound = |ridge: &Ridge| {
                ridge.coefficients.len() == terms && [0, terms * terms].contains(&ridge.inverse.len())
            };
            self.regressions.len() == layout.fields[self.field].output.len()
                && self.regressions.iter().all(sound)
                && self.variances.len() == components.max(1)
                && self.variances.iter().all(|&variance| variance > 0.0 && variance.is_finite())
        }
    }

    /// From each component's rows and squared errors, and the mean squared error of all.
    pub(crate) fn set_variances(&mut self, components: &[[f64; 2]], overall: f64, inflation: f64) {
        for (variance, [rows, squares]) in self.variances.iter_mut().zip(components) {
            *variance = (inflation * (squares + PRIOR_ROWS * overall) / (rows + PRIOR_ROWS)).max(1e-12);
        }
    }

    /// The length of all its regressions' Newton sums.
    pub(crate) fn newton_len(&self) -> usize {
        self.regressions.iter().map(|ridge| Newton::len(ridge.coefficients.len())).sum()
    }

    /// Adds a validation row to those sums, and returns its squared error in the first regression.
    pub(crate) fn add_row(&self, evidence: &Evidence, terms: &mut Vec<f64>, sums: &mut [f64]) -> Option<f64> {
        let gold = &evidence.layout.fields[self.field];
        let (cell, [rows, squares]) = (evidence.example.seen(gold.surrogate()?.field)?, [sums[0], sums[1]]);
        self.rows(evidence, cell.into(), terms, |at, terms, _, outcome| {
            if let Some(outcome) = outcome {
                let sums = &mut sums[at * Newton::len(terms.len())..];
                Newton::add_row(sums, family(gold), &self.regressions[at].coefficients, terms, outcome);
            }
        });
        (sums[0] > rows).then(|| sums[1] - squares)
    }

    /// Calls `each(regression, terms, offset, outcome)` for every regression, as if the surrogate's
    /// encoded cell were `cell`. The outcome is known in validation rows.
    fn rows(
        &self,
        evidence: &Evidence,
        cell: f64,
        terms: &mut Vec<f64>,
        mut each: impl FnMut(usize, &[f64], f64, Option<f64>),
    ) {
        let Evidence { layout, covariates, row, example, conditional, filled } = *evidence;
        let gold = &layout.fields[self.field];
        let Some(Surrogate { field, same_label }) = gold.surrogate() else { return };
        let surrogate = &layout.fields[*field];
        let is_validation_row = example.seen(*field).is_some() && !surrogate.trusted(row).is_nan();
        let truth = Some(f64::from(gold.trusted(row))).filter(|truth| is_validation_row && !truth.is_nan());
        let golds =
            earlier_golds(layout, if self.is_chained { self.field } else { 0 }).map(|(gold, label)| {
                let cell = f64::from(gold.encode(row));
                if cell.is_nan() {
                    0.0
                } else {
                    label.map_or(cell, |label| f64::from(cell as usize == label))
                }
            });
        terms.clear();
        terms.extend([1.0, cell]);
        terms.extend_from_slice(filled);
        if let (Some(gold), Some(scale)) = (&gold.scale, &surrogate.scale) {
            // The recorded value is used as it stands, even beyond the fences.
            let value =
                example.seen(*field).map_or_else(|| scale.restore(cell), |_| row[surrogate.column].into());
            let offset = face_value(gold, scale, value);
            terms.extend(conditional.views.iter().map(|view| view.responsibility));
            let own = covariates.iter().position(|covariate| covariate.field == *field);
            let surprises = conditional.surprises(own.unwrap_or(0)).zip(&conditional.views);
            terms.extend(surprises.map(|(surprise, view)| {
                own.map_or(0.0, |_| view.responsibility * surprise.clamp(-6.0, 6.0))
            }));
            terms.extend(golds);
            each(0, terms, offset, truth.map(|truth| truth - offset));
            return;
        }
        for (term, covariate) in terms[SURROGATE_TERM + 1..].iter_mut().zip(covariates) {
            if let Some((label, _)) = covariate.label.filter(|_| covariate.field == *field) {
                *term = covariate.standardise(f64::from(label == cell as usize));
            }
        }
        terms.extend(golds);
        for label in 0..self.regressions.len() {
            terms[SURROGATE_TERM] = f64::from(same_label[cell as usize] == Some(label));
            each(label, terms, 0.0, truth.map(|truth| f64::from(truth as usize == label)));
        }
    }

    /// Writes the gold value's mean, or its labels' probabilities, and returns its variance.
    ///
    /// `surrogate` is the same for the surrogate, used if that is not seen. A validation row is
    /// predicted as if it had been left out of the fit.
    pub(crate) fn predict(
        &self,
        evidence: &Evidence,
        surrogate: (&[f64], f64),
        terms: &mut Vec<f64>,
        out: &mut [f64],
    ) -> f64 {
        let gold = &evidence.layout.fields[self.field];
        let seen = gold.surrogate().and_then(|surrogate| evidence.example.seen(surrogate.field));
        out.fill(0.0);
        let mut add = |cell: f64, weight: f64| {
            self.rows(evidence, cell, terms, |at, terms, offset, outcome| {
                out[at] += weight * (offset + self.regressions[at].predict(family(gold), terms, outcome));
            });
        };
        match seen {
            Some(cell) => add(cell.into(), 1.0),
            None if gold.scale.is_some() => add(surrogate.0[0], 1.0),
            None => surrogate
                .0
                .iter()
                .enumerate()
                .for_each(|(label, &probability)| add(label as f64, probability)),
        }
        let views = &evidence.conditional.views;
        let own: f64 = self
            .variances
            .iter()
            .enumerate()
            .map(|(at, variance)| variance * views.get(at).map_or(1.0, |view| view.responsibility))
            .sum();
        own + if seen.is_some() { 0.0 } else { surrogate.1 }
    }
}
