//! One column of a model.

use serde::{Deserialize, Serialize};
use statrs::distribution::{ContinuousCDF, Normal};

use super::{Scale, name_key};

/// A named column, continuous or categorical.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub(crate) name: String,
    pub(crate) kind: Kind,
    missing: Vec<String>,
    not_missing: Vec<String>,
    /// It is constant at each site, as a hospital's name is. The shared model must not learn from it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_by_site: bool,
    /// Its labels are in rising order.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_ordered: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Continuous(Scale),
    Categorical {
        labels: Vec<String>,
        /// Each label's share of the recorded cells; all zero if none is recorded.
        shares: Vec<f64>,
    },
}

impl Column {
    fn new(name: String, kind: Kind) -> Self {
        Self {
            name,
            kind,
            missing: Vec::new(),
            not_missing: Vec::new(),
            is_by_site: false,
            is_ordered: false,
        }
    }

    /// A column of numbers.
    pub fn continuous(name: impl Into<String>) -> Self {
        Self::new(name.into(), Kind::Continuous(Scale::default()))
    }

    /// A column of labels.
    pub fn categorical(name: impl Into<String>, labels: Vec<String>) -> Self {
        let shares = vec![0.0; labels.len()];
        Self::new(name.into(), Kind::Categorical { labels, shares })
    }

    /// A column of labels that have an order, the lowest first. Its best guess is the median label.
    pub fn ordinal(name: impl Into<String>, labels: Vec<String>) -> Self {
        Self { is_ordered: true, ..Self::categorical(name, labels) }
    }

    /// Keeps the filled values of a continuous column within `low..=high`.
    #[must_use]
    pub fn bounded(mut self, low: f64, high: f64) -> Self {
        if let Kind::Continuous(scale) = &mut self.kind {
            scale.bounds = (low.max(f64::MIN), high.min(f64::MAX));
        }
        self
    }

    /// Notes which further texts mean a gap in this column, and which usual ones do not.
    /// The model only carries them, so that its file is all that a reader of new tables needs.
    #[must_use]
    pub fn spelled(self, missing: Vec<String>, not_missing: Vec<String>) -> Self {
        Self { missing, not_missing, ..self }
    }

    /// The two lists given to [`Self::spelled`].
    pub fn spellings(&self) -> (&[String], &[String]) {
        (&self.missing, &self.not_missing)
    }

    /// The column's name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The labels of a categorical column.
    pub fn labels(&self) -> Option<&[String]> {
        match &self.kind {
            Kind::Continuous(_) => None,
            Kind::Categorical { labels, .. } => Some(labels),
        }
    }

    /// The number of decimals to which a continuous column is recorded.
    pub fn decimals(&self) -> usize {
        self.scale().map_or(0, |scale| scale.decimals.into())
    }

    /// The mean of a continuous column over all sites.
    pub fn mean(&self) -> Option<f64> {
        self.scale().filter(|scale| scale.recorded).map(|scale| scale.mean)
    }

    /// About the value below which this `share` of a continuous column lies, over all sites.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let scale = self.scale().filter(|scale| scale.recorded && share > 0.0 && share < 1.0)?;
        Some(
            scale.restore(
                scale.shape.quantile(share).unwrap_or_else(|| Normal::standard().inverse_cdf(share)),
            ),
        )
    }

    /// Whether training saw a value in this column. One that was empty everywhere cannot be filled.
    pub fn is_recorded(&self) -> bool {
        match &self.kind {
            Kind::Continuous(scale) => scale.recorded,
            Kind::Categorical { shares, .. } => shares.iter().any(|&share| share > 0.0),
        }
    }

    /// Whether it holds one value throughout, or throughout each site, so that its gaps need no guess.
    pub fn is_constant(&self) -> bool {
        self.is_recorded() && !self.varies()
    }

    /// Whether the column holds more than one value within some site, and so has a place in the network.
    pub(crate) fn varies(&self) -> bool {
        match &self.kind {
            _ if self.is_by_site => false,
            Kind::Continuous(scale) => scale.recorded && scale.spread > 0.0,
            Kind::Categorical { shares, .. } => shares.iter().filter(|&&share| share > 0.0).count() > 1,
        }
    }

    /// Where a cell lies on a line: its number, or its label's number or rank. It is NaN if there is none.
    pub(crate) fn position(&self, cell: f32) -> f64 {
        let Some(labels) = self.labels().filter(|_| !cell.is_nan()) else { return cell.into() };
        let number = labels.get(cell as usize).and_then(|label| label.parse().ok());
        if self.is_ordered { cell.into() } else { number.unwrap_or(f64::NAN) }
    }

    /// The cell that holds a `label` of another model's column: as one of these labels, or as a number. It is NaN if there is none.
    pub(crate) fn cell_of(&self, label: &str) -> f32 {
        let cell = match self.labels() {
            Some(_) => self.place_of(label).map(|place| place as f32),
            None => label.trim().parse().ok().filter(|own: &f32| own.is_finite()),
        };
        cell.unwrap_or(f32::NAN)
    }

    /// The place of the label that is spelled like `label`, or else is the same number.
    pub(super) fn place_of(&self, label: &str) -> Option<usize> {
        // A code may have more digits than a cell holds.
        let number = |text: &str| text.trim().parse::<f64>().ok();
        let (labels, key) = (self.labels()?, name_key(label));
        labels.iter().position(|own| name_key(own) == key).or_else(|| {
            let wanted = number(label)?;
            labels.iter().position(|own| number(own) == Some(wanted))
        })
    }

    pub(crate) fn is_continuous(&self) -> bool {
        matches!(self.kind, Kind::Continuous(_))
    }

    pub(crate) fn scale(&self) -> Option<&Scale> {
        match &self.kind {
            Kind::Continuous(scale) => Some(scale),
            Kind::Categorical { .. } => None,
        }
    }

    /// Each label's share of the recorded cells at all sites; empty for a continuous column.
    pub fn shares(&self) -> &[f64] {
        match &self.kind {
            Kind::Continuous(_) => &[],
            Kind::Categorical { shares, .. } => shares,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_code_is_not_taken_for_its_neighbour() {
        let column = Column::categorical("diagnosis", ["1", "123456789"].map(String::from).into());
        assert_eq!(["1.0", "123456789.0"].map(|label| column.cell_of(label)), [0.0, 1.0]);
        assert!(column.cell_of("123456790").is_nan());
    }
}
