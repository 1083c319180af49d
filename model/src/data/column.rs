//! One column of a model.

use serde::{Deserialize, Serialize};
use statrs::distribution::{ContinuousCDF, Normal};

use super::{Scale, name_key};

/// A [symmetric scale](Column::symmetric_scale) is one on which these quantiles lie evenly.
const EVEN_QUANTILES: [f64; 3] = [0.05, 0.5, 0.95];

/// A named column, continuous or categorical.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Column {
    pub(crate) name: String,
    pub(crate) kind: ColumnKind,
    /// Further texts that mean a missing value in this column.
    missing: Vec<String>,
    /// Texts that usually mean a missing value, but not in this column.
    not_missing: Vec<String>,
    /// Whether the column is constant at each site, as a hospital's name is. The shared model must not learn
    /// from such a column.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_by_site: bool,
    /// Whether the column's categories are in rising order.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) is_ordered: bool,
    /// Whether some rows hold a category that no site has often enough to name it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) has_unnamed: bool,
}

/// Whether a column is continuous or categorical, with what is known of its distribution.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ColumnKind {
    Continuous(Scale),
    Categorical {
        labels: Vec<String>,
        /// Each category's share of the recorded cells; all zero if none is recorded.
        shares: Vec<f64>,
    },
}

impl Column {
    fn new(name: String, kind: ColumnKind) -> Self {
        Self {
            name,
            kind,
            missing: Vec::new(),
            not_missing: Vec::new(),
            is_by_site: false,
            is_ordered: false,
            has_unnamed: false,
        }
    }

    /// A column of numbers.
    pub fn continuous(name: impl Into<String>) -> Self {
        Self::new(name.into(), ColumnKind::Continuous(Scale::default()))
    }

    /// A column of categories, which have these `labels`.
    pub fn categorical(name: impl Into<String>, labels: Vec<String>) -> Self {
        let shares = vec![0.0; labels.len()];
        Self::new(name.into(), ColumnKind::Categorical { labels, shares })
    }

    /// A column of ordered categories, the lowest first. Its imputed value is the median category.
    pub fn ordinal(name: impl Into<String>, labels: Vec<String>) -> Self {
        Self { is_ordered: true, ..Self::categorical(name, labels) }
    }

    /// Keeps the filled values of a continuous column within `low..=high`.
    #[must_use]
    pub fn bounded(mut self, low: f64, high: f64) -> Self {
        if let ColumnKind::Continuous(scale) = &mut self.kind {
            scale.bounds = (low.max(f64::MIN), high.min(f64::MAX));
        }
        self
    }

    /// Notes which further texts mean a missing value in this column, and which usual ones do not.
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
            ColumnKind::Continuous(_) => None,
            ColumnKind::Categorical { labels, .. } => Some(labels),
        }
    }

    /// The number of decimals to which a continuous column is recorded.
    pub fn decimals(&self) -> usize {
        self.scale().map_or(0, |scale| scale.decimals.into())
    }

    /// The step between the values that a continuous column is recorded to.
    pub(crate) fn precision(&self) -> f64 {
        10f64.powi(self.decimals() as i32).recip()
    }

    /// The mean of a continuous column over all sites.
    pub fn mean(&self) -> Option<f64> {
        self.scale().filter(|scale| scale.recorded).map(|scale| scale.mean)
    }

    /// The approximate value below which this `share` of a continuous column lies, over all sites.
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
            ColumnKind::Continuous(scale) => scale.recorded,
            ColumnKind::Categorical { shares, .. } => shares.iter().any(|&share| share > 0.0),
        }
    }

    /// Whether the column holds one value throughout, or throughout each site, so that no model is needed to
    /// fill it.
    pub fn is_constant(&self) -> bool {
        self.is_recorded() && !self.varies()
    }

    /// Whether the column holds more than one value within some site, and so has a place in the network.
    pub(crate) fn varies(&self) -> bool {
        match &self.kind {
            _ if self.is_by_site => false,
            ColumnKind::Continuous(scale) => scale.recorded && scale.spread > 0.0,
            ColumnKind::Categorical { shares, .. } => shares.iter().filter(|&&share| share > 0.0).count() > 1,
        }
    }

    /// Where a cell lies on a line: its value, its category's rank if those are ordered, or else its label
    /// read as a number. It is NaN if there is none.
    pub(crate) fn position(&self, cell: f32) -> f64 {
        let Some(labels) = self.labels().filter(|_| !cell.is_nan()) else { return cell.into() };
        let number = labels.get(cell as usize).and_then(|label| label.parse().ok());
        if self.is_ordered { cell.into() } else { number.unwrap_or(f64::NAN) }
    }

    /// The cell that stands for a `label` of another model's column: the index of a category, or a number. It
    /// is NaN if there is none.
    pub(crate) fn cell_of(&self, label: &str) -> f32 {
        let cell = match self.labels() {
            Some(_) => self.place_of(label).map(|category| category as f32),
            None => label.trim().parse().ok().filter(|number: &f32| number.is_finite()),
        };
        cell.unwrap_or(f32::NAN)
    }

    /// The index of the category whose label is spelled like `label`, or else is the same number.
    pub(crate) fn place_of(&self, label: &str) -> Option<usize> {
        // A code may have more digits than a cell holds.
        let number = |text: &str| text.trim().parse::<f64>().ok();
        let (labels, key) = (self.labels()?, name_key(label));
        labels.iter().position(|candidate| name_key(candidate) == key).or_else(|| {
            let wanted = number(label)?;
            labels.iter().position(|candidate| number(candidate) == Some(wanted))
        })
    }

    pub(crate) fn is_continuous(&self) -> bool {
        matches!(self.kind, ColumnKind::Continuous(_))
    }

    pub(crate) fn scale(&self) -> Option<&Scale> {
        match &self.kind {
            ColumnKind::Continuous(scale) => Some(scale),
            ColumnKind::Categorical { .. } => None,
        }
    }

    /// A scale on which a continuous column is about symmetric.
    pub(crate) fn symmetric_scale(&self) -> Option<Scale> {
        Some(self.scale()?.symmetric(EVEN_QUANTILES.map(|share| self.quantile(share).unwrap_or(0.0))))
    }

    /// Each category's share of the recorded cells at all sites; empty for a continuous column.
    pub fn shares(&self) -> &[f64] {
        match &self.kind {
            ColumnKind::Continuous(_) => &[],
            ColumnKind::Categorical { shares, .. } => shares,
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
