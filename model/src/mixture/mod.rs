//! A Gaussian mixture over the covariates, fitted by expectation-maximisation (EM) from sums.
//!
//! Components differ in how the continuous covariates depend on the categorical ones, but share the
//! distribution of the categories: otherwise each would collapse onto one value of some indicator.

mod categories;
mod census;
mod cluster;
mod conditional;
mod covariates;
mod divide;
mod expectation;
mod inverse;
mod lanes;
mod maximisation;
mod moments;
mod points;
mod precisions;
mod predictor;
mod search;
mod withholding;

pub(crate) use covariates::{Covariate, Covariates};
pub(crate) use divide::{Part, divide_by_a_category};
pub(crate) use expectation::ExpectationStep;
pub(crate) use maximisation::refit;
pub(crate) use moments::MixtureMoments;
pub(crate) use points::CovariateRow;
pub(crate) use points::ScreenedRows;
pub(crate) use predictor::{Mixture, MixturePredictor};
pub(crate) use search::ComponentSearch;

use serde::{Deserialize, Serialize};

use crate::data::FieldIndex;
use crate::math::likeliest;

/// The most components that are ever tried.
pub(crate) const MAX_COMPONENTS: usize = 10;

/// The number of levels of missingness in a row: no covariate is missing, up to one eighth are, up to two
/// eighths, and so on.
const MISSINGNESS_LEVELS: usize = 9;

/// One Gaussian of the mixture, with a model of how many values its rows lack.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Component {
    pub(crate) weight: f64,
    pub(crate) mean: Vec<f64>,
    /// The covariance matrix, row by row.
    pub(crate) covariance: Vec<f64>,
    /// The share of its rows at each of the [`MISSINGNESS_LEVELS`]. A row with many missing values is unlikely to
    /// belong to a component whose rows have none.
    #[serde(rename = "gappiness")]
    pub(crate) missingness_shares: [f64; MISSINGNESS_LEVELS],
    /// How far the covariates' mean moves with each level of missingness, as when the old miss more visits.
    #[serde(rename = "gap_trend")]
    pub(crate) missingness_trend: Vec<f64>,
    /// Components without a valley between them are one subgroup. Subgroups are numbered from 0, largest first.
    pub(crate) subgroup: usize,
    /// The other subgroups that its patients belong to, if a category sets them far apart.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) divide: Option<Divide>,
}

/// The subgroups of a component's patients, by their category in one field.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Divide {
    pub(crate) field: FieldIndex,
    /// `(category, subgroup)` for each category that has an indicator. The others have the component's own subgroup.
    subgroups: Vec<(usize, usize)>,
}

impl Divide {
    fn is_sound(&self) -> bool {
        self.subgroups.iter().all(|&(_, subgroup)| subgroup < MAX_COMPONENTS)
    }
}

impl Component {
    /// Whether its missingness trend looks like the row of one patient, or of a few: nearly all its rows have
    /// the same level of missingness, and yet the trend is far from zero. A model does not say how many rows
    /// it had, so this is a heuristic.
    pub(crate) fn may_show_a_patient(&self) -> bool {
        /// A component has at least 20 rows, and some of `missingness_shares` spills into neighbouring levels.
        const SMALL_SHARE: f64 = 0.1;
        /// Chance leaves a trend of many patients shorter than this, in squared standard deviations for each covariate.
        const LONG_TREND: f64 = 0.002;
        let unusual = 1.0
            - self.missingness_shares[likeliest(&self.missingness_shares)]
                / self.missingness_shares.iter().sum::<f64>();
        let size = self.mean.len();
        let variances = self.covariance.iter().step_by(size + 1);
        let length: f64 = self
            .missingness_trend
            .iter()
            .zip(variances)
            .map(|(trend, variance)| trend * trend / variance)
            .sum();
        unusual < SMALL_SHARE && length > LONG_TREND * size as f64
    }
}
