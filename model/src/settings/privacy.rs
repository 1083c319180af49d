//! The `[privacy]` section of a plan.

use serde::{Deserialize, Serialize};

use super::range::within;
use crate::error::Error;
use crate::math::zcdp;

const DEFAULT_DELTA: f64 = 1e-6;

/// A bound on what all that leaves a site says about any one of its patients.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Privacy {
    /// The ε of differential privacy, for adding or removing one patient.
    pub epsilon: f64,
    /// The δ of differential privacy.
    #[serde(default = "default_delta")]
    pub delta: f64,
}

fn default_delta() -> f64 {
    DEFAULT_DELTA
}

impl Privacy {
    /// A bound with this ε and the default δ.
    pub fn new(epsilon: f64) -> Self {
        Self { epsilon, delta: DEFAULT_DELTA }
    }

    /// The most that the [costs](crate::Question::cost) of a study's questions may add up to.
    pub fn budget(self) -> f64 {
        zcdp::rho(self.epsilon, self.delta)
    }

    /// The ε, at this δ, of questions whose costs add up to `cost`.
    pub fn epsilon_of(self, cost: f64) -> f64 {
        zcdp::epsilon(cost, self.delta)
    }

    pub(super) fn check(self) -> Result<(), Error> {
        within("epsilon", Some(self.epsilon), 0.01..=100.0)?;
        within("delta", Some(self.delta), 1e-15..=1e-2)
    }
}

/// Writes the bound as in `epsilon 3, delta 1e-6`.
impl std::fmt::Display for Privacy {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "epsilon {}, delta {:e}", self.epsilon, self.delta)
    }
}
