//! What a regression found, as the user gets it.

use serde::{Deserialize, Serialize};

use super::assessment::{Balance, CalibrationPoint, SplineCurve};
use super::coefficient::Coefficient;
use super::flow::PatientFlow;
use super::sensitivity::Sensitivity;
use super::statistic::Statistic;
use crate::math::glm::Family;

/// The results of one [`Regression`](crate::Regression).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Analysis {
    /// Its name in the plan, or else `regression` and its number. Results of release 0.2 have none.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub name: String,
    /// The outcome's column; also the category whose log odds are modelled, or the event that ends a time.
    pub outcome: String,
    /// The kind of regression.
    pub family: Family,
    /// The number of imputations, which is 1 if no value is missing. A private study has none, and weights the complete rows.
    pub draws: usize,
    /// The fit, pooled over the imputations by Rubin's rules.
    pub pooled: Fitted,
    /// The fit to the complete rows, with surrogates in place of gold columns.
    pub naive: Fitted,
    /// The plan's `where`.
    #[serde(default, rename = "where")]
    pub condition: Option<String>,
    /// Whether each site has its own intercept or baseline hazard. No intercept is then reported.
    #[serde(default)]
    pub by_site: bool,
    /// Whether the standard errors are sandwich estimates, clustered by patient if the plan names one.
    #[serde(default)]
    pub robust: bool,
    /// The sensitivity analysis, if the plan assumes a shift that reaches one of the regression's columns.
    #[serde(default)]
    pub sensitivity: Option<Sensitivity>,
    /// Whether the fits are those of the pooled table, because no site used secret weights. If they are not, their intervals include
    /// the weights' variance, and the counts that depend on patients' values are blurred and rounded. A private study does not say, and
    /// nor does release 0.2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub exact: Option<bool>,
    /// Whether the counts of rows are blurred too, because a condition decides which rows are used.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub rows_are_blurred: bool,
    /// If it has gold columns, the raked fit of the validated rows, which needs no imputation model.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub raked: Option<Fitted>,
    /// If it has missing values but no gold column, the fit of the complete rows, weighted by their inverse chance of being complete.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weighted: Option<Fitted>,
    /// If one of those differs from the pooled fit by more than chance, the sentences that say so, and which to trust.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub disagreement: Option<String>,
    /// The names of the sites whose patients are in it, if whoever ran the fit has given them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub sites: Vec<String>,
    /// The rows that it rests on. A private study does not count them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub flow: Option<PatientFlow>,
    /// The tests and the further estimates that follow from the pooled fit.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub statistics: Vec<Statistic>,
    /// For each product with categories, the effects within each, as in `arm = drug | stage = II`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub within: Vec<Coefficient>,
    /// The curves of its splines.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub splines: Vec<SplineCurve>,
    /// With `effect_of`, the balance of each covariate.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub balance: Vec<Balance>,
    /// With `performance`, the predicted and the observed outcomes, from the lowest scores to the highest.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub calibration: Vec<CalibrationPoint>,
    /// What its reader must know. These are among the study's warnings too.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

impl Analysis {
    /// A regression of this `outcome` with its `pooled` and its `naive` fit, and nothing else.
    pub(crate) fn new(outcome: &str, family: Family, [pooled, naive]: [Fitted; 2]) -> Self {
        Self {
            name: String::new(),
            outcome: outcome.into(),
            family,
            draws: 0,
            pooled,
            naive,
            condition: None,
            by_site: false,
            robust: false,
            sensitivity: None,
            exact: None,
            rows_are_blurred: false,
            raked: None,
            weighted: None,
            disagreement: None,
            sites: Vec::new(),
            flow: None,
            statistics: Vec::new(),
            within: Vec::new(),
            splines: Vec::new(),
            balance: Vec::new(),
            calibration: Vec::new(),
            warnings: Vec::new(),
        }
    }
}

/// Coefficients, or the reason why there are none.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fitted {
    /// The number of rows that were used.
    pub rows: u64,
    /// The coefficients, with the intercept first if the sites share one. The intercepts of an ordinal regression come last.
    pub coefficients: Vec<Coefficient>,
    /// The covariance matrix of the coefficients, row by row and in their order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub covariance: Vec<Vec<f64>>,
    /// What went wrong, and what to do about it.
    pub problem: Option<String>,
    /// The terms that have no coefficient, because no row has their category, or because they would rest on too few patients.
    #[serde(default)]
    pub withheld: Vec<String>,
    /// The terms that have no coefficient because they serve as the reference, where the rows lack the first category.
    #[serde(default)]
    pub references: Vec<String>,
    /// The terms whose coefficients would be infinite, and are penalised.
    #[serde(default)]
    pub separated: Vec<String>,
    /// In a logistic or a Cox regression, the number of rows with an event.
    #[serde(default)]
    pub events: Option<u64>,
    /// Whether some patient got less weight, because they would otherwise have shown in the sums.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub bounded: bool,
    /// What a reader of any of its coefficients must know.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub note: Option<String>,
}

impl Fitted {
    pub(crate) fn failed(problem: &str) -> Self {
        Self { problem: Some(problem.to_owned()), ..Self::default() }
    }

    /// The coefficient of the term with this name.
    pub fn coefficient(&self, term: &str) -> Option<&Coefficient> {
        self.coefficients.iter().find(|coefficient| coefficient.term == term)
    }
}
