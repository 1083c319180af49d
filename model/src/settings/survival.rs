//! The `[[survival]]` sections of a plan.

use serde::{Deserialize, Serialize};

use super::regression::Regression;
use crate::error::Error;
use crate::math::glm::Family;

/// Each time under `at` adds a step to every curve.
const MAX_TIMES: usize = 100;

/// Kaplan-Meier curves that a plan asks for, with the log-rank test.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Survival {
    /// What the results call it.
    pub name: Option<String>,
    /// The column of the time until the event, or until follow-up ended.
    pub time: String,
    /// What marks an event: a condition, or a column of two categories, of which the later does.
    pub event: String,
    /// The column of the time after which a row is at risk.
    pub entry: Option<String>,
    /// The categorical column that gives a curve for each group.
    pub by: Option<String>,
    /// The times that the curves must hold.
    #[serde(default)]
    pub at: Vec<f64>,
    /// The plan's `where`: only the rows that meet this condition are used.
    #[serde(rename = "where")]
    pub condition: Option<String>,
}

impl Survival {
    /// The Cox regression on the groups. The curves rest on its rows, and on imputations that agree with it.
    pub fn regression(&self) -> Regression {
        Regression {
            family: Some(Family::Cox),
            event: Some(self.event.clone()),
            entry: self.entry.clone(),
            condition: self.condition.clone(),
            ..Regression::new(&self.time, &Vec::from_iter(self.by.as_deref()))
        }
    }

    /// A `message` about its [regression](Self::regression), for a reader who asked for curves.
    pub(crate) fn reworded(message: &str) -> String {
        message.replace("he regression of", "he survival analysis of")
    }

    /// An `error` of its [regression](Self::regression), [reworded](Self::reworded).
    pub(crate) fn reworded_error(error: Error) -> Error {
        Error::Unusable(Self::reworded(&error.to_string()))
    }

    /// Checks all that can be checked without knowing the columns.
    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.at.len() > MAX_TIMES || !self.at.iter().all(|&time| time > 0.0 && (time as f32).is_finite()) {
            return Err(Error::Unusable(format!(
                "`at` in the survival analysis of {:?} is out of range; give up to {MAX_TIMES} times above zero",
                self.time
            )));
        }
        self.regression().check_keys().map_err(Self::reworded_error)
    }
}
