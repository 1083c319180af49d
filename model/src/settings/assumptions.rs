//! The `[validation]` and `[not_at_random]` sections of a plan, which say what all its analyses assume.

use serde::{Deserialize, Serialize};

use crate::error::Error;

/// How rows were chosen for validation, and how many more are to be.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Validation {
    /// The column that holds each row's chance of having been validated. Without it, the chances are estimated.
    pub probability: Option<String>,
    /// About how many further rows to choose for validation, over all sites.
    pub next: Option<u32>,
    /// The term that they are chosen for. By default it is the first term of the first regression that has a gold column.
    pub target: Option<String>,
}

impl Validation {
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// Checks all that can be checked without knowing the columns.
    pub(crate) fn check(&self, has_regressions: bool, is_private: bool) -> Result<(), Error> {
        let key = if self.next.is_some() { "next" } else { "probability" };
        let problem = match self {
            Self { target: Some(_), next: None, .. } => {
                "`target` does nothing without `next`; add that, or remove it".into()
            }
            Self { next: Some(0), .. } => "`next` must be at least 1; remove it to choose no rows".into(),
            _ if self.is_empty() => return Ok(()),
            _ if !has_regressions => format!(
                "`{key}` under [validation] does nothing without a [[regression]]; add one, or remove it"
            ),
            _ if is_private => {
                format!("`{key}` under [validation] cannot be used with [privacy]; remove one of them")
            }
            _ => return Ok(()),
        };
        Err(Error::Unusable(problem))
    }
}

/// How a column is missing not at random (MNAR): how its missing values differ from what the rest of their
/// rows suggests.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected \"higher\", \"lower\" or a number")]
#[non_exhaustive]
pub enum NotAtRandom {
    /// A value is likelier to be missing the higher, or the lower, it is. The size of the shift is estimated.
    Direction(Direction),
    /// Missing values are assumed to lie this far above their imputations under MAR, in the column's units.
    Shift(f64),
}

/// Which values are likelier to be missing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Direction {
    /// High values are likelier to be missing.
    Higher,
    /// Low values are likelier to be missing.
    Lower,
}

impl Direction {
    /// The sign of the shift from MAR that this direction implies.
    pub(crate) fn sign(self) -> f64 {
        if self == Self::Higher { 1.0 } else { -1.0 }
    }
}
