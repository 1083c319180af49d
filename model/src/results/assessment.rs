//! What a regression's report shows besides numbers in a table: a spline's curve, the balance of covariates, and calibration.

use serde::{Deserialize, Serialize};

use super::coefficient::Coefficient;

/// The fitted curve of a spline.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SplineCurve {
    /// The spline, as in `spline(age, 4)`.
    pub term: String,
    /// The column or expression that it is a curve in.
    pub variable: String,
    /// The categories that the curve holds for, if the spline is in a product with any.
    pub within: Option<String>,
    /// The knots, the outer ones too.
    pub knots: Vec<f64>,
    /// The value that all others are compared with.
    pub reference: f64,
    /// The curve from the first knot to the last. It is empty if one of its coefficients is withheld.
    pub points: Vec<CurvePoint>,
}

/// The effect of one value of a spline's variable, on the scale of the coefficients.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CurvePoint {
    /// The variable's value.
    pub value: f64,
    /// Its effect, against the curve's reference.
    pub estimate: f64,
    /// The ends of the 95% interval.
    pub interval: (f64, f64),
}

/// How far one group differs from the reference in one covariate, in standard deviations.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Balance {
    /// The group, as in `arm = drug`.
    pub group: String,
    /// The covariate's term.
    pub term: String,
    /// The standardised difference as the patients are.
    pub before: f64,
    /// The same once each is weighted by the inverse of the chance of being in their group.
    pub after: f64,
}

/// The patients with scores in one range.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct CalibrationPoint {
    /// Their mean outcome as it is predicted.
    pub predicted: f64,
    /// Their mean outcome.
    pub observed: f64,
}

/// A coefficient from one site's patients alone. It never leaves that site.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct SiteEstimate {
    /// The name of the regression.
    pub analysis: String,
    /// The site's own coefficient.
    pub coefficient: Coefficient,
}
