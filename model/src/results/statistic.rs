//! A test or an estimate that stands beside the coefficients.

use serde::{Deserialize, Serialize};
use statrs::distribution::{ChiSquared, ContinuousCDF, FisherSnedecor};

use super::coefficient::Coefficient;

/// Beyond these degrees of freedom a t distribution is the normal one to five digits, and slow to work out.
pub(super) const MANY_DEGREES: f64 = 1e6;

/// What a [`Statistic`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum StatisticKind {
    /// The test that all coefficients of a term are zero.
    Wald,
    /// The test that a spline is a straight line.
    Nonlinearity,
    /// The test that a term's hazard ratios do not change with time.
    ProportionalHazards,
    /// The test that the groups have the same survival, within each site.
    LogRank,
    /// The share of the variance between the sites' estimates that is beyond chance, with the p-value of Cochran's Q.
    I2,
    /// The variance of the sites' true effects.
    Tau2,
    /// The mean of the sites' true effects, with the interval in which that of a new site is expected.
    PredictionInterval,
    /// The average risk if everybody had been in one group.
    Risk,
    /// The mean outcome if everybody had been in one group.
    Mean,
    /// The average risk in one group, less that in the reference.
    RiskDifference,
    /// The average risk in one group, over that in the reference.
    RiskRatio,
    /// The mean outcome in one group, less that in the reference.
    MeanDifference,
    /// The area under the ROC curve.
    Auc,
    /// The share of the pairs of patients at one site that the score puts in the right order.
    Concordance,
    /// The coefficient of the score, which is 1 if its predictions are as far apart as they should be.
    CalibrationSlope,
}

impl StatisticKind {
    /// Its name in `statistics.csv`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Wald => "wald",
            Self::Nonlinearity => "nonlinearity",
            Self::ProportionalHazards => "proportional_hazards",
            Self::LogRank => "log_rank",
            Self::I2 => "i2",
            Self::Tau2 => "tau2",
            Self::PredictionInterval => "prediction_interval",
            Self::Risk => "risk",
            Self::Mean => "mean",
            Self::RiskDifference => "risk_difference",
            Self::RiskRatio => "risk_ratio",
            Self::MeanDifference => "mean_difference",
            Self::Auc => "auc",
            Self::Concordance => "concordance",
            Self::CalibrationSlope => "calibration_slope",
        }
    }
}

/// A test, or an estimate that is no coefficient.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Statistic {
    /// What it is.
    pub statistic: StatisticKind,
    /// The term that it concerns; empty if it concerns the whole analysis.
    pub term: String,
    /// The estimate. For a test it is chi-squared, or F if there are `denominator_degrees`.
    pub value: f64,
    /// The ends of the 95% interval.
    pub interval: Option<(f64, f64)>,
    /// A test's degrees of freedom.
    pub degrees_of_freedom: Option<f64>,
    /// The second degrees of freedom of an F test.
    pub denominator_degrees: Option<f64>,
    /// The p-value.
    pub p_value: Option<f64>,
}

/// The chance that an F statistic with these degrees of freedom exceeds a `value`. There is none if that is no number.
pub(crate) fn upper_tail(value: f64, degrees: f64, denominator: f64) -> Option<f64> {
    let value = Some(value).filter(|value| value.is_finite())?.max(0.0);
    Some(match denominator < MANY_DEGREES {
        true => FisherSnedecor::new(degrees, denominator).ok()?.sf(value),
        false => ChiSquared::new(degrees).ok()?.sf(value * degrees),
    })
}

impl Statistic {
    /// A bare `value`.
    pub(crate) fn new(statistic: StatisticKind, term: &str, value: f64) -> Self {
        let (interval, degrees_of_freedom, denominator_degrees, p_value) = Default::default();
        Self {
            statistic,
            term: term.into(),
            value,
            interval,
            degrees_of_freedom,
            denominator_degrees,
            p_value,
        }
    }

    /// The test of an F statistic with this `value`. With infinitely many degrees in its `denominator`, it is given as chi-squared.
    pub(crate) fn test(
        statistic: StatisticKind,
        term: &str,
        value: f64,
        (degrees, denominator): (f64, f64),
    ) -> Option<Self> {
        let denominator_degrees = Some(denominator).filter(|&denominator| denominator < MANY_DEGREES);
        Some(Self {
            p_value: Some(upper_tail(value, degrees, denominator)?),
            degrees_of_freedom: Some(degrees),
            denominator_degrees,
            ..Self::new(statistic, term, denominator_degrees.map_or(value * degrees, |_| value))
        })
    }

    /// A `pooled` estimate with its interval, which a `scale` takes to the statistic's own.
    pub(crate) fn estimate(
        statistic: StatisticKind,
        pooled: &Coefficient,
        scale: impl Fn(f64) -> f64,
    ) -> Self {
        let (low, high) = pooled.interval;
        Self {
            interval: Some((scale(low), scale(high))),
            ..Self::new(statistic, &pooled.term, scale(pooled.estimate))
        }
    }
}
