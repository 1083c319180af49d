//! Best guesses for a table's gaps, in the columns' own units and labels.

use std::borrow::Cow;

use rayon::prelude::*;

use crate::belief::{Belief, likeliest};
use crate::error::Error;
use crate::model::{Model, Prepared};
use crate::opinion::Opinion;
use crate::rows::Rows;
use crate::scale::Scale;
use crate::schema::{Kind, Schema};

/// A 90% interval reaches this many standard deviations to either side.
pub(crate) const Z90: f64 = 1.644_853_626_951_472;
pub(crate) const Z95: f64 = 1.959_963_984_540_054;
const ROWS_PER_TASK: usize = 512;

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
    /// Column and guess for each gap, in column order. A column that was never recorded has none.
    pub guesses: Vec<(usize, Guess)>,
    /// The row's subgroup, counted from 1.
    pub subgroup: usize,
}

impl Model {
    /// Fills the gaps of `rows`, gold columns included. A row's result depends on that row alone.
    pub fn complete(&self, rows: &Rows) -> Result<Vec<Completion>, Error> {
        let prepared = self.prepare_for(rows)?;
        let rows: Vec<&[f32]> = rows.iter().collect();
        let complete = |rows: &[&[f32]]| {
            let mut completions = Vec::with_capacity(rows.len());
            prepared.believe(rows.iter().map(|row| prepared.case(row)), |belief| {
                completions.push(prepared.completion(belief))
            });
            completions
        };
        Ok(rows.par_chunks(ROWS_PER_TASK).flat_map_iter(complete).collect())
    }

    pub(crate) fn prepare_for(&self, rows: &Rows) -> Result<Prepared<'_>, Error> {
        let (given, known) = (rows.width(), self.schema.columns.len());
        if given != known {
            return Err(Error::Malformed(format!(
                "the rows have {given} columns, but the model has {known}"
            )));
        }
        self.prepare()
    }
}

fn number(scale: &Scale, mean: f64, variance: f64) -> Guess {
    let (value, sd) = scale.moments(mean, variance);
    let end = |sign: f64| scale.admissible(scale.restore(mean + sign * Z90 * variance.sqrt()));
    Guess::Number { value: scale.admissible(value), sd, interval: (end(-1.0), end(1.0)) }
}

/// The gaps in columns that hold one value throughout, filled with that.
pub(crate) fn constants(schema: &Schema, row: &[f32]) -> impl Iterator<Item = (usize, Guess)> {
    let gaps = schema
        .columns
        .iter()
        .enumerate()
        .filter(|&(at, column)| row[at].is_nan() && column.is_recorded() && !column.varies());
    gaps.map(|(at, column)| match &column.kind {
        Kind::Continuous(scale) => (at, number(scale, 0.0, 0.0)),
        Kind::Categorical { shares, .. } => (at, Guess::Label { label: likeliest(shares), probability: 1.0 }),
    })
}

impl Prepared<'_> {
    fn completion(&self, belief: &Belief) -> Completion {
        let (row, fields) = (belief.evidence.row, &self.network.layout.fields);
        let gaps = (0..fields.len()).filter(|&at| row[fields[at].column].is_nan());
        let mut guesses: Vec<_> = gaps.map(|at| (fields[at].column, self.guess(belief, at))).collect();
        guesses.extend(constants(&self.model.schema, row));
        guesses.sort_unstable_by_key(|&(column, _)| column);
        Completion { guesses, subgroup: belief.subgroup + 1 }
    }

    /// The mean and variance of a continuous field's standardised value.
    pub(crate) fn gaussian(&self, belief: &Belief, field: usize) -> (f64, f64) {
        let (mean, variance) = (belief.blended.means[field], belief.blended.variances[field]);
        let fields = &self.network.layout.fields;
        let mean = match (self.stand_in(field), &fields[field].scale) {
            (Some(gold), Some(own)) => fields[gold]
                .scale
                .as_ref()
                .map_or(mean, |scale| own.standardise(scale.restore(belief.blended.means[gold]))),
            _ => mean,
        };
        (mean, variance * self.model.widenings[field].powi(2))
    }

    /// The gold field whose prediction fills a missing surrogate, in a model that predicts none.
    fn stand_in(&self, field: usize) -> Option<usize> {
        if self.model.design.predicts_surrogates() {
            return None;
        }
        let mut golds = self.network.layout.golds();
        golds
            .find(|(_, gold)| gold.surrogate().is_some_and(|surrogate| surrogate.field == field))
            .map(|(at, _)| at)
    }

    pub(crate) fn label_probabilities<'o>(&self, opinion: &'o Opinion, at: usize) -> Cow<'o, [f64]> {
        let fields = &self.network.layout.fields;
        let Some(gold) = self.stand_in(at).map(|gold| &fields[gold]) else {
            return opinion.means[fields[at].output.clone()].into();
        };
        let same = gold.surrogate().into_iter().flat_map(|surrogate| &surrogate.same_label);
        same.map(|label| label.map_or(0.0, |label| opinion.means[gold.output.start + label])).collect()
    }

    pub(crate) fn guess(&self, belief: &Belief, at: usize) -> Guess {
        let fields = &self.network.layout.fields;
        let field = &fields[at];
        let keeps = self
            .model
            .calibrations
            .iter()
            .any(|calibration| calibration.field == at && calibration.keeps_surrogate);
        let kept = field
            .surrogate()
            .filter(|surrogate| keeps && belief.evidence.example.seen(surrogate.field).is_some());
        let kept = kept.map(|surrogate| (surrogate, belief.evidence.row[fields[surrogate.field].column]));
        if let Some(scale) = &field.scale {
            let (mean, variance) = self.gaussian(belief, at);
            return number(scale, kept.map_or(mean, |(_, value)| scale.standardise(value.into())), variance);
        }
        let probabilities = self.label_probabilities(belief.blended, at);
        let label = kept
            .and_then(|(surrogate, cell)| surrogate.same_label[cell as usize])
            .unwrap_or_else(|| likeliest(&probabilities));
        Guess::Label { label, probability: probabilities[label] }
    }
}
