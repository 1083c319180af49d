//! A Gaussian mixture over the covariates, fitted by expectation-maximisation from sums.
//!
//! Components differ in how the continuous covariates depend on the labels, but share the labels'
//! own distribution: otherwise each would collapse onto one value of some indicator.

mod cluster;
mod conditional;
mod covariates;
mod labels;
mod maximisation;
mod moments;
mod predictor;
mod search;

pub(crate) use covariates::{Covariate, Covariates};
pub(crate) use maximisation::refit;
pub(crate) use moments::Moments;
pub(crate) use predictor::{Mixture, MixturePredictor};
pub(crate) use search::Search;

use serde::{Deserialize, Serialize};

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
