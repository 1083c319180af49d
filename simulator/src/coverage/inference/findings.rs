//! The tests and intervals of a study's results, and whether each is right.

use std::fmt;

use htree_model::{Analysis, Evaluation, Statistic, StatisticKind};
use statrs::distribution::{ContinuousCDF, Normal};
use statrs::statistics::Statistics;

use crate::coverage::scenario::SiteTable;

const LEVEL: f64 = 0.05;
/// The point of a spline's curve that is judged, as a share of the way from the first knot to the last.
const ALONG_THE_CURVE: f64 = 0.75;

/// One thing that is judged. It is that of the first analysis that has it.
pub(super) enum Check {
    /// A test of a term, whose hypothesis is true.
    Test(StatisticKind, &'static str),
    /// The interval of a statistic of a term.
    Interval(StatisticKind, &'static str),
    /// The interval of a coefficient, or of an effect within a category.
    Coefficient(&'static str),
    /// The interval of a point of a spline, whose true curve is a straight line.
    Curve,
    /// The interval of the first Kaplan-Meier curve at the plan's first time.
    Survival,
    /// The interval of the calibration slope. The true slope is that of the study's own fit, in new patients.
    CalibrationSlope,
    /// The share of the sites' true effects that the prediction interval of a term holds. Their mean is zero.
    Prediction(&'static str),
}

/// What one study is judged against.
pub(super) struct Truth<'a> {
    pub(super) columns: &'a [&'a str],
    /// The standard deviation of the sites' true effects, if they have any.
    pub(super) spread: Option<f64>,
    pub(super) population: &'a Evaluation,
    pub(super) sites: &'a [SiteTable],
}

fn statistic<'e>(results: &'e Evaluation, kind: StatisticKind, term: &str) -> Option<&'e Statistic> {
    let of_regressions = results.regressions.iter().flat_map(|analysis| &analysis.statistics);
    let mut all = of_regressions.chain(results.survival.iter().flat_map(|curves| &curves.log_rank));
    all.find(|found| found.statistic == kind && found.term == term)
}

/// The regression that has a `performance`.
fn scoring(results: &Evaluation) -> Option<&Analysis> {
    results.regressions.iter().find(|analysis| !analysis.calibration.is_empty())
}

impl Truth<'_> {
    /// Each patient's score by the regression that has a `performance`, all of whose terms are columns of numbers.
    fn scores(&self, results: &Evaluation) -> Option<Vec<f64>> {
        let fit = &scoring(results)?.pooled;
        let score = |row: &[f32]| {
            let cells = self.columns.iter().zip(row);
            cells
                .filter_map(|(column, &cell)| Some(fit.coefficient(column)?.estimate * f64::from(cell)))
                .sum()
        };
        Some(self.sites.iter().flat_map(|site| site.truth.iter()).map(score).collect())
    }

    fn calibration_slope(&self, results: &Evaluation) -> Option<f64> {
        let (fitted, right) = (self.scores(results)?, self.scores(self.population)?);
        Some(fitted.iter().covariance(right.iter()) / fitted.iter().variance())
    }
}

impl Check {
    /// The estimate and its interval. For a curve they are those of the slope from its reference.
    fn estimate(&self, results: &Evaluation) -> Option<(f64, (f64, f64))> {
        let of_statistic = |kind, term| {
            statistic(results, kind, term).and_then(|found| Some((found.value, found.interval?)))
        };
        match *self {
            Self::Test(kind, term) | Self::Interval(kind, term) => of_statistic(kind, term),
            Self::CalibrationSlope => of_statistic(StatisticKind::CalibrationSlope, ""),
            Self::Prediction(term) => of_statistic(StatisticKind::PredictionInterval, term),
            Self::Coefficient(term) => {
                let mut all = results
                    .regressions
                    .iter()
                    .flat_map(|analysis| analysis.pooled.coefficients.iter().chain(&analysis.within));
                all.find(|found| found.term == term).map(|found| (found.estimate, found.interval))
            }
            Self::Curve => {
                let curve = results.regressions.iter().find_map(|analysis| analysis.splines.first())?;
                let point = curve.points.get((ALONG_THE_CURVE * curve.points.len() as f64) as usize)?;
                let run = point.value - curve.reference;
                Some((point.estimate / run, (point.interval.0 / run, point.interval.1 / run)))
            }
            Self::Survival => {
                let survival = results.survival.first()?;
                let mut points = survival.curves.first()?.points.iter();
                points
                    .find(|point| Some(&point.time) == survival.at.first())
                    .map(|point| (point.survival, point.interval))
            }
        }
    }

    /// For a test 1 if it rejects, and for an interval 1 if it holds the `truth`. There is no score if the `results` lack it.
    pub(super) fn score(&self, results: &Evaluation, truth: &Truth) -> Option<f64> {
        if let Self::Test(kind, term) = *self {
            return Some(f64::from(statistic(results, kind, term)?.p_value? < LEVEL));
        }
        let (_, (low, high)) = self.estimate(results)?;
        let value = match self {
            Self::Prediction(_) => {
                let effects = Normal::new(0.0, truth.spread?).ok()?;
                return Some(effects.cdf(high) - effects.cdf(low));
            }
            Self::CalibrationSlope => truth.calibration_slope(results)?,
            _ => self.estimate(truth.population)?.0,
        };
        Some(f64::from((low..=high).contains(&value)))
    }
}

impl fmt::Display for Check {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Test(kind, term) | Self::Interval(kind, term) => write!(f, "{} {term}", kind.name()),
            Self::Coefficient(term) => write!(f, "coefficient {term}"),
            Self::Curve => write!(f, "a point of the spline"),
            Self::Survival => write!(f, "a point of the survival curve"),
            Self::CalibrationSlope => write!(f, "{}", StatisticKind::CalibrationSlope.name()),
            Self::Prediction(term) => write!(f, "{} {term}", StatisticKind::PredictionInterval.name()),
        }
    }
}
