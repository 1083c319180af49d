//! A Gaussian mixture over the covariates, fitted by expectation-maximisation from sums.
//!
//! Components differ in how the continuous covariates depend on the labels, but share the labels'
//! own distribution: otherwise each would collapse onto one value of some indicator.

mod blur;
mod census;
mod cluster;
mod conditional;
mod covariates;
mod expectation;
mod filling;
mod inverse;
mod labels;
mod lanes;
mod maximisation;
mod moments;
mod points;
mod precisions;
mod predictor;
mod search;

pub(crate) use covariates::{Covariate, Covariates};
pub(crate) use expectation::Expectation;
pub(crate) use maximisation::refit;
pub(crate) use moments::Moments;
pub(crate) use points::{Point, Points};
pub(crate) use predictor::{Mixture, MixturePredictor};
pub(crate) use search::Search;

use serde::{Deserialize, Serialize};

use crate::math::likeliest;

/// The most components that are ever tried.
pub(crate) const MAX_COMPONENTS: usize = 10;

/// No gaps; then gaps in up to one eighth of the covariates, two eighths, and so on.
const GAP_LEVELS: usize = 9;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Component {
    pub(crate) weight: f64,
    pub(crate) mean: Vec<f64>,
    /// Row by row.
    pub(crate) covariance: Vec<f64>,
    /// The share of its rows at each of the [`GAP_LEVELS`]. A row with many gaps is unlikely to
    /// belong to a component whose rows have none.
    pub(crate) gappiness: [f64; GAP_LEVELS],
    /// How far the covariates' mean moves for each gap level, as when the old miss more visits.
    pub(crate) gap_trend: Vec<f64>,
    /// Components without a valley between them are one subgroup. Subgroups are numbered from 0, largest first.
    pub(crate) subgroup: usize,
}

impl Component {
    /// Whether its gap trend looks like the row of one patient, or of a few: nearly all its rows have the same
    /// number of gaps, and yet the trend is far from zero. A model does not say how many rows it had, so this is a guess.
    pub(crate) fn may_show_a_patient(&self) -> bool {
        /// A component has at least 20 rows, and some of `gappiness` spills into neighbouring levels.
        const FEW: f64 = 0.1;
        /// Chance leaves a trend of many patients shorter than this, in squared standard deviations for each covariate.
        const LONG: f64 = 0.002;
        let unusual = 1.0 - self.gappiness[likeliest(&self.gappiness)] / self.gappiness.iter().sum::<f64>();
        let size = self.mean.len();
        let variances = self.covariance.iter().step_by(size + 1);
        let length: f64 =
            self.gap_trend.iter().zip(variances).map(|(trend, variance)| trend * trend / variance).sum();
        unusual < FEW && length > LONG * size as f64
    }
}
