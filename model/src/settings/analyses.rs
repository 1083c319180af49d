//! The `[[regression]]`, `[validation]` and `[not_at_random]` sections of a plan.

use serde::{Deserialize, Serialize};

use crate::error::Error;
use crate::math::glm::Family;
use crate::rules::Condition;

/// A regression that a plan asks for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Regression {
    /// The outcome's column; for a Cox regression, the time.
    pub outcome: String,
    /// The predictors: columns, powers such as `dose^2`, and products such as `dose:sex`. A categorical
    /// column gives a term for each category but its first.
    pub terms: Vec<String>,
    /// The kind of regression. By default it is linear for a continuous outcome, and logistic for one with
    /// two categories.
    pub family: Option<Family>,
    /// What marks an event in a Cox regression: a condition, or a column of two categories, of which the
    /// later does.
    pub event: Option<String>,
    /// The column that holds the time at risk in a Poisson regression.
    pub exposure: Option<String>,
    /// The plan's `where`: only the rows that meet this condition are used.
    #[serde(rename = "where")]
    pub condition: Option<String>,
    /// The column that holds sampling weights.
    pub weights: Option<String>,
    /// Whether each site has its own intercept, which stays there.
    #[serde(default)]
    pub by_site: bool,
    /// Whether to give sandwich standard errors, which weights and a plan's `patient` bring anyway.
    #[serde(default)]
    pub robust: bool,
}

impl Regression {
    /// A regression whose family follows from its outcome.
    pub fn new(outcome: &str, terms: &[&str]) -> Self {
        Self {
            outcome: outcome.into(),
            terms: terms.iter().map(|&term| term.into()).collect(),
            family: None,
            event: None,
            exposure: None,
            condition: None,
            weights: None,
            by_site: false,
            robust: false,
        }
    }

    /// The columns that the regression treats as continuous, however few values they have.
    pub fn numeric_columns(&self) -> impl Iterator<Item = &String> {
        (self.family == Some(Family::Cox))
            .then_some(&self.outcome)
            .into_iter()
            .chain(&self.exposure)
            .chain(&self.weights)
    }

    /// Checks all that can be checked without knowing the columns.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let (is_cox, outcome) = (self.family == Some(Family::Cox), &self.outcome);
        let problem = if is_cox && self.event.is_none() {
            format!(
                "`cox` needs to know which times of {outcome:?} ended in an event; add `event = \"COLUMN\"`"
            )
        } else if !is_cox && self.event.is_some() {
            format!(
                "`event` does nothing in the regression of {outcome:?}; add `family = \"cox\"`, or remove it"
            )
        } else if self.exposure.is_some() && self.family != Some(Family::Poisson) {
            format!(
                "`exposure` does nothing in the regression of {outcome:?}; add `family = \"poisson\"`, or list the column under `terms`"
            )
        } else if self.terms.is_empty() && (is_cox || self.by_site) {
            format!(
                "`terms` is empty in the regression of {outcome:?}, whose intercepts stay at the sites; add a term"
            )
        } else {
            return self
                .condition
                .as_ref()
                .map_or(Ok(()), |text| Condition::check(text, &self.place_of("where")));
        };
        Err(Error::Unusable(problem))
    }

    /// Where one of the regression's keys stands in the plan, for an error message.
    pub(crate) fn place_of(&self, key: &str) -> String {
        format!("`{key}` in the regression of {:?}", self.outcome)
    }
}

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
