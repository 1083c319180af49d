//! What a survival analysis found, as the user gets it.

use serde::{Deserialize, Serialize};

use super::flow::PatientFlow;
use super::statistic::Statistic;

/// The results of one [`Survival`](crate::Survival).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct KaplanMeier {
    /// Its name in the plan, or else `survival` and its number.
    pub name: String,
    /// The column of the time.
    pub time: String,
    /// The time, and the event that ends it.
    pub outcome: String,
    /// The column whose groups have a curve each.
    pub by: Option<String>,
    /// The times that the plan asks for.
    pub at: Vec<f64>,
    /// The plan's `where`.
    #[serde(rename = "where")]
    pub condition: Option<String>,
    /// The number of imputations, which is 1 if no value is missing.
    pub draws: usize,
    /// Whether no site used secret weights. Otherwise the counts are blurred and rounded, and the intervals include that noise.
    pub exact: bool,
    /// The rows that it rests on.
    pub flow: PatientFlow,
    /// The curve of each group that has enough events.
    pub curves: Vec<SurvivalCurve>,
    /// The log-rank test, stratified by site.
    pub log_rank: Option<Statistic>,
    /// What its reader must know. These are among the study's warnings too.
    pub warnings: Vec<String>,
    /// The names of the sites whose patients are in it, if whoever ran it has given them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sites: Vec<String>,
}

/// The Kaplan-Meier curve of one group.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SurvivalCurve {
    /// The group's category, or `all`.
    pub group: String,
    /// The time at which it is 1. With delayed entry, that is when enough patients have entered.
    pub start: f64,
    /// The curve at the times of its grid.
    pub points: Vec<SurvivalPoint>,
    /// Round times that all groups share, each with the number at risk. That is `None` where it is too small to publish.
    pub at_risk: Vec<(f64, Option<u64>)>,
}

/// A Kaplan-Meier curve at one time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SurvivalPoint {
    /// The time.
    pub time: f64,
    /// The number at risk then.
    pub at_risk: u64,
    /// The events since the point before, up to and including this time.
    pub events: u64,
    /// The chance of no event by then.
    pub survival: f64,
    /// The ends of its 95% interval.
    pub interval: (f64, f64),
}
